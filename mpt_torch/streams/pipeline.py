"""The live pipeline: frames from sources that come and go, through the networks and the tracker, to sinks."""

import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import av
import numpy as np
import torch
from PIL import Image

from mpt_torch.io.video.blurring import blur_boxes
from mpt_torch.io.video.frames import LiveFrame, Pixels, rgb_of, size_of
from mpt_torch.ops.threads import one_thread
from mpt_torch.sites.live import SharedIds
from mpt_torch.sites.site_file import Camera, Site
from mpt_torch.streams.coasting import Coasting
from mpt_torch.streams.journal import Used
from mpt_torch.streams.multi import MultiStreamTracker
from mpt_torch.streams.options import TrackOptions
from mpt_torch.system.devices import first_line, raise_if_device_lost, step_device
from mpt_torch.system.terminal import log
from mpt_torch.tracking.columns import Detected, Reported
from mpt_torch.tracking.detections import Detections, with_predictions
from mpt_torch.vision.attention import LIVE
from mpt_torch.vision.extras import following
from mpt_torch.vision.observations import TRACKER_INPUTS, Observation, VideoContext
from mpt_torch.vision.perception import Perception

_USUAL_CROWD = 30  # detections in a frame, for the choice of the tracker's device
_RATE_DRIFT = 0.1  # a measured frame rate is taken anew once it has moved by this share
_FRAMES_AT_ONCE = 16
_POLL = 0.1  # seconds that a tick waits for a frame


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
    seen: Observation  # also what lies in the areas to ignore
    tracks: np.ndarray  # [K, 8] in the columns of `Reported`, with shared ids where the site has those
    own_ids: np.ndarray  # [K] the source's own ids, which never change along a track
    ended: Sequence[int]  # the own ids that ended with it
    class_names: dict[int, str]
    places: np.ndarray | None  # [K, 2] in metres, if the source has a ground
    unseen: np.ndarray  # [L, 4] where the tracks that this frame missed are thought to be; only for blurring
    last_boxes: np.ndarray | None = None  # [K, 4] where the tracks were at the last look, if this frame had none

    @property
    def size(self) -> tuple[int, int]:
        """The frame's height and width."""
        return size_of(self.pixels)

    @property
    def extras(self) -> dict[str, np.ndarray]:
        """By name, `[K, ...]` for what rides along with each track's detection, and for its place on the ground."""
        riders = self.seen[self.tracks[:, Reported.INDEX].astype(np.int64)].riders if self.seen.riders else {}
        if riders and self.last_boxes is not None:
            riders = following(riders, self.last_boxes, self.tracks[:, Reported.BOX])
        return riders if self.places is None else {"x_m": self.places[:, 0], "y_m": self.places[:, 1], **riders}

    def picture(self, blur: bool, scale: float = 1.0) -> np.ndarray:
        """`[H, W, 3]` uint8 RGB at `scale` times the frame's size. With `blur`, all who were found are hidden."""
        height, width = (max(round(side * scale), 1) for side in self.size)
        if isinstance(self.pixels, np.ndarray) and scale != 1:
            image = np.asarray(Image.fromarray(self.pixels).resize((width, height), Image.Resampling.BOX))
        else:
            image = rgb_of(self.pixels) if isinstance(self.pixels, np.ndarray) else self.pixels.scaled(height, width)
        boxes = np.concatenate([self.seen.detections[:, Detected.BOX], self.tracks[:, Reported.BOX], self.unseen])
        return blur_boxes(image, boxes * scale) if blur else image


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
    camera: Camera  # what the site says of it
    used: Used  # by its earlier runs, and so added to its frame numbers and ids
    frames: int = 0  # that were tracked
    error: Exception | None = None  # of the networks, which stopped it
    connection: int | None = None
    frame_rate: float | None = None
    size: tuple[int, int] | None = None
    next_number: int = 0  # the profile skips the frames before this
    shares_ids: bool = False
    looks: Sequence[FrameResult] = ()  # the last two frames that were looked at
    coasting: Coasting | None = None  # from the last, once it is needed, since a GPU is asked for the speeds


class _Arrival(NamedTuple):
    followed: Followed
    frame: LiveFrame
    pixels: Pixels


class LivePipeline(AbstractContextManager["LivePipeline"]):
    """Tracks any number of sources in one batch. Each tick takes the frames that have arrived, so none waits.

    Making one loads the networks. `expected` is about how many sources there will be. The `site` gives each source
    its areas to ignore and its ground, and may ask for shared ids, which begin at `first_shared_id`.
    """

    def __init__(
        self,
        options: TrackOptions,
        sinks: Sequence[Sink],
        expected: int = 1,
        site: Site | None = None,
        first_shared_id: int = 1,
    ) -> None:
        self.options, self.sinks, self.site = options, sinks, site or Site()
        self._shared = SharedIds({}, first_id=first_shared_id)
        self.perception = Perception(options.networks, options.device)
        usual = self.perception.context(options.config.settings)
        device = step_device(options.device, [_USUAL_CROWD] * expected, options.auto_device)
        inputs = {"embedding_dim": usual.embedding_dim, "warps": usual.follows_motion}
        self.tracker = MultiStreamTracker(options.config, device=device, compile=options.compile, **inputs)  # type: ignore[arg-type]
        self.followed: dict[str, Followed] = {}  # whichever gave a frame last is at the end
        self._news = threading.Event()

    def add(self, *sources: FrameSource, pace: float = 1.0, used: Mapping[str, Used] | None = None) -> None:
        """Start to follow `sources`, from the frames and ids that they have `used`. Any compile comes first."""
        for source in sources:
            self.tracker.add(source.name)
        self.tracker.update({source.name: None for source in sources})
        # Blurring must hide somebody from the first frame in which they appear.
        config, looks = self.options.config, None if self.options.stride or self.options.blur else LIVE
        for source in sources:
            self.tracker.reset(source.name)
            context = self.perception.context(
                config.settings.changed(config.sequences.get(source.name, {})), pace=looks
            )
            camera, before = self.site.camera(source.name), (used or {}).get(source.name, Used())
            self.followed[source.name] = Followed(source, context, pace, camera, before)
            source.start(self._news)

    def set_site(self, site: Site) -> None:
        """Take new areas to ignore. A source whose ground or sharing of ids changes must leave and join again."""
        self.site = site
        for name, followed in self.followed.items():
            followed.camera = site.camera(name)

    def remove(self, *names: str, patience: float = 1.0) -> None:
        """Stop these sources, and have the sinks complete what they kept of them. The others go on undisturbed."""
        leaving = {name: self.followed.pop(name) for name in names}
        with ExitStack() as closing:  # one that fails must not cost the others their last rows
            for name, followed in reversed(leaving.items()):
                followed.source.stop()
                self.tracker.remove(name)
                if followed.shares_ids:
                    self._shared.remove(name)
                for sink in reversed(self.sinks):
                    closing.callback(sink.close, name)
        deadline = time.monotonic() + patience
        for followed in leaving.values():
            followed.source.join(deadline)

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
        observed = self._look(arrivals)
        looked = {arrival.followed.source.name: (arrival, seen) for arrival, seen in observed if seen.looked}
        passed = [self._coasted(arrival) for arrival, seen in observed if not seen.looked]
        for result in [*(self._step(looked) if looked else ()), *passed]:
            self.followed[result.name].frames += 1
            for sink in self.sinks:
                sink.write(result)

    def _step(self, looked: dict[str, tuple[_Arrival, Observation]]) -> list[FrameResult]:
        heeded = {name: _heeded(arrival.followed.camera, seen) for name, (arrival, seen) in looked.items()}
        with one_thread():
            tracked = self.tracker.update(
                {name: _step_input(seen, heeded[name]) for name, (_, seen) in looked.items()},
                times={name: frame.time * followed.pace for name, ((followed, frame, _), _) in looked.items()},
                warps={name: seen.warp for name, (_, seen) in looked.items()},
            )
            results = [self._result(*looked[name], tracked[name].numpy(), heeded[name]) for name in looked]
            if self.site.shared_ids:
                results = self._with_shared_ids(results)
        for result in results:
            if (followed := self.followed[result.name]).context.paced:
                kept = result._replace(tracks=result.tracks.copy())  # a sink may change its own
                followed.looks, followed.coasting = [*followed.looks[-1:], kept], None
        return results

    def _coasted(self, arrival: _Arrival) -> FrameResult:
        """Carry the last look's tracks on into a frame that the detector passed over."""
        followed, frame, pixels = arrival
        result, ground = followed.looks[-1], followed.camera.ground
        if (coasting := followed.coasting) is None:
            since, now = (own.frame.time * followed.pace for own in (followed.looks[0], result))
            moving = np.asarray(self.tracker.velocity(result.name)) * (1, *[not result.seen.unchanged] * 2)
            ids = result.own_ids - followed.used.id
            followed.coasting = coasting = Coasting.of(result.tracks, ids, now, moving, result.seen.warp, since)
        tracks, frame = (
            coasting.at(frame.time * followed.pace),
            frame._replace(number=frame.number + followed.used.frame),
        )
        places = ground.places(tracks[:, Reported.BOX]) if ground else None
        result = result._replace(last_boxes=result.tracks[:, Reported.BOX])
        return result._replace(frame=frame, pixels=pixels, tracks=tracks, ended=(), places=places)

    def _result(
        self, arrival: _Arrival, seen: Observation, tracks: np.ndarray, heeded: np.ndarray | None
    ) -> FrameResult:
        """Number a frame and its `tracks` `[K, 8]` on from the earlier runs, and place them on the ground."""
        followed, frame, pixels = arrival
        name, ground, used = followed.source.name, followed.camera.ground, followed.used
        tracks[:, Reported.ID] += used.id
        if heeded is not None:
            tracks[:, Reported.INDEX] = heeded[tracks[:, Reported.INDEX].astype(np.int64)]
        return FrameResult(
            name,
            frame._replace(number=frame.number + used.frame),
            pixels,
            seen,
            tracks,
            own_ids=tracks[:, Reported.ID].copy(),
            ended=[own + used.id for own in self.tracker.ended.get(name, ())],
            class_names=self.perception.class_names,
            places=ground.places(tracks[:, Reported.BOX]) if ground else None,
            unseen=self.tracker.lost(name)[:, Reported.BOX] if self.options.blur else np.zeros((0, 4)),
        )

    def _with_shared_ids(self, results: list[FrameResult]) -> list[FrameResult]:
        placed = {result.name: result for result in results if result.places is not None}
        for name, result in placed.items():
            if not (followed := self.followed[name]).shares_ids and followed.camera.ground:
                self._shared.add(name, followed.camera.ground.homography, result.size)
                self._shared.next_id = max(self._shared.next_id, followed.used.id + 1)
                followed.shares_ids = True
        if not placed:
            return results
        shared = self._shared.update(
            {name: result.tracks for name, result in placed.items()},
            times={name: result.frame.arrival for name, result in placed.items()},
            embeddings={
                name: own.seen.extras["embeddings"] for name, own in placed.items() if "embeddings" in own.seen.extras
            },
        )
        return [result._replace(tracks=shared.get(result.name, result.tracks)) for result in results]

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
            followed.context.set_timing(rate / followed.pace, self.options.stride or 1)
        if frame.rate_known and self.options.stride is None and not followed.context.paced:
            if frame.number < followed.next_number:
                return None
            followed.next_number = frame.number + self.perception.stride_for(followed.frame_rate)
        try:
            pixels = frame.pixels()
        except (ValueError, av.FFmpegError) as error:
            log(f"{name}: frame {frame.number} is left out: {error}")
            return None
        if followed.size != (size := size_of(pixels)):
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


def _heeded(camera: Camera, seen: Observation) -> np.ndarray | None:
    """Give the indices of the detections outside the areas to ignore, or None if there are no such areas."""
    return np.flatnonzero(~camera.ignores(seen.detections[:, Detected.BOX])) if camera.ignore else None


def _step_input(seen: Observation, heeded: np.ndarray | None) -> Detections:
    seen = seen if heeded is None else seen[heeded]
    rows, extras = torch.from_numpy(seen.detections), {name: seen.extras.get(name) for name in TRACKER_INPUTS}
    embeddings, predictions = (extra if extra is None else torch.from_numpy(extra) for extra in extras.values())
    detections = Detections(rows[:, Detected.BOX], rows[:, Detected.SCORE], None, embeddings, rows[:, Detected.LABEL])
    return detections if predictions is None else with_predictions(detections, predictions)
