"""A video whose frames go through the networks."""

import math
from bisect import bisect_left
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice

import numpy as np

from mpt_torch.archive.job import Needs
from mpt_torch.archive.video import Video
from mpt_torch.io.video.decoding import WHOLE, Frame, ReadLog, Span, decode_frames, probe
from mpt_torch.io.video.frames import DEFAULT_FRAME_RATE, Pixels
from mpt_torch.vision.perception import Observation, Perception, VideoContext
from mpt_torch.vision.selection import Selection

_ORDERS = 2  # batches that are decoded ahead, so that the decoder and the networks seldom wait for each other
_PIXELS_AN_ORDER = 1 << 25  # sixteen frames of 1080p
_ANTICIPATED = 4  # frames that a core detects at a time
_PADDING = 1 << 14  # rows written at once for frames that were not looked at


class VideoReader:
    """Decodes the next frames in a thread of its own while the last are looked at, and files what they showed."""

    context: VideoContext

    def __init__(self, video: Video, needs: Needs) -> None:
        source, job = video.source, video.job
        if source.frames is None:
            wanted = "camera motion" if needs == Needs(False, False, True) else "a network"
            raise ValueError(f"{source.path} has no frames for {wanted} to look at")
        footage = probe(source.frames, job.skip_damaged)
        video.length, video.size = footage.length, footage.size
        video.set_frame_rate(source.frame_rate or footage.frame_rate)
        self.video, self.needs, self.path = video, needs, source.frames
        self._last_stored, video.position.last_frame = video.position.last_frame, video.first_frame - 1
        self._offset = video.first_frame - 1  # detections that count from 0 give their numbers to the frames
        self._stamped = footage.frame_rate is not None and source.frame_rate is None
        self._rate = video.frame_rate or DEFAULT_FRAME_RATE
        self._span, self._log = Span(job.start or 0.0, job.end), ReadLog()
        if job.end is not None and video.length:
            video.length = min(video.length, math.ceil(job.end * self._rate))
        self._most = max(_PIXELS_AN_ORDER // math.prod(footage.size), 1)
        self._time = 0.0
        self._thread = ThreadPoolExecutor(1, "decode")
        self._frames: Generator[Frame, None, None] | None = None
        self._orders: deque[Future[tuple[list[Frame], bool]]] = deque()
        self._anticipate: Callable[[Sequence[Pixels]], object] | None = None

    def equip(self, perception: Perception) -> None:
        """Load the networks that the video needs. What fails here would fail for every video."""
        video, needs, job = self.video, self.needs, self.video.job
        self.context = context = perception.context(
            video.settings,
            detect=needs.detections,
            embed=needs.embeddings,
            follow=needs.warps,
            low=not job.tracks,
        )
        if needs.detections:
            video.add_spool("detections", 7 if job.networks.keeps_classes else 6, made=True)
            video.class_names, self._anticipate = perception.class_names, perception.anticipator(context)
            if job.stride == 1 and not job.fixed_stride:
                video.stride = perception.stride_for(video.frame_rate)
                video.fills_stride = video.stride > 1
        if context.embedding_dim:
            video.embedding_dim = context.embedding_dim
            video.add_spool("embeddings", context.embedding_dim, dtype=np.float16, made=True)
        if context.looks_back:
            video.add_spool("predictions", 7, made=True)
        if context.follows_motion:
            video.add_spool("warps", 3, 3, made=True)
        if "times" not in video.spools and self._stamped:
            video.add_spool("times", made=True)

    def start(self, perception: Perception, threads: int = 1) -> None:
        """Open the video at its position, to be decoded by so many `threads`."""
        video, last = self.video, self.video.position.last_frame
        self._frames = decode_frames(
            self.path,
            video.stride,
            start=max(last - self._offset, 1),
            bookmark=video.position.bookmark,
            frame_rate=None if self._stamped else self._rate,
            span=self._span,
            skip_damaged=video.job.skip_damaged,
            threads=threads,
            log=self._log,
        )
        if last < video.first_frame:
            return
        if (frame := next(self._frames, None)) is None:
            raise ValueError(f"{self.path} ends before frame {last}, where its checkpoint is")
        rows, predictions = video.rows_of(last, last), video.array("predictions")
        detections = video.spools["detections"].array()[rows, 1:]
        detections = np.pad(detections, ((0, 0), (0, 6 - detections.shape[1])))
        observation = Observation(detections, predictions=None if predictions is None else predictions[rows])
        perception.recall(self.context, frame.pixels, observation)
        self.context.selection, self._time = Selection(*video.position.selection), frame.time

    def order(self, count: int) -> None:
        """Have batches of about `count` frames decoded, unless enough are on their way."""
        while len(self._orders) < _ORDERS and not self.video.complete:
            self._orders.append(self._thread.submit(self._decode, 1 if self.context.looks_back else count))

    def _decode(self, count: int) -> tuple[list[Frame], bool]:
        frames: list[Frame] = []
        count = min(count, self._most)
        while some := list(islice(self._frames or (), min(_ANTICIPATED, count - len(frames)))):
            frames += some
            if self._anticipate:
                self._anticipate([frame.pixels for frame in some])
        return frames, len(frames) < count

    def take(self) -> list[Frame]:
        """Wait for the next frames that were ordered. The video is complete after the last."""
        frames, self.video.complete = self._orders.popleft().result()
        return frames

    def known(self, frame: Frame) -> np.ndarray | None:
        """The frame's stored detections, unless the detector is to find them."""
        if self.needs.detections:
            return None
        number = frame.number + self._offset
        return self.video.spools["detections"].array()[self.video.rows_of(number, number), 1:].copy()

    def file(self, frame: Frame, observation: Observation) -> None:
        """Append a frame."""
        video, number, spools = self.video, frame.number + self._offset, self.video.spools
        position = video.position
        if position.last_frame < video.first_frame and self._span.start:
            position.next_frame, video.first_share = number, min((frame.number - 1) / (video.length or math.inf), 1)
        if self.needs.detections:
            columns = spools["detections"].row_bytes // 8
            rows = np.column_stack([np.full(len(observation.detections), number), observation.detections])
            spools["detections"].append(rows[:, :columns])
        if observation.embeddings is not None:
            if not self.needs.detections:
                self._pad_embeddings(video.rows_of(number, number).start)
            spools["embeddings"].append(observation.embeddings)
        if observation.predictions is not None:
            spools["predictions"].append(observation.predictions)
        self._extend(number, frame.time, observation.warp)
        position.last_frame, position.bookmark, position.selection = number, frame.bookmark, [*self.context.selection]
        video.frames += 1

    def _extend(self, number: int, time: float, warp: np.ndarray | None) -> None:
        """Bring the warps and times up to a frame. Those not looked at get the identity, and evenly spaced times."""
        video, last = self.video, self.video.position.last_frame
        since = max(last, video.first_frame)  # the frame at `self._time`
        for start in range(last + 1, number + 1, _PADDING):
            numbers = np.arange(start, min(start + _PADDING, number + 1))
            if "times" in video.made:
                video.spools["times"].append(np.interp(numbers, [since, number], [self._time, time]))
            if "warps" in video.made:
                warps = np.tile(np.eye(3), (len(numbers), 1, 1))
                warps[numbers == number] = np.eye(3) if warp is None else warp
                video.spools["warps"].append(warps)
        self._time = time

    def _pad_embeddings(self, rows: int) -> None:
        video, spool = self.video, self.video.spools["embeddings"]
        while (missing := rows - video.position.first_embedded - len(spool)) > 0:
            spool.append(np.zeros((min(missing, _PADDING), video.embedding_dim), np.float16))

    def end(self, perception: Perception) -> None:
        """After the last frame: check that the options and stored detections suit this video, and note its gaps."""
        video, log = self.video, self._log
        if video.position.last_frame < video.first_frame and self._span != WHOLE:
            raise ValueError(
                f"{self.path} has no frame between --start and --end; it was read to {log.last_time:.1f} s"
            )
        cut_short = self._span.end is not None or log.gaps
        if self._last_stored >= video.position.last_frame + video.stride and not cut_short:
            raise ValueError(
                f"{video.source.detections} goes on to frame {self._last_stored}, "
                f"but {self.path} ends at frame {video.position.last_frame}"
            )
        if self.context.embedding_dim:
            self._pad_embeddings(len(video.spools["detections"]))
        video.notes += [gap.describe() for gap in log.gaps]  # a resumed read finds them all again
        if self.needs.detections and not len(video.spools["detections"]):
            video.note(": ".join(filter(None, ["nothing was detected", perception.advice])))
        if video.job.tracks and (video.fills_stride or self._span != WHOLE):
            self._extend(last := log.last_number + self._offset, log.last_time, None)
            video.fills = range(self._first_of_span(), last + 1)

    def _first_of_span(self) -> int:
        times = self.video.array("times") if self._stamped else None

        def has_begun(index: int) -> bool:
            return not self._span.is_ahead(index / self._rate if times is None else times[index])

        count = self._log.last_number if times is None else len(times)
        return self.video.first_frame + bisect_left(range(count), True, key=has_begun)

    def close(self) -> None:
        """Stop decoding."""
        self._thread.shutdown(cancel_futures=True)
        if self._frames is not None:
            for anticipated in self.context.anticipated.values():
                anticipated.found.cancel()
            self._frames.close()
