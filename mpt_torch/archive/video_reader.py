"""A source whose frames go through the networks."""

import math
from bisect import bisect_left
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import torch

from mpt_torch.archive.job import Job, Needs
from mpt_torch.archive.looks import Looked, fill_between, postprocess_looks
from mpt_torch.archive.stills import Stills
from mpt_torch.archive.stored_reader import StoredReader
from mpt_torch.archive.workspace import RIDER, Spools
from mpt_torch.batch.clips import Clip
from mpt_torch.io.sources.discovery import Source
from mpt_torch.io.video.decoding import WHOLE, Frame, ReadLog, Span, decode_frames, probe
from mpt_torch.io.video.frames import DEFAULT_FRAME_RATE, Pixels
from mpt_torch.offline.evidence import Evidence
from mpt_torch.offline.interpolation import fill_skipped
from mpt_torch.offline.pipeline import postprocess
from mpt_torch.tracking.columns import Detected, Predicted, Stored, Track
from mpt_torch.tracking.time_steps import intervals_of
from mpt_torch.vision.attention import STORED, Attention
from mpt_torch.vision.observations import Observation, VideoContext
from mpt_torch.vision.perception import Perception
from mpt_torch.vision.selection import Selection

_ORDERS = 2  # batches that are decoded ahead, so that the decoder and the networks seldom wait for each other
_PIXELS_AN_ORDER = 1 << 25  # sixteen frames of 1080p
_FRAMES_A_LOOK = 3  # as a rule, where frames are passed over
_LONGEST_FILL = 1.0  # seconds; looks are further apart only where frames are missing
_PADDING = 1 << 14  # rows written at once for frames that were not looked at


class VideoReader(StoredReader):
    """Decodes the next frames in a thread of its own while the last are looked at, and files what they showed."""

    context: VideoContext

    def __init__(self, job: Job, source: Source, spools: Spools) -> None:
        super().__init__(job, source, spools)
        self.length: int | None = None  # an estimate
        self.frames_read = 0  # in this run
        self.bookmark: int | None = None  # the decoder's, for `last_frame`
        self.fills: range | None = None  # the frames that must have their boxes, where not all were looked at
        self.fills_stride = False
        self._span, self.log, self._time = Span(job.start or 0.0, job.end), ReadLog(), 0.0
        self._thread = ThreadPoolExecutor(1, "decode")
        self._frames: Generator[Frame, None, None] | None = None
        self._orders: deque[Future[tuple[list[Frame], bool]]] = deque()
        self._anticipate: Callable[[Pixels, float], None] | None = None
        self._stills: Stills | None = None
        self._passed: list[tuple[int, float]] = []  # the numbers and times of the frames since the last look

    def open(self) -> None:
        """Read what is stored, and the video's header."""
        self._read_stored()
        source, job = self.source, self.job
        if source.footage is None:
            wanted = "camera motion" if self.needs == Needs(False, False, True) else "a network"
            raise ValueError(f"{source.path} has no frames for {wanted} to look at")
        footage, self._path = probe(source.footage, job.skip_damaged), source.footage
        self.length, self.size = footage.length, footage.size
        self._settle_rate(source.frame_rate or footage.frame_rate)
        self._last_stored, self.last_frame = self.last_frame, self.first_frame - 1
        self._offset = self.first_frame - 1  # detections that count from 0 give their numbers to the frames
        self._stamped = footage.frame_rate is not None and source.frame_rate is None
        self._rate = self.frame_rate or DEFAULT_FRAME_RATE
        if job.end is not None and self.length:
            self.length = min(self.length, math.ceil(job.end * self._rate))
        self._most = max(_PIXELS_AN_ORDER // math.prod(footage.size), 1)

    def equip(self, perception: Perception) -> None:
        """Load the networks that the video needs. What fails here would fail for every video."""
        needs, job, spools = self.needs, self.job, self.spools
        wanted = {"detect": needs.detections, "embed": needs.embeddings, "follow": needs.warps, "low": not job.tracks}
        # Any tracker may read what `mpt detect` stores, so that keeps to one stride.
        pace = STORED if job.tracks and job.stride is None else None
        self.context = context = perception.context(self.settings, **wanted, pace=pace)
        if needs.detections:
            spools.add("detections", Stored.COLUMNS if job.networks.keeps_classes else Stored.LABEL, made=True)
            self.class_names, self._anticipate = perception.class_names, perception.anticipator(context)
            if context.paced:
                spools.add("looks", Looked.COLUMNS, made=True)
            elif job.stride is None:
                self.stride = perception.stride_for(self.frame_rate)
                self.fills_stride = self.stride > 1
            if self.size and "link" in job.post and self.source.recording is None:
                self._stills = Stills(spools, self.size, self._rate)
            context.set_timing(self._rate, self.stride)
        if context.embedding_dim:
            self.embedding_dim = context.embedding_dim
            spools.add("embeddings", context.embedding_dim, dtype=np.float16, made=True)
        if context.looks_back:
            spools.add("predictions", Predicted.COLUMNS, made=True)
        if context.follows_motion:
            spools.add("warps", 3, 3, made=True)
        if "times" not in spools and self._stamped:
            spools.add("times", made=True)

    @property
    def attention(self) -> dict[str, Any] | None:
        """What a checkpoint keeps of the choice of looks."""
        return self.context.attention.saved() if self.context.attention else None

    def restore(
        self,
        last_frame: int,
        bookmark: int | None,
        first_embedded: int,
        selection: Selection,
        attention: dict[str, Any] | None = None,
    ) -> None:
        """Take up where a checkpoint left off, before `start`."""
        self.last_frame, self.bookmark, self.first_embedded = last_frame, bookmark, first_embedded
        self.context.selection = selection
        if attention and self.context.planner:
            self.context.attention = Attention.restored(attention)

    def start(self, perception: Perception, threads: int = 1) -> None:
        """Open the video after `last_frame`, to be decoded by so many `threads`."""
        last = self.last_frame
        rate = None if self._stamped else self._rate
        place: dict[str, Any] = {"start": max(last - self._offset, 1), "bookmark": self.bookmark, "span": self._span}
        reading: dict[str, Any] = {"skip_damaged": self.job.skip_damaged, "threads": threads, "log": self.log}
        reading["device"] = perception.decoding_device
        self._frames = decode_frames(self._path, self.stride, frame_rate=rate, **place, **reading)
        if last < self.first_frame:
            return
        if (frame := next(self._frames, None)) is None:
            raise ValueError(f"{self._path} ends before frame {last}, where its checkpoint is")
        rows = self.rows_of(last, last)
        detections = self.spools["detections"].array()[rows, Stored.DETECTED]
        detections = np.pad(detections, ((0, 0), (0, Detected.COLUMNS - detections.shape[1])))
        spools = ((name.removeprefix(RIDER), own) for name, own in self.spools.items() if name.startswith(RIDER))
        riders = {name: np.array(spool.array()[rows]) for name, spool in spools if len(spool) >= rows.stop}
        perception.recall(self.context, frame.pixels, Observation(detections, riders))
        self._time = frame.time

    def order(self, count: int) -> None:
        """Have batches of about `count` frames decoded, unless enough are on their way."""
        while len(self._orders) < _ORDERS and not self.complete:
            self._orders.append(self._thread.submit(self._decode, 1 if self.context.looks_back else count))

    def _decode(self, count: int) -> tuple[list[Frame], bool]:
        frames: list[Frame] = []
        count = min(count * (_FRAMES_A_LOOK if self.context.paced and not self.job.batch else 1), self._most)
        for frame in islice(self._frames or (), count):
            frames.append(frame)
            if self._anticipate:
                self._anticipate(frame.pixels, frame.time)
        return frames, len(frames) < count

    def take(self) -> list[Frame]:
        """Wait for the next frames that were ordered. The video is complete after the last."""
        frames, self.complete = self._orders.popleft().result()
        return frames

    def known(self, frame: Frame) -> np.ndarray | None:
        """Give the frame's stored detections, unless the detector is to find them."""
        if self.needs.detections:
            return None
        number = frame.number + self._offset
        return self.spools["detections"].array()[self.rows_of(number, number), Stored.DETECTED].copy()

    def file(self, frame: Frame, seen: Observation) -> None:
        """Append what a frame showed."""
        number, spools = frame.number + self._offset, self.spools
        self.frames_read += 1
        if not seen.looked:
            self._passed.append((number, frame.time))
            return
        if self._stills:
            self._stills.offer(number, frame.pixels)
        if "looks" in spools:
            spools["looks"].append(np.array([[number, seen.unchanged]]))
        if self.last_frame < self.first_frame and self._span.start:
            self.start_frame = number
        if self.needs.detections:
            self._file_riders(seen)
            rows = np.column_stack([np.full(len(seen.detections), number), seen.detections])
            spools["detections"].append(rows[:, : spools["detections"].shape[0]])
        if "embeddings" in seen.extras:
            if not self.needs.detections:
                self._pad("embeddings", self.rows_of(number, number).start - self.first_embedded, 0)
            spools["embeddings"].append(seen.extras["embeddings"])
        if "predictions" in seen.extras:
            spools["predictions"].append(seen.extras["predictions"])
        self._extend(number, frame.time, seen.warp)
        self.last_frame, self.bookmark = number, frame.bookmark

    def clip(self, first: int, last: int) -> Clip:
        """Copy all that is known of some frames, and say which of them were looked at."""
        clip = super().clip(first, last)
        if (looks := self.spools.array("looks")) is None:
            return clip
        start, stop = (bisect_left(looks[:, Looked.FRAME], frame) for frame in (first, last + 1))
        frames, times = looks[max(start - 1, 0) : stop, Looked.FRAME].astype(np.int64), self.spools.array("times")
        spans = np.diff(frames) if times is None else intervals_of(times[frames - self.first_frame], self._rate)
        clip.looks, clip.intervals = frames[start > 0 :], np.zeros(last - first + 1)
        clip.intervals[clip.looks - first] = np.append([1] * (start == 0), spans)
        return clip

    def postprocess(self, tracks: np.ndarray, evidence: Evidence) -> np.ndarray:
        """Apply the job's post-processing to `tracks` `[R, 9]`, in the frames that were looked at."""
        if self._stills:
            evidence = replace(evidence, picture_of=self._stills.nearest)
        if (looks := self.spools.array("looks")) is None:
            return postprocess(torch.from_numpy(tracks), self.job.post, self.settings, evidence).numpy()
        frames, last = looks[:, Looked.FRAME], evidence.detections[:, Stored.FRAME].max(initial=tracks[-1, Track.FRAME])
        within = looks[bisect_left(frames, evidence.origin) : bisect_left(frames, last + 1)]
        return postprocess_looks(tracks, self.job.post, self.settings, evidence, within)

    def filled(self, parts: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
        """Yield the final rows `[R, 9]` of `parts` with boxes in the frames that the profile passed over."""
        if self.fills is None:
            return parts
        if (looks := self.spools.array("looks")) is None:
            return fill_skipped(parts, self.stride if self.fills_stride else 1, self.fills)
        times = self.spools.array("times")

        def time_of(frames: np.ndarray) -> np.ndarray:
            return frames if times is None else times[frames.astype(np.int64) - self.first_frame]

        parts = fill_between(parts, looks[:, Looked.FRAME], self.fills.stop - 1, _LONGEST_FILL * self._rate, time_of)
        return parts if self.job.post else map(self._undamaged, parts)

    def _undamaged(self, rows: np.ndarray) -> np.ndarray:
        frames, kept = rows[:, Track.FRAME] - self._offset, np.ones(len(rows), bool)
        for gap in self.log.gaps:
            kept[frames.searchsorted(gap.first) : frames.searchsorted(gap.last or np.inf, "right")] = False
        return rows[kept]

    def _file_riders(self, seen: Observation) -> None:
        """Keep the extras that are real numbers. The detections that came without one get NaN."""
        for name, extra in seen.riders.items():
            if extra.dtype.kind == "f" and len(extra):
                if RIDER + name not in self.spools:
                    self.spools.add(RIDER + name, *extra.shape[1:], dtype=np.float32, made=True)
                self._pad(RIDER + name, len(self.spools["detections"]), np.nan)
                self.spools[RIDER + name].append(extra)

    def _extend(self, number: int, time: float, warp: np.ndarray | None) -> None:
        """Bring the warps and times up to a frame. Those not looked at get the identity; unread ones, even times."""
        since = max(self.last_frame, self.first_frame)  # the frame at `self._time`
        known = np.array([(since, self._time), *self._passed, (number, time)]).T
        for start in range(self.last_frame + 1, number + 1, _PADDING):
            numbers = np.arange(start, min(start + _PADDING, number + 1))
            if "times" in self.spools.made:
                self.spools["times"].append(np.interp(numbers, *known))
            if "warps" in self.spools.made:
                warps = np.tile(np.eye(3), (len(numbers), 1, 1))
                warps[numbers == number] = np.eye(3) if warp is None else warp
                self.spools["warps"].append(warps)
        self._time, self._passed = time, []

    def _pad(self, name: str, length: int, value: float) -> None:
        spool = self.spools[name]
        while (missing := length - len(spool)) > 0:
            spool.append(np.full((min(missing, _PADDING), *spool.shape), value, np.float16))

    def end(self, perception: Perception) -> None:
        """After the last frame, check that the options and stored detections suit this video, and note its gaps."""
        log, count = self.log, len(self.spools["detections"])
        if self.last_frame < self.first_frame and self._span != WHOLE:
            raise ValueError(
                f"{self._path} has no frame between --start and --end; it was read to {log.last_time:.1f} s"
            )
        cut_short = self._span.end is not None or log.gaps
        if self._last_stored >= self.last_frame + self.stride and not cut_short:
            raise ValueError(
                f"{self.source.detections} goes on to frame {self._last_stored}, "
                f"but {self._path} ends at frame {self.last_frame}"
            )
        if self.context.embedding_dim:
            self._pad("embeddings", count - self.first_embedded, 0)
        for name in (name for name in self.spools if name.startswith(RIDER)):
            self._pad(name, count, np.nan)
        self.notes += [gap.describe() for gap in log.gaps]  # a resumed read finds them all again
        if self.needs.detections and not count:
            self.note(": ".join(filter(None, ["nothing was detected", perception.advice])))
        if log.gpu_failure:
            perception.remark(f"decoding on the CPU, as the GPU's decoder failed ({log.gpu_failure})")
        elif log.on_gpu:
            perception.remark("decoding on the GPU")
        if self.job.tracks and (self.fills_stride or self.context.paced or self._span != WHOLE):
            self._extend(last := log.last_number + self._offset, log.last_time, None)
            self.fills = range(self._first_of_span(), last + 1)

    def _first_of_span(self) -> int:
        times = self.spools.array("times") if self._stamped else None

        def has_begun(index: int) -> bool:
            return not self._span.is_ahead(index / self._rate if times is None else times[index])

        count = self.log.last_number if times is None else len(times)
        return self.first_frame + bisect_left(range(count), True, key=has_begun)

    def close(self) -> None:
        """Stop decoding."""
        self._thread.shutdown(cancel_futures=True)
        if self._frames is not None:
            for look in self.context.anticipated.values():
                look.cancel()
            self._frames.close()
