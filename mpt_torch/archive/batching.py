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
    """Give the most videos that feed a batch of the networks."""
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
        self._engines: dict[tuple[object, ...], tuple[str, bool | None]] = {}  # the step's device, and `compile`

    def run(self, tasks: Sequence[Task]) -> None:
        """Run the tasks: stored detections first, as they take no time; the largest first, so none is left alone."""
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
                steps = min(steps, budget / sum(video.reader.crowd * video.row_cost for video in self._videos))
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
            if batches % period == 0 or any(video.reader.complete or video.checkpoint_is_due for video in self._videos):
                with one_thread():
                    self._track()
            self._settle()

    def _open(self, task: Task) -> None:
        self._videos.append(video := Video(self.job, task))
        with isolate_fault(video), self.stopwatch("reading"):
            video.reader.open()
        if video.footage and not video.error:
            video.footage.equip(self.perception)
        if not video.error:
            with isolate_fault(video), self.stopwatch("reading"):
                checkpoints.resume(video)
                if video.footage:
                    video.footage.start(self.perception, self._decoder_threads)
        if video.error:
            self._conclude(video)
        else:
            self.tally.advance(video.name, video.progress)

    def _look(self, count: int) -> None:
        """Put about `count` frames of each video through the networks."""
        readers = {video: video.footage for video in self._videos if video.footage}
        work: list[tuple[Video, VideoReader, list[Frame]]] = []
        with self.stopwatch("decoding"):
            for reader in readers.values():
                reader.order(count)
            for video, reader in readers.items():
                with isolate_fault(video):
                    work.append((video, reader, reader.take()))
        run_isolating_faults(self._run_networks, work, [video for video, _, _ in work])
        for video, reader in readers.items():
            reader.order(count)  # only now, so that the cores have work while this thread tracks
            if reader.complete and not video.error:
                with isolate_fault(video):
                    reader.end(self.perception)

    def _run_networks(self, work: Sequence[tuple[Video, "VideoReader", list["Frame"]]]) -> None:
        frames = [(video, reader, frame) for video, reader, taken in work for frame in taken]
        contexts, images = [reader.context for _, reader, _ in frames], [frame.pixels for *_, frame in frames]
        known, times = [reader.known(frame) for _, reader, frame in frames], [frame.time for *_, frame in frames]
        observations = self.perception.look(contexts, images, known, times)
        with self.stopwatch("writing"):
            for (video, reader, frame), observation in zip(frames, observations, strict=True):
                with isolate_fault(video):
                    reader.file(frame, observation)

    def _track(self, steps: float | None = None) -> None:
        """Track a round: about `steps` frames of each video, or all that wait."""
        # Videos of a kind go together: none pays for another's embeddings, or is rounded by them.
        kinds: dict[tuple[object, ...], list[tuple[Video, Plan]]] = defaultdict(list)
        with self.stopwatch("tracking"):
            for video in self._videos:
                if video.pending and not video.error:
                    with isolate_fault(video):
                        piece = video.next_piece(None if steps is None else int(steps * video.reader.crowd))
                        kind = (piece.rows.shape[1], piece.warps is None, piece.predictions is None)
                        width = None if piece.embeddings is None else piece.embeddings.shape[1]
                        kinds[*kind, width].append(
                            (video, plan_clip(piece, video.reader.settings, video.reader.stride))
                        )
            for key, work in kinds.items():
                if key not in self._engines:
                    plans, device = [plan for _, plan in work], self.job.device
                    device = step_device(device, [plan.crowd for plan in plans], self.job.auto_device)
                    self._engines[key] = device, self._compiles(plans, device)
                run_isolating_faults(partial(self._run, *self._engines[key]), work, [video for video, _ in work])

    def _compiles(self, plans: list[Plan], device: str) -> bool | None:
        """Judge by a first round whether compiling pays for the job. None leaves the runner to use a cached step."""
        if self.job.compile is not None:
            return self.job.compile
        videos = [video for video in self._videos if not video.error]
        done = sum(video.task.weight * (video.progress.share - video.progress.first_share) for video in videos)
        left = sum(video.task.weight * (1 - video.progress.first_share) for video in videos)
        repeats = self.scale * (left + sum(task.weight for task in self._waiting)) / done if done else 1
        return compiling_pays(plans, None, torch.device(device).type, repeats) or None

    def _run(self, device: str, compile: bool | None, work: Sequence[tuple[Video, Plan]]) -> None:
        plans = [plan for _, plan in work]
        goes_on = any(
            video.may_grow or not video.reader.complete or plan.clip.last_frame != video.reader.last_frame
            for video, plan in work
        )
        # It spares the eager step a fifth of its time. Rounds of footage are too short to start a compile unasked.
        with torch.inference_mode() if work[0][0].footage and not compile else nullcontext():
            results = run_plans(plans, compile=compile, device=device, keep_states=goes_on)
        for (video, plan), tracked in zip(work, results, strict=True):
            with isolate_fault(video):
                video.absorb(plan, tracked)

    def _settle(self) -> None:
        for video in list(self._videos):
            if video.error or (video.reader.complete and not video.pending):
                self._conclude(video)
                continue
            self.tally.advance(video.name, video.progress)
            if video.checkpoint_is_due and (video.reader.complete or not video.pending):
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
        if video.footage:
            video.footage.close()
        video.workspace.release(finished)
