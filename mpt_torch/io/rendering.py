"""A video of a source with its tracks drawn in."""

import math
import warnings
from bisect import bisect_left
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageDraw

from mpt_torch.io.sources.discovery import Source
from mpt_torch.io.sources.stored import StoredDetections
from mpt_torch.io.tables.mot import read_times
from mpt_torch.io.video.blurring import blur_boxes
from mpt_torch.io.video.decoding import WHOLE, Span, decode_frames, probe
from mpt_torch.io.video.drawing import draw_regions, draw_tracks
from mpt_torch.io.video.encoding import write_timed_video
from mpt_torch.io.video.frames import DEFAULT_FRAME_RATE, fit_into
from mpt_torch.io.video.labels import Layout, font
from mpt_torch.sites.events.running import RunningCounts
from mpt_torch.sites.events.sightings import Anchor
from mpt_torch.sites.regions import Regions
from mpt_torch.tracking.columns import Track

_TRAIL = 1.5  # seconds
_MAX_SIDES = (2304, 4096)  # shorter and longer: what browsers' H.264 decoders take
_PLAIN_SIZE = (720, 1280)  # the most, for a source without frames
_PLAIN_COLOUR = (38, 42, 48)
_LONGEST_PAUSE = 10.0  # seconds that an empty plain background is shown for
_HOLE = 1.0  # seconds that a hole in a recording is shown for
_STILL = np.eye(3)
DRAWN_EXTRAS = ("keypoints", "corners")

# From each image `[H, W, 3]` in turn and its boxes `[M, 4]`, the warp `[3, 3]` that leads into it.
WarpFinder = Callable[[np.ndarray, np.ndarray], np.ndarray]
# From a frame's number in the result and its image, the boxes `[M, 4]` of the people in it.
PeopleFinder = Callable[[int, np.ndarray], np.ndarray]


class _Background(NamedTuple):
    """What the tracks are drawn on."""

    frames: Iterator[tuple[int, float, np.ndarray]]  # number, seconds and image
    rate: float
    length: int | None  # an estimate
    placement: np.ndarray  # [3, 3] from the source's pixels to those of the images
    of_boxes: np.ndarray  # [3, 3] the same for the result's coordinates, which may be in 0..1
    first_frame: int = 1  # the number of the frame that row 0 of stored warps leads into
    shift: int = 0  # a frame's number here, less its number in the result


def render_source(
    source: Source,
    tracks: np.ndarray,
    path: Path,
    *,
    class_names: Mapping[int, str] | None = None,
    warps: np.ndarray | WarpFinder | None = None,
    span: Span = WHOLE,
    skip_damaged: bool = False,
    progress: Callable[[int, int | None], None] | None = None,
    regions: Regions | None = None,
    anchor: Anchor = "feet",
    times: np.ndarray | None = None,
    shared_ids: bool = False,
    extras: Mapping[str, np.ndarray] | None = None,
    hide: PeopleFinder | None = None,
) -> None:
    """Write `path`, an MP4 of `source` with its tracks drawn in.

    Args:
        tracks: `[rows, 6 or more]` frame, id, x1, y1, x2, y2, score, class.
        class_names: shown in the labels, if the tracks are of more than one class.
        warps: the camera's motion, which trails follow: `[frames, 3, 3]`, whose row 0 leads into the video's first
            frame, or a function that finds it.
        span: the piece to draw.
        skip_damaged: leave out damaged frames; the one before them stays on the screen.
        progress: called after each frame with the frames so far, and their total if that is known.
        regions: lines and zones, which are drawn with their counts so far. Those go by `anchor`, the rows' `times`,
            and whether the ids are `shared_ids` of a site.
        extras: the rows' `keypoints` and `corners`.
        hide: whom to blur, beside the tracks.
    """
    if source.frames and source.frames.resolve() == path.resolve():
        raise ValueError(f"{path} is an input, and would be overwritten; choose another output folder")
    sound = np.isfinite(tracks[:, :6]).all(1)
    given = np.zeros((sound.sum(), Track.SOURCE))
    given[:, : tracks.shape[1]] = np.nan_to_num(tracks[sound, : Track.SOURCE])
    tracks = given.copy()
    background = _footage(source, tracks, span, skip_damaged, hide) if source.footage else _plain(source, tracks, span)
    regions, names = regions or Regions(), class_names if len(np.unique(tracks[:, Track.LABEL])) > 1 else None
    times = given[:, Track.FRAME] / background.rate if times is None else times[sound]
    counts = RunningCounts(regions, given, times, anchor, shared_ids) if regions else None
    lines, zones = (
        {name: _placed(points, background.of_boxes) for name, points in shapes.items()}
        for shapes in (regions.lines, regions.zones)
    )
    riders = {name: own[sound] for name, own in (extras or {}).items() if name in DRAWN_EXTRAS and own.ndim == 3}
    riders = {name: _placed(own, background.of_boxes) for name, own in riders.items()}
    tracks, riders, stride = _between_strides(tracks, riders, background.rate)
    trail, placement = round(_TRAIL * background.rate), background.placement
    phase = int(tracks[0, Track.FRAME]) - background.first_frame if len(tracks) else 0
    unplacement = np.linalg.inv(placement)

    def boxes_in(number: int) -> np.ndarray:
        first, stop = (bisect_left(tracks[:, Track.FRAME], own) for own in (number, number + 1))
        return tracks[first:stop, Track.BOX]

    def warp_into(number: int, image: np.ndarray) -> np.ndarray:
        if callable(warps):
            return warps(image, boxes_in(number))
        return placement @ _stored_warp(warps, number - background.first_frame, stride, phase) @ unplacement

    def drawn() -> Iterator[tuple[float, np.ndarray]]:
        recent: deque[np.ndarray] = deque(maxlen=max(trail, 1))
        previous, began = 0, 0.0
        for done, (number, time, image) in enumerate(background.frames, 1):
            began = time if done == 1 else began
            recent.extend([_STILL] * min(number - previous - 1, trail))  # for frames that were left out
            recent.append(warp_into(number, image))
            image, layout = blur_boxes(image, boxes_in(number)) if hide else image, Layout(*image.shape[:2])
            if counts:
                image = draw_regions(image, lines, zones, counts.captions(number - background.shift), layout)
            style: dict[str, Any] = {"class_names": names, "extras": riders, "layout": layout}
            yield time - began, draw_tracks(image, tracks, number, trail, warps=np.array(recent), **style)
            previous = number
            if progress:
                progress(done, background.length)

    write_timed_video(path, drawn(), background.rate)


def _stored_warp(warps: np.ndarray | None, row: int, stride: int, phase: int) -> np.ndarray:
    """A warp that spans a stride is shared out among its frames, as the boxes' motion is, or trails would zigzag."""
    if warps is None or not 0 <= row < len(warps):
        return _STILL
    last = row + (phase - row) % stride
    if stride - 1 <= last < len(warps) and (warps[last - stride + 1 : last] == _STILL).all() and warps[last, 2, 2]:
        return _STILL + (warps[last] / warps[last, 2, 2] - _STILL) / stride
    return warps[row]


def _placed(points: np.ndarray, placement: np.ndarray) -> np.ndarray:
    """Scale and shift `points` `[..., 2 or more]`, of which the first two columns are x and y."""
    return np.concatenate([points[..., :2] * placement.diagonal()[:2] + placement[:2, 2], points[..., 2:]], -1)


def _between_strides(
    tracks: np.ndarray, extras: dict[str, np.ndarray], rate: float
) -> tuple[np.ndarray, dict[str, np.ndarray], int]:
    """Sort by frame, and add rows for the frames that a stride left out, where boxes would flicker. Give it too."""
    widths = [Track.SOURCE, *(math.prod(own.shape[1:]) for own in extras.values())]
    tracks = np.hstack([own.reshape(-1, width) for own, width in zip((tracks, *extras.values()), widths, strict=True)])
    stride = int(np.gcd.reduce(np.diff(np.unique(tracks[:, Track.FRAME])).astype(np.int64), initial=0))
    if 1 < stride <= _LONGEST_PAUSE * rate:
        tracks = tracks[np.lexsort((tracks[:, Track.FRAME], tracks[:, Track.ID]))]
        change = np.diff(tracks, axis=0)
        change[:, Track.SCORE : Track.SOURCE] = 0
        joined = (change[:, 1] == 0) & (change[:, 0] == stride)
        starts, change = tracks[:-1][joined], change[joined]
        tracks = np.concatenate([tracks, *(starts + change * step / stride for step in range(1, stride))])
    else:
        stride = 1
    tracks, *parts = np.hsplit(tracks[np.argsort(tracks[:, Track.FRAME], kind="stable")], np.cumsum(widths)[:-1])
    shaped = {name: part.reshape(-1, *own.shape[1:]) for (name, own), part in zip(extras.items(), parts, strict=True)}
    return tracks, shaped, stride


def _footage(
    source: Source, tracks: np.ndarray, span: Span, skip_damaged: bool, hide: PeopleFinder | None
) -> _Background:
    """The source's frames. `tracks` are moved, in place, to their numbers and pixels."""
    video = source.footage
    assert video is not None
    footage = probe(video, skip_damaged)
    rate = source.frame_rate or footage.frame_rate or DEFAULT_FRAME_RATE
    tracks[:, Track.FRAME] += (shift := int(_counts_from_zero(source, tracks)))
    scaling = np.diag([*footage.size[::-1], 1]) if _is_relative(tracks[:, Track.BOX]) and len(tracks) else _STILL
    size, placement = _place_on_frames(tracks[:, Track.BOX], footage.size)
    # Where the end may be left out, tracks past it show nothing wrong.
    reach = 0 if skip_damaged or span.end is not None or source.recording else tracks[:, Track.FRAME].max(initial=0)

    def frames() -> Iterator[tuple[int, float, np.ndarray]]:
        last, last_time, cut = 0, 0.0, 0.0
        for frame in decode_frames(video, frame_rate=source.frame_rate, span=span, skip_damaged=skip_damaged):
            if source.recording and frame.number > last + 1:
                cut += max(frame.time - last_time - _HOLE, 0)
            image = blur_boxes(frame.image, hide(frame.number - shift, frame.image)) if hide else frame.image
            last, last_time = frame.number, frame.time
            yield last, frame.time - cut, fit_into(image, size)
        if not last:
            raise ValueError(f"{video} has no frame to draw on from {span.start:g} seconds")
        if reach > last:
            raise ValueError(f"the result reaches frame {reach:.0f}, but {video} ends at frame {last}")

    ends = [end for end in (footage.length, span.end and span.end * rate) if end]
    length = round(min(ends) - span.start * rate) if ends else None
    return _Background(frames(), rate, length, placement, placement @ scaling, shift=shift)


def _counts_from_zero(source: Source, tracks: np.ndarray) -> bool:
    """Results keep the frame numbers of their detection file."""
    if (tracks[:, Track.FRAME] == 0).any():
        return True
    return source.detections is not None and source.detections.exists() and StoredDetections(source).first_frame == 0


def _plain(source: Source, tracks: np.ndarray, span: Span) -> _Background:
    """Numbered backgrounds. Long stretches without tracks are cut, so the cost follows the rows."""
    reason = f"its video {source.missing_video} is gone" if source.missing_video else "it has no video or images"
    warnings.warn(
        f"{source.name}: there is no footage to draw on, since {reason}; the background is plain", stacklevel=3
    )
    times = read_times(source.times) if source.times else np.zeros(0)
    period = float(np.median(np.diff(times))) if len(times) > 1 else 0
    rate = source.frame_rate or (1 / period if period else DEFAULT_FRAME_RATE)
    size, placement = _place_on_background(tracks[:, Track.BOX])
    first_frame = 0 if (tracks[:, Track.FRAME] == 0).any() else 1

    def time_of(number: int) -> float:
        row = number - first_frame
        return times[row] - times[0] if 0 <= row < len(times) else row / rate

    busy = np.unique(np.append(tracks[:, Track.FRAME], [1, source.length or 1])).astype(np.int64).tolist()
    pause = max(round(_LONGEST_PAUSE * rate), 1)
    runs = [range(first, min(stop, first + pause)) for first, stop in zip(busy, [*busy[1:], busy[-1] + 1], strict=True)]

    def numbers() -> Iterator[int]:
        every = (number for run in runs for number in run)
        return (number for number in every if not span.is_ahead(time_of(number)) and not span.is_over(time_of(number)))

    def frames() -> Iterator[tuple[int, float, np.ndarray]]:
        time, background = 0.0, Image.new("RGB", size[::-1], _PLAIN_COLOUR)
        for number in numbers():
            canvas = background.copy()
            ImageDraw.Draw(canvas).text((10, 8), f"frame {number}", "silver", font(16))
            yield number, time, np.asarray(canvas)
            time += time_of(number + 1) - time_of(number) if number - first_frame + 1 < len(times) else 1 / rate

    if not (length := sum(1 for _ in numbers())):
        raise ValueError("there is no frame to draw between the start and the end")
    return _Background(frames(), rate, length, placement, placement, first_frame)


def _is_relative(boxes: np.ndarray) -> bool:
    """Whether they are in 0..1 of the image."""
    return bool(np.abs(boxes).max(initial=0) <= 2)


def _place_on_frames(boxes: np.ndarray, size: tuple[int, int]) -> tuple[tuple[int, int], np.ndarray]:
    """Move `boxes` `[rows, 4]`, in place, to the pixels of the rendering, and give its size and placement."""
    scale = min(1, *(most / side for most, side in zip(_MAX_SIDES, sorted(size), strict=True)))
    boxes *= np.array(size[::-1] * 2) * scale if _is_relative(boxes) else scale
    return (max(round(size[0] * scale), 1), max(round(size[1] * scale), 1)), np.diag([scale, scale, 1])


def _place_on_background(boxes: np.ndarray) -> tuple[tuple[int, int], np.ndarray]:
    """Likewise where there are no frames. The picture spans the boxes, but for a few that stray far."""
    if _is_relative(boxes):
        return _place_on_frames(boxes, _PLAIN_SIZE)[0], np.diag([*_PLAIN_SIZE[::-1], 1.0])
    low = np.minimum(np.quantile(boxes[:, :2], 0.01, axis=0), 0)
    extent = np.maximum(np.quantile(boxes[:, 2:], 0.99, axis=0) - low, 1) * 1.05
    scale = (_PLAIN_SIZE[::-1] / extent).min()
    boxes[:] = (boxes - np.tile(low, 2)) * scale
    width, height = np.maximum(extent * scale, 160).round().astype(int).tolist()
    return (height, width), np.array([[scale, 0, -scale * low[0]], [0, scale, -scale * low[1]], [0, 0, 1]])
