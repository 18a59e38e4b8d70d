"""The live pipeline: frames from sources that come and go, through the networks and the tracker, to sinks."""

import sys
import threading
import time
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import av
import numpy as np
import torch

from mpt_torch.io.video.frames import LiveFrame, Pixels
from mpt_torch.ops.threads import one_thread
from mpt_torch.streams.multi import MultiStreamTracker
from mpt_torch.streams.options import TrackOptions
from mpt_torch.system.devices import first_line, raise_if_device_lost, step_device
from mpt_torch.tracking.columns import Detected, Reported
from mpt_torch.tracking.detections import Detections, with_predictions
from mpt_torch.vision.observations import TRACKER_INPUTS, Observation, VideoContext
from mpt_torch.vision.perception import Perception

_USUAL_CROWD = 30  # detections in a frame, for the choice of the tracker's device
_RATE_DRIFT = 0.1  # a measured frame rate is taken anew once it has moved by this share
_FRAMES_AT_ONCE = 16
_POLL = 0.1  # seconds that a tick waits for a frame


def log(message: str) -> None:
    """Tell the user what happens to a live source."""
    sys.stderr.write(f"{message}\n")  # in one piece, as threads share it


class FrameSource(Protocol):
    """Gives frames as they come. `Feed` describes the methods."""

    name: str

    @property
    def finished(self) -> bool: ...
    def start(self, news: threading.Event) -> None: ...
    def take(self) -> LiveFrame | None: ...
    def stop(self) -> None: ...
    def join(self, deadline: float) -> None: ...


class FrameResult(NamedTuple):
    """A frame that has been tracked."""

    name: str  # of its source
    frame: LiveFrame
    pixels: Pixels
    seen: Observation
    tracks: np.ndarray  # [K, 8] in the columns of `Reported`
    ended: Sequence[int]  # the ids that ended with it
    class_names: dict[int, str]

    @property
    def extras(self) -> dict[str, np.ndarray]:
        """By name, `[K, ...]` for what rides along with each track's detection."""
        return self.seen[self.tracks[:, Reported.INDEX].astype(np.int64)].riders if self.seen.riders else {}


class Sink(Protocol):
    """Takes the results of a pipeline, on the pipeline's thread."""

    def write(self, result: FrameResult) -> None:
        """Take a source's next frame."""

    def close(self, name: str) -> None:
        """Complete what was kept for a source, which has left."""


@dataclass(eq=False)
class Followed:
    """A source in a pipeline."""

    source: FrameSource
    context: VideoContext
    pace: float  # seconds of the tracker's in one of the source's
    frames: int = 0  # that were tracked
    error: Exception | None = None  # of the networks, which stopped it
    connection: int | None = None
    frame_rate: float | None = None
    size: tuple[int, int] | None = None
    next_number: int = 0  # the profile skips the frames before this


class _Arrival(NamedTuple):
    followed: Followed
    frame: LiveFrame
    pixels: Pixels


class LivePipeline(AbstractContextManager["LivePipeline"]):
    """Tracks any number of sources in one batch. Each tick takes the frames that have arrived, so none waits.

    Making one loads the networks. `expected` is about how many sources there will be.
    """

    def __init__(self, options: TrackOptions, sinks: Sequence[Sink], expected: int = 1) -> None:
        self.options, self.sinks = options, sinks
        self.perception = Perception(options.networks, options.device)
        usual = self.perception.context(options.config.settings)
        device = step_device(options.device, [_USUAL_CROWD] * expected) if options.auto_device else options.device
        inputs = {"embedding_dim": usual.embedding_dim, "warps": usual.follows_motion}
        self.tracker = MultiStreamTracker(options.config, device=device, compile=options.compile, **inputs)  # type: ignore[arg-type]
        self.followed: dict[str, Followed] = {}  # whichever gave a frame last is at the end
        self._news = threading.Event()

    def add(self, *sources: FrameSource, pace: float = 1.0) -> None:
        """Start to follow `sources`. Any compile comes before their frames do."""
        for source in sources:
            self.tracker.add(source.name)
        self.tracker.update({source.name: None for source in sources})
        config = self.options.config
        for source in sources:
            self.tracker.reset(source.name)
            context = self.perception.context(config.settings.changed(config.sequences.get(source.name, {})))
            self.followed[source.name] = Followed(source, context, pace)
            source.start(self._news)

    def remove(self, *names: str) -> None:
        """Stop these sources, and have the sinks complete what they kept of them. The others go on undisturbed."""
        sources = [self.followed.pop(name).source for name in names]
        for source in sources:
            source.stop()
            self.tracker.remove(source.name)
            for sink in self.sinks:
                sink.close(source.name)
        deadline = time.monotonic() + 1
        for source in sources:
            source.join(deadline)

    def __exit__(self, *_: object) -> None:
        self.remove(*self.followed)

    @property
    def finished(self) -> bool:
        """Whether no more frames will come from the present sources."""
        return all(followed.error or followed.source.finished for followed in self.followed.values())

    def tick(self) -> None:
        """Track the frames that have arrived and hand them to the sinks, or else wait a moment for one."""
        self._news.clear()
        if not (arrivals := self._gather()):
            self._news.wait(0 if self.finished else _POLL)
            return
        looked = {arrival.followed.source.name: (arrival, seen) for arrival, seen in self._look(arrivals)}
        with one_thread():
            tracked = self.tracker.update(
                {name: _step_input(seen) for name, (_, seen) in looked.items()},
                times={name: frame.time * followed.pace for name, ((followed, frame, _), _) in looked.items()},
                warps={name: seen.warp for name, (_, seen) in looked.items()},
            )
        for name, ((followed, frame, pixels), seen) in looked.items():
            followed.frames += 1
            tracks, ended = tracked[name].numpy(), self.tracker.ended.get(name, ())
            for sink in self.sinks:
                sink.write(FrameResult(name, frame, pixels, seen, tracks, ended, self.perception.class_names))

    def _gather(self) -> list[_Arrival]:
        """Take a frame from each source that has one, up to a batch. Those go to the back of the queue."""
        arrivals: list[_Arrival] = []
        for name, followed in list(self.followed.items()):
            has_room = len(arrivals) < (self.options.batch or _FRAMES_AT_ONCE)
            if has_room and not followed.error and (frame := followed.source.take()):
                self.followed[name] = self.followed.pop(name)
                if (pixels := self._admit(followed, frame)) is not None:
                    arrivals.append(_Arrival(followed, frame, pixels))
        return arrivals

    def _admit(self, followed: Followed, frame: LiveFrame) -> Pixels | None:
        """Note a frame's connection, rate and size, and give its picture unless it is to be left out."""
        name, config, rate = followed.source.name, self.options.config, frame.frame_rate
        if reconnected := followed.connection != frame.connection:
            followed.connection = frame.connection
            followed.context.forget()
        if rate and (reconnected or abs(rate / (followed.frame_rate or rate) - 1) > _RATE_DRIFT):
            followed.frame_rate = rate
            self.tracker.set(name, **config.changes_for(name, rate))
        if frame.rate_known and self.options.stride is None:
            if frame.number < followed.next_number:
                return None
            followed.next_number = frame.number + self.perception.stride_for(followed.frame_rate)
        try:
            pixels = frame.pixels()
        except (ValueError, av.FFmpegError) as error:
            log(f"{name}: frame {frame.number} is left out: {error}")
            return None
        if followed.size != (size := pixels.shape[:2] if isinstance(pixels, np.ndarray) else pixels.size):
            followed.size = size
            self.tracker.set(name, **config.changes_for(name, None, size))
        return pixels

    def _look(self, arrivals: list[_Arrival]) -> list[tuple[_Arrival, Observation]]:
        """If the networks fail on the batch, each frame is tried alone, and a source that fails then is stopped."""
        contexts, images = [arrival.followed.context for arrival in arrivals], [arrival.pixels for arrival in arrivals]
        times = [frame.time * followed.pace for followed, frame, _ in arrivals]
        try:
            return list(zip(arrivals, self.perception.look(contexts, images, times=times), strict=True))
        except (ValueError, RuntimeError, av.FFmpegError) as error:
            raise_if_device_lost(error, self.options.device)
            if len(arrivals) == 1:
                followed, frame, _ = arrivals[0]
                followed.error = error
                followed.source.stop()
                log(f"{followed.source.name}: stopped at frame {frame.number}: {first_line(error)}")
                return []
        return [pair for arrival in arrivals for pair in self._look([arrival])]


def _step_input(seen: Observation) -> Detections:
    rows, extras = torch.from_numpy(seen.detections), {name: seen.extras.get(name) for name in TRACKER_INPUTS}
    embeddings, predictions = (extra if extra is None else torch.from_numpy(extra) for extra in extras.values())
    detections = Detections(rows[:, Detected.BOX], rows[:, Detected.SCORE], None, embeddings, rows[:, Detected.LABEL])
    return detections if predictions is None else with_predictions(detections, predictions)
