"""Continuous batching in one process: a video that ends gives its place to the next."""

from collections import defaultdict, deque
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from typing import TYPE_CHECKING

import torch

from mpt_torch.archive import checkpoints
from mpt_torch.archive.faults import isolate_fault, run_isolating_faults
from mpt_torch.archive.job import Job, Task
from mpt_torch.archive.progress import Tally
from mpt_torch.archive.publishing import publish_sequence, publish_tracks
from mpt_torch.archive.stored_detections import read_stored
from mpt_torch.archive.video import Video
from mpt_torch.batch.buckets import compiling_pays
from mpt_torch.batch.clips import Plan, plan_clip
from mpt_torch.batch.runner import run_plans
from mpt_torch.ops.threads import one_thread
from mpt_torch.system.devices import step_device
from mpt_torch.vision.perception import Perception

if TYPE_CHECKING:
    from mpt_torch.archive.video_reader import VideoReader
    from mpt_torch.io.video.decoding import Frame

_ROUND_BYTES = 48 << 20  # the tracker's working memory in a round; more would hardly be quicker on a CPU
_FEWEST_STORED, _MOST_STORED = 32, 256  # videos in a round: long ones in pieces, or short ones whole
_FIRST_STEPS = 128  # in the first round, which shows the pace; each is twice the last
_MOST_STEPS = 2048  # in a round, since progress and checkpoints wait for its end
_ROUND_FRAMES = 16  # batches of frames between two rounds of tracking on one core
_FRAMES_AT_ONCE = 4
_GPU_FACTOR = 4  # on each of those sizes
_FEWEST_FRAMES, _FRAMES_A_CORE = 16, 32  # in a batch; the cores meet at its end, and camera motion costs by the call
_DECODER_THREADS = 8  # each holds frames of its own


def frames_at_once(job: Job) -> int:
    """The most videos that give frames to a batch of the networks."""
    on_cpu = torch.device(job.device).type == "cpu"
    return job.batch or (max(_FRAMES_AT_ONCE, torch.get_num_threads()) if on_cpu else _FRAMES_AT_ONCE * _GPU_FACTOR)


class Batcher:
    """Runs tasks and reports to `tally`. `scale` is the whole job's size over that of these tasks."""

    def __init__(self, job: Job, perception: Perception, tally: Tally, scale: float = 1) -> None:
        self.job, self.perception, self.tally, self.scale = job, perception, tally, scale
        self.stopwatch = perception.stopwatch
        self._factor = 1 if torch.device(job.device).type == "cpu" else _GPU_FACTOR
        self._waiting: deque[Task] = deque()
        self._decoder_threads = 1
        self._videos: list[Video] = []
        self._readers: dict[Video, VideoReader] = {}
        self._engines: dict[tuple[object, ...], tuple[str, bool | None]] = {}  # the step's device, and `compile`

    def run(self, tasks: Sequence[Task]) -> None:
        """Stored detections go first, since they take no time; and the largest first, so that none is left alone."""
        tasks = sorted(tasks, key=lambda task: -task.weight)
        try:
            self._run_stored([task for task in tasks if not self.job.decodes(task.source)])
            self._run_footage([task for task in tasks if self.job.decodes(task.source)])
        finally:
            for video in list(self._videos):
                self._drop(video, finished=False)

    def _run_stored(self, tasks: list[Task]) -> None:
        self._waiting = deque(tasks)
        budget, longest = _ROUND_BYTES * self._factor**2, _FIRST_STEPS
        while self._waiting or self._videos:
            while self._waiting and self._has_room(budget):
                self._open(self._waiting.popleft())
            steps: float = longest
            longest = min(2 * longest, _MOST_STEPS)
            if self._cost() > budget:
                steps = min(steps, budget / sum(video.crowd * video.row_cost for video in self._videos))
            self._track(steps)
            self._settle()

    def _cost(self) -> int:
        return sum(len(video.spools["detections"]) * video.row_cost for video in self._videos)

    def _has_room(self, budget: int) -> bool:
        count = len(self._videos)
        if self.job.batch:
            return count < self.job.batch
        return count < _FEWEST_STORED * self._factor or (count < _MOST_STORED and self._cost() < budget * 0.9)

    def _run_footage(self, tasks: list[Task]) -> None:
        self._waiting, most, cores = deque(tasks), frames_at_once(self.job), torch.get_num_threads()
        size, batches = self.job.batch or max(most, _FEWEST_FRAMES, _FRAMES_A_CORE * cores * (cores > 1)), 0
        self._decoder_threads = min(max(cores // max(min(len(tasks), most), 1), 1), _DECODER_THREADS)
        # Where other cores detect meanwhile, short rounds leave them nothing to wait for.
        period = 1 if cores > 1 and torch.device(self.job.device).type == "cpu" else _ROUND_FRAMES
        while self._waiting or self._videos:
            while self._waiting and len(self._videos) < most:
                self._open(self._waiting.popleft())
            # The last few videos give more frames each, so that the batch stays full.
            self._look(size // max(len(self._videos), 1))
            batches += 1
            if batches % period == 0 or any(v.complete or checkpoints.is_due(v) for v in self._videos):
                with one_thread():
                    self._track()
            self._settle()

    def _open(self, task: Task) -> None:
        video, needs = Video(self.job, task), self.job.needs(task.source)
        self._videos.append(video)
        with isolate_fault(video), self.stopwatch("reading"):
            read_stored(video, needs)
            if self.job.tracks:
                video.add_spool("tracks", 9, made=True)
            if self.job.tracks and self.job.config.settings.postpones:
                video.add_spool("revisions", 9, made=True)
            if self.job.decodes(task.source):
                from mpt_torch.archive.video_reader import VideoReader  # only now, as it loads FFmpeg

                self._readers[video] = VideoReader(video, needs)
            else:
                video.set_frame_rate(task.source.frame_rate)
                video.complete = True
        if reader := self._readers.get(video):
            reader.equip(self.perception)
        if not video.error:
            with isolate_fault(video), self.stopwatch("reading"):
                checkpoints.resume(video)
                if reader:
                    reader.start(self.perception, self._decoder_threads)
        if video.error:
            self._conclude(video)
        else:
            self.tally.advance(video.name, video.progress)

    def _look(self, count: int) -> None:
        work: list[tuple[VideoReader, list[Frame]]] = []
        with self.stopwatch("decoding"):
            for reader in self._readers.values():
                reader.order(count)
            for video, reader in self._readers.items():
                with isolate_fault(video):
                    work.append((reader, reader.take()))
        run_isolating_faults(self._see, work, [reader.video for reader, _ in work])
        for video, reader in self._readers.items():
            reader.order(count)  # only now, so that the cores have work while this thread tracks
            if video.complete and not video.error:
                with isolate_fault(video):
                    reader.end(self.perception)

    def _see(self, work: Sequence[tuple["VideoReader", list["Frame"]]]) -> None:
        frames = [(reader, frame) for reader, own in work for frame in own]
        contexts, images = [reader.context for reader, _ in frames], [frame.pixels for _, frame in frames]
        known, times = [reader.known(frame) for reader, frame in frames], [frame.time for _, frame in frames]
        observations = self.perception.look(contexts, images, known, times)
        with self.stopwatch("writing"):
            for (reader, frame), observation in zip(frames, observations, strict=True):
                with isolate_fault(reader.video):
                    reader.file(frame, observation)

    def _track(self, steps: float | None = None) -> None:
        """A round: about `steps` frames of each video, or all that wait."""
        # Videos of a kind go together: none pays for another's embeddings, or is rounded by them.
        kinds: dict[tuple[object, ...], list[tuple[Video, Plan]]] = defaultdict(list)
        with self.stopwatch("tracking"):
            for video in self._videos:
                if video.pending and not video.error:
                    with isolate_fault(video):
                        piece = video.next_piece(None if steps is None else int(steps * video.crowd))
                        kind = (piece.rows.shape[1], piece.warps is None, piece.predictions is None)
                        width = None if piece.embeddings is None else piece.embeddings.shape[1]
                        kinds[*kind, width].append((video, plan_clip(piece, video.settings, video.stride)))
            for key, work in kinds.items():
                if key not in self._engines:
                    plans, device = [plan for _, plan in work], self.job.device
                    device = step_device(device, [plan.crowd for plan in plans]) if self.job.auto_device else device
                    self._engines[key] = device, self._compiles(plans, device)
                run_isolating_faults(partial(self._run, *self._engines[key]), work, [video for video, _ in work])

    def _compiles(self, plans: list[Plan], device: str) -> bool | None:
        """Judged by a first round, as if all the job were like it. None leaves the runner to use a cached step."""
        if self.job.compile is not None:
            return self.job.compile
        videos = [video for video in self._videos if not video.error]
        done = sum(video.task.weight * (video.progress.share - video.first_share) for video in videos)
        left = sum(video.task.weight * (1 - video.first_share) for video in videos)
        repeats = self.scale * (left + sum(task.weight for task in self._waiting)) / done if done else 1
        return compiling_pays(plans, None, torch.device(device).type, repeats) or None

    def _run(self, device: str, compile: bool | None, work: Sequence[tuple[Video, Plan]]) -> None:
        plans = [plan for _, plan in work]
        goes_on = any(not own.complete or plan.clip.last_frame != own.position.last_frame for own, plan in work)
        # It spares the eager step a fifth of its time. Rounds of footage are too short to start a compile unasked.
        with torch.inference_mode() if self._readers and not compile else nullcontext():
            results = run_plans(plans, compile=compile, device=device, keep_states=goes_on)
        for (video, plan), tracked in zip(work, results, strict=True):
            with isolate_fault(video):
                video.absorb(plan.clip, tracked)
            video.frames += plan.steps * (video not in self._readers)

    def _settle(self) -> None:
        for video in list(self._videos):
            if video.error or (video.complete and not video.pending):
                self._conclude(video)
                continue
            self.tally.advance(video.name, video.progress)
            if checkpoints.is_due(video) and (video.complete or not video.pending):
                with isolate_fault(video), self.stopwatch("writing"):
                    checkpoints.save_checkpoint(video)

    def _conclude(self, video: Video) -> None:
        count = 0
        if not video.error:
            with isolate_fault(video):
                count = (publish_tracks if self.job.tracks else publish_sequence)(video, self.stopwatch)
        with self.stopwatch("writing"):
            self._drop(video, finished=not video.error)
        self.tally.conclude(video.outcome(count))

    def _drop(self, video: Video, finished: bool) -> None:
        self._videos.remove(video)
        if reader := self._readers.pop(video, None):
            reader.close()
        video.workspace.release(finished)
