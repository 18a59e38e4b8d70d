"""`track_frames`: one video or camera, a frame at a time."""

import os
import threading
import time
import warnings
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Unpack

import numpy as np

from mpt_torch.io.sources.discovery import Source, find_sources
from mpt_torch.io.video.addresses import Address, is_live, parse_addresses
from mpt_torch.io.video.frames import DEFAULT_FRAME_RATE, Pixels, Span, rgb_of
from mpt_torch.streams.following import Follower
from mpt_torch.streams.keywords import FrameOptions, PathLike, check_keywords
from mpt_torch.streams.options import TrackOptions, chosen_options
from mpt_torch.system.devices import choose_device

_POLL = 0.1  # seconds


@dataclass(frozen=True, eq=False)
class TrackedFrame:
    """A frame and its tracks.

    Attributes:
        number: its place in the video, from 1. Frames that were skipped or dropped are counted too.
        time: seconds since frame 1.
        image: `[H, W, 3]` uint8 RGB. It is the caller's to keep or to draw on.
        tracks: float64 `[K, 8]` x1, y1, x2, y2, id, score, class, detection index.
        class_names: by class number; empty if the detector names none.
    """

    number: int
    time: float
    image: np.ndarray = field(repr=False)
    tracks: np.ndarray
    class_names: dict[int, str] = field(repr=False)


def track_frames(source: PathLike | int, **options: Unpack[FrameOptions]) -> Generator[TrackedFrame, None, None]:
    """Track a video or a camera online, and give each frame with its tracks as soon as they are known.

    No frame is looked at before the loop asks for it, and the source is released when the loop is left. Nothing is
    post-processed, since that needs later frames; `track_files` does that. From a file every frame comes, whatever
    the profile, unless `stride` is given. A camera's frames are dropped if the loop is slower than the camera, and a
    connection that breaks is made again.

    Args:
        source: a video, a folder of images, a camera's address such as `rtsp://...`, or a webcam's index.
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
    check_keywords("track_frames", options, FrameOptions.__annotations__)
    if not isinstance(source, str | os.PathLike | int):
        raise TypeError(f"track_frames takes one path or address, not a {type(source).__name__}; see track_files")
    chosen = TrackOptions(output=Path(), **chosen_options(options, lasting=False))
    chosen = replace(chosen, device=choose_device(chosen.device).device)
    if not isinstance(source, os.PathLike) and is_live(str(source)):
        chosen.check_live()
        return _from_camera(chosen, parse_addresses([str(source)])[0])
    found = find_sources([Path(str(source) if isinstance(source, int) else source).expanduser()])
    if len(found) != 1:
        raise ValueError(f"{source} holds {len(found)} sources, and track_frames takes one; see track_files")
    if found[0].error or found[0].frames is None:
        raise ValueError(found[0].error or f"{source} has no frames; track_files takes stored detections")
    return _from_file(chosen, found[0], found[0].frames)


def _tracked(
    follower: Follower, name: str, number: int, seconds: float, pixels: Pixels, pace: float = 1
) -> TrackedFrame:
    times = {name: seconds * pace}
    tracks = follower.track(follower.look({name: pixels}, times), times)[name]
    # The networks may keep the frame to compare it with the next.
    return TrackedFrame(number, seconds, rgb_of(pixels).copy(), tracks, dict(follower.perception.class_names))


def _from_file(options: TrackOptions, source: Source, path: Path) -> Generator[TrackedFrame, None, None]:
    from mpt_torch.io.video.decoding import ReadLog, decode_frames, probe

    stated = source.frame_rate or probe(path, options.skip_damaged).frame_rate
    follower, log = Follower(options, [source.name]), ReadLog()
    follower.connect(source.name, stated)
    rate = options.config.changes_for(source.name, stated).get("frame_rate", options.config.settings.frame_rate)
    pace = (stated or DEFAULT_FRAME_RATE) / rate  # a rate that the caller names overrules the file's own times
    frames = decode_frames(
        path,
        options.stride,
        frame_rate=source.frame_rate,
        span=Span(options.start or 0, options.end),
        skip_damaged=options.skip_damaged,
        log=log,
    )
    frame = None
    with closing(frames):
        for frame in frames:
            yield _tracked(follower, source.name, frame.number, frame.time, frame.pixels, pace)
    if frame is None and (options.start or options.end):
        raise ValueError(f"{path} has no frame between start and end; it was read to {log.last_time:.1f} s")
    for gap in log.gaps:
        warnings.warn(f"{source.name}: {gap.describe()}", stacklevel=2)


def _from_camera(options: TrackOptions, address: Address) -> Generator[TrackedFrame, None, None]:
    from mpt_torch.io.video.feeds import Feed, Timeouts
    from mpt_torch.streams.cameras import log, pixels_of, running

    news, timeouts, name = threading.Event(), Timeouts(), address.name
    feed, follower = Feed(address, news, log, options.stride, timeouts), Follower(options, [name])
    with running([feed]):
        patience: float | None = time.monotonic() + timeouts.stall  # for the first frame alone
        while not feed.finished:
            news.clear()
            if (frame := feed.take()) is None:
                if patience and feed.failure and time.monotonic() > patience:
                    break
                news.wait(_POLL)
            elif (pixels := pixels_of(follower, name, frame)) is not None:
                patience = None
                yield _tracked(follower, name, frame.number, frame.time, pixels)
        if patience:
            raise OSError(f"no frame came from {name} ({feed.failure or 'no answer'})")
