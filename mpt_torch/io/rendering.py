"""A video of a source with its tracks drawn in."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from mpt_torch.io.sources.discovery import Source
from mpt_torch.io.sources.file_kinds import is_render
from mpt_torch.io.tables.mot import read_times, survey_detections
from mpt_torch.io.video.decoding import decode_frames, probe
from mpt_torch.io.video.drawing import draw_tracks, font
from mpt_torch.io.video.encoding import write_timed_video
from mpt_torch.io.video.frames import DEFAULT_FRAME_RATE, Frame, fit_into

_TRAIL = 1.5  # seconds
_MAX_SIDES = (2304, 4096)  # shorter and longer: what browsers' H.264 decoders take
_PLAIN_SIZE = (720, 1280)  # the most, for a source without frames
_PLAIN_COLOUR = (38, 42, 48)
_LONGEST_PAUSE = 10.0  # seconds that an empty plain background is shown for


def render_source(
    source: Source,
    tracks: np.ndarray,
    path: Path,
    *,
    class_names: Mapping[int, str] | None = None,
    warps: np.ndarray | None = None,
    progress: Callable[[int, int | None], None] | None = None,
) -> None:
    """Write `path`, an MP4 of `source` with its tracks drawn in.

    Args:
        tracks: `[rows, 6 or more]` frame, id, x1, y1, x2, y2, score, class.
        class_names: shown in the labels.
        warps: `[frames, 3, 3]` the camera's motion, which trails follow. Row 0 leads into the first frame.
        progress: called after each frame with the frames so far, and their total if that is known.
    """
    if source.frames and source.frames.resolve() == path.resolve():
        raise ValueError(f"{path} is an input, and would be overwritten; choose another output folder")
    if path.is_file() and path.stat().st_size and not is_render(path):
        raise ValueError(f"{path} is not an earlier rendering, and would be overwritten; choose another output folder")
    tracks = tracks[np.isfinite(tracks[:, :6]).all(1), :8].astype(np.float64)
    if source.frames:
        footage = probe(source.frames)
        rate = source.frame_rate or footage.frame_rate or DEFAULT_FRAME_RATE
        tracks[:, 0] += _counts_from_zero(source, tracks)
        tracks = _between_strides(tracks, rate)
        size = _place_on_frames(tracks[:, :6], footage.size)
        frames = _covering(source, decode_frames(source.frames, frame_rate=source.frame_rate), tracks)
    else:
        times = read_times(source.times) if source.times else np.zeros(0)
        period = float(np.median(np.diff(times))) if len(times) > 1 else 0
        rate = source.frame_rate or (1 / period if period else DEFAULT_FRAME_RATE)
        tracks = _between_strides(tracks, rate)
        size = _place_on_background(tracks[:, :6])
        frames = _plain_frames(tracks, size, rate, source.length, times)
    trail = round(_TRAIL * rate)

    def drawn() -> Iterator[tuple[float, np.ndarray]]:
        for done, frame in enumerate(frames, 1):
            recent = None if warps is None else warps[max(frame.number - trail, 0) : frame.number]
            image = fit_into(frame.image, size)
            yield frame.time, draw_tracks(image, tracks, frame.number, trail, class_names=class_names, warps=recent)
            if progress:
                progress(done, source.length)

    write_timed_video(path, drawn(), rate)


def _counts_from_zero(source: Source, tracks: np.ndarray) -> bool:
    """Results keep the frame numbers of their detection file."""
    if (tracks[:, 0] == 0).any():
        return True
    return source.detections is not None and survey_detections(source.detections).first_frame == 0


def _between_strides(tracks: np.ndarray, rate: float) -> np.ndarray:
    """Sorted by frame, with rows for the frames that a stride left out, where boxes would otherwise flicker."""
    stride = int(np.gcd.reduce(np.diff(np.unique(tracks[:, 0])).astype(np.int64), initial=0))
    if 1 < stride <= _LONGEST_PAUSE * rate:
        tracks = tracks[np.lexsort((tracks[:, 0], tracks[:, 1]))]
        change = np.diff(tracks, axis=0)
        joined = (change[:, 1] == 0) & (change[:, 0] == stride)
        starts, change = tracks[:-1][joined], change[joined]
        change[:, 6:] = 0
        tracks = np.concatenate([tracks, *(starts + change * step / stride for step in range(1, stride))])
    return tracks[np.argsort(tracks[:, 0], kind="stable")]


def _is_relative(tracks: np.ndarray) -> bool:
    """Whether boxes are in 0..1 of the image."""
    return bool(np.abs(tracks[:, 2:]).max(initial=0) <= 2)


def _place_on_frames(tracks: np.ndarray, size: tuple[int, int]) -> tuple[int, int]:
    """Move the boxes, in place, to the pixels of the video, and give its size."""
    scale = min(1, *(most / side for most, side in zip(_MAX_SIDES, sorted(size), strict=True)))
    tracks[:, 2:] *= np.array(size[::-1] * 2) * scale if _is_relative(tracks) else scale
    return max(round(size[0] * scale), 1), max(round(size[1] * scale), 1)


def _place_on_background(tracks: np.ndarray) -> tuple[int, int]:
    """Likewise where there are no frames. The picture spans the boxes, but for a few that stray far."""
    if _is_relative(tracks):
        return _place_on_frames(tracks, _PLAIN_SIZE)
    low = np.minimum(np.quantile(tracks[:, 2:4], 0.01, axis=0), 0)
    extent = np.maximum(np.quantile(tracks[:, 4:6], 0.99, axis=0) - low, 1) * 1.05
    scale = (_PLAIN_SIZE[::-1] / extent).min()
    tracks[:, 2:] = (tracks[:, 2:] - np.tile(low, 2)) * scale
    width, height = np.maximum(extent * scale, 160).round().astype(int).tolist()
    return height, width


def _covering(source: Source, frames: Iterator[Frame], tracks: np.ndarray) -> Iterator[Frame]:
    """`frames`, then an error if the tracks go on past them."""
    last = 0
    for frame in frames:
        last = frame.number
        yield frame
    if len(tracks) and tracks[-1, 0] > last:
        raise ValueError(f"the result reaches frame {tracks[-1, 0]:.0f}, but {source.frames} ends at frame {last}")


def _plain_frames(
    tracks: np.ndarray, size: tuple[int, int], rate: float, length: int | None, times: np.ndarray
) -> Iterator[Frame]:
    """Numbered backgrounds. Long stretches without tracks are cut, so the cost follows the rows."""
    busy = np.unique(np.append(tracks[:, 0], [1, length or 1])).astype(np.int64).tolist()
    pause, time = max(round(_LONGEST_PAUSE * rate), 1), 0.0
    background = Image.new("RGB", size[::-1], _PLAIN_COLOUR)
    for first, following in zip(busy, [*busy[1:], busy[-1] + 1], strict=True):
        for number in range(first, min(following, first + pause)):
            canvas = background.copy()
            ImageDraw.Draw(canvas).text((10, 8), f"frame {number}", "silver", font(16))
            yield Frame(number, time, np.asarray(canvas))
            time += times[number] - times[number - 1] if 0 < number < len(times) else 1 / rate
