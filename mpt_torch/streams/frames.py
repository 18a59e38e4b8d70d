"""`track_frames`: one video or camera, a frame at a time."""

import os
import threading
import time
import warnings
from collections.abc import Callable, Generator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mpt_torch.io.sources.discovery import Source, find_sources
from mpt_torch.io.sources.recordings import matching_recording
from mpt_torch.io.video.addresses import Address, is_live, named_address, parse_addresses
from mpt_torch.io.video.frames import DEFAULT_FRAME_RATE, Frame, LiveFrame, Span, rgb_of
from mpt_torch.sites.site_file import Site, read_site
from mpt_torch.streams.options import STORED_ONLY, PathLike, TrackOptions, check_keywords
from mpt_torch.system.devices import choose_device
from mpt_torch.system.terminal import log
from mpt_torch.vision.extras import with_whole_masks

if TYPE_CHECKING:
    from mpt_torch.streams.pipeline import FrameResult, FrameSource


@dataclass(frozen=True, eq=False)
class TrackedFrame:
    """A frame and its tracks.

    Attributes:
        number: its place in the video, from 1. Frames that were skipped or dropped are counted too.
        time: seconds since frame 1.
        image: `[H, W, 3]` uint8 RGB. It is the caller's to keep or to draw on.
        tracks: float64 `[K, 8]` x1, y1, x2, y2, id, score, class, detection index.
        class_names: by class number; empty if the detector names none.
        extras: by name, what else is known of each track: `keypoints` `[K, N, 3]`, `corners` `[K, 4, 2]`, `masks`
            `[K, H, W]` bool, and with a ground `x_m` and `y_m` `[K]`.
    """

    number: int
    time: float
    image: np.ndarray = field(repr=False)
    tracks: np.ndarray
    class_names: dict[int, str] = field(repr=False)
    extras: dict[str, np.ndarray] = field(repr=False, default_factory=dict)


def track_frames(source: PathLike | int, **options: Any) -> Generator[TrackedFrame, None, None]:
    """Track a video or a camera online, and give each frame with its tracks as soon as they are known.

    No frame is looked at before the loop asks for it, and the source is released when the loop is left. Nothing is
    post-processed, since that needs later frames; `track_files` does that. From a file every frame comes, whatever
    the profile, unless `stride` is given. A camera's frames are dropped if the loop is slower than the camera, and a
    connection that breaks is made again.

    Args:
        source: a video, a folder of images, a camera's address such as `rtsp://...`, or a webcam's index. With
            `site=`, also the name of one of that file's sources.
        options: those of `mpt track` that choose the networks and the tracker, with underscores for dashes, such as
            `preset="bytetrack"`, `classes="car"` or `start="1:30"`. `detector` may be a function that takes a list of
            `[H, W, 3]` uint8 RGB arrays and returns the detections of each, and `reid` one that takes a list of crops
            and returns `[N, D]`.

    Yields:
        Objects with the frame's `number` from 1, its `time` in seconds, its `image` `[H, W, 3]` uint8 RGB, its `tracks`
        `[K, 8]` x1, y1, x2, y2, id, score, class, detection index, and the `class_names` by number.

    Example:
        >>> for frame in track_frames("street.mp4", reid="none"):
        ...     print(frame.number, frame.tracks[:, 4])
    """
    check_keywords("track_frames", options, stored=False)
    if not isinstance(source, str | os.PathLike | int):
        raise TypeError(f"track_frames takes one path or address, not a {type(source).__name__}; see track_files")
    site = read_site(options["site"]) if options.get("site") else Site()
    given = {name: value for name, value in site.options(options).items() if name not in STORED_ONLY}
    chosen = TrackOptions.of(given, lasting=False)
    chosen = replace(chosen, device=choose_device(chosen.device).device)
    if isinstance(source, str) and source in site.names and (secret := site.camera(source).address):
        chosen.check_live()
        return _from_camera(chosen, site, named_address(source, secret.expanded()))
    if not isinstance(source, os.PathLike) and is_live(str(source)):
        chosen.check_live()
        return _from_camera(chosen, site, parse_addresses([str(source)])[0])
    found = _stored_source(source, site)
    if found.error or found.frames is None:
        raise ValueError(found.error or f"{source} has no frames; track_files takes stored detections")
    return _from_file(chosen, site, found, found.frames)


def _stored_source(given: PathLike | int, site: Site) -> Source:
    """Find a recording of the site by its name, or a path's one source. A piece takes the name of its recording."""
    recordings = (
        matching_recording(name, files, site.path.parent, site.path.parent)
        for name in ([given] if isinstance(given, str) and given in site.names else site.names)
        if site.path and (files := site.camera(name).files)
    )
    if given in site.names and (named := next(recordings, None)):
        if len(named.pieces) > 1:
            raise ValueError(f"{given} has {len(named.pieces)} pieces, and track_frames takes one; see track_files")
        return named
    found = find_sources([Path(str(given) if isinstance(given, int) else given).expanduser()])
    if len(found) != 1:
        raise ValueError(f"{given} holds {len(found)} sources, and track_frames takes one; see track_files")
    path = found[0].path.resolve()
    owners = (own.name for own in recordings if path in map(Path.resolve, own.pieces or [own.path]))
    return replace(found[0], name=next(owners, found[0].name))


class _Waiting(list[TrackedFrame]):
    """The sink that holds frames for the caller's loop."""

    def write(self, result: "FrameResult") -> None:
        image = rgb_of(result.pixels).copy()  # the networks may keep the frame to compare it with the next
        number, seconds, names = result.frame.number, result.frame.time, dict(result.class_names)
        self.append(
            TrackedFrame(number, seconds, image, result.tracks, names, with_whole_masks(result.extras, *result.size))
        )

    def close(self, name: str) -> None:
        pass


@dataclass
class _FileSource:
    """The source that decodes a file's next frame when it is asked for one."""

    name: str
    frames: Generator[Frame, None, None]
    frame_rate: float | None
    finished: bool = False

    def start(self, news: threading.Event) -> None:
        pass

    def take(self) -> LiveFrame | None:
        if (frame := next(self.frames, None)) is None:
            self.finished = True
            return None
        return LiveFrame(frame.number, frame.time, time.time(), self.frame_rate, 1, lambda: frame.pixels, False)

    def stop(self) -> None:
        self.frames.close()

    def join(self, deadline: float) -> None:
        pass


def _follow(
    options: TrackOptions,
    site: Site,
    source: "FrameSource",
    pace: float = 1.0,
    gives_up: Callable[[float], bool] | None = None,
) -> Generator[TrackedFrame, None, int]:
    """Yield a source's frames and return their number. Until the first, `gives_up` is told the seconds waited."""
    from mpt_torch.streams.pipeline import LivePipeline  # only now, as it loads FFmpeg

    with LivePipeline(options, [waiting := _Waiting()], site=site) as pipeline:
        pipeline.add(source, pace=pace)
        followed, began = pipeline.followed[source.name], time.monotonic()
        while not pipeline.finished and (followed.frames or not (gives_up and gives_up(time.monotonic() - began))):
            pipeline.tick()
            while waiting:
                yield waiting.pop(0)
    if followed.error:
        raise followed.error
    return followed.frames


def _from_file(options: TrackOptions, site: Site, source: Source, path: Path) -> Generator[TrackedFrame, None, None]:
    from mpt_torch.io.video.decoding import ReadLog, decode_frames, probe

    stated, log = source.frame_rate or probe(path, options.skip_damaged).frame_rate, ReadLog()
    rate = options.config.changes_for(source.name, stated).get("frame_rate", options.config.settings.frame_rate)
    pace = (stated or DEFAULT_FRAME_RATE) / rate  # a rate that the caller names overrules the file's own times
    reading: dict[str, Any] = {"span": Span(options.start or 0, options.end), "skip_damaged": options.skip_damaged}
    frames = decode_frames(
        path, options.stride or 1, frame_rate=source.frame_rate, log=log, device=options.device, **reading
    )
    count = yield from _follow(options, site, _FileSource(source.name, frames, stated), pace)
    if not count and (options.start or options.end):
        raise ValueError(f"{source.path} has no frame between start and end; it was read to {log.last_time:.1f} s")
    if log.gpu_failure:
        warnings.warn(
            f"{source.name} was decoded on the CPU, as the GPU's decoder failed ({log.gpu_failure})", stacklevel=2
        )
    for gap in log.gaps:
        warnings.warn(f"{source.name}: {gap.describe()}", stacklevel=2)


def _from_camera(options: TrackOptions, site: Site, address: Address) -> Generator[TrackedFrame, None, None]:
    from mpt_torch.io.video.feeds import Feed, Timeouts

    feed = Feed(address, log, options.stride or 1, timeouts := Timeouts())
    if not (
        yield from _follow(options, site, feed, gives_up=lambda waited: bool(feed.failure) and waited > timeouts.stall)
    ):
        raise OSError(f"no frame came from {address.name} ({feed.failure or 'no answer'})")
