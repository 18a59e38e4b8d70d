"""A site's own tracks, drawn from above."""

from collections.abc import Iterable, Iterator, Mapping
from datetime import timedelta, tzinfo
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from mpt_torch.io.video.drawing import colour_of, font
from mpt_torch.sites.clocks import local_time
from mpt_torch.sites.ground import Ground
from mpt_torch.sites.site_tracks import SiteTracks

PLAN_VIDEO = "site/plan.mp4"  # within a folder of results
Cameras = Mapping[str, tuple[np.ndarray, tuple[int, int] | None]]  # each one's homography, and height and width
_RATE = 10  # frames a second
_TRAIL = 5.0  # seconds
_HOLD = 2.0  # seconds; an object that is missing for longer leaves the plan, and a longer lull is skipped
_UNIX = 1e9  # later times are dates
_PAPER, _GRID, _INK = (24, 27, 33), (48, 52, 60), (215, 218, 224)
_TINTS = ((110, 168, 254), (255, 176, 92), (121, 214, 150), (224, 134, 224), (240, 226, 110), (110, 220, 226))


class Plan:
    """A picture of the ground that `tracks` use, with a grid and what each camera sees, `width` by `height` pixels."""

    def __init__(
        self, tracks: SiteTracks, cameras: Cameras, width: int = 960, height: int = 720, zone: tzinfo | None = None
    ) -> None:
        self._tracks, self._zone, self._text = tracks, zone, max(height // 45, 12)
        low, high = np.quantile(tracks.places if len(tracks.ids) else [[0, 0], [10, 10]], [0.002, 0.998], 0)
        scale = 0.8 * min([width, height] / np.maximum(high - low, 1e-3 * (high - low).max() or 1))
        grounds = {name: (Ground.of_homography(matrix).homography, size) for name, (matrix, size) in cameras.items()}
        is_down = y_points_down(homography for homography, _ in grounds.values())
        self._scale = np.array([scale, scale if is_down else -scale])
        self._origin = np.array([width, height]) / 2 - self._scale * (low + high) / 2
        self._ground = Image.new("RGB", (width, height), _PAPER)
        corners = (np.array([[0, 0], [width, 0], [width, height], [0, height]]) - self._origin) / self._scale
        self._draw_grid(corners.min(0), corners.max(0))
        pen = ImageDraw.Draw(self._ground, "RGBA")
        for number, (name, (homography, size)) in enumerate(grounds.items()):
            if size and len(outline := self._pixels(field_of_view(homography, size, corners))) > 2:
                tint = _TINTS[number % len(_TINTS)]
                pen.polygon(outline.ravel().tolist(), (*tint, 14), (*tint, 150))
                pen.text((width - 10, 8 + 1.3 * self._text * number), name, tint, font(self._text), "ra")

    def _pixels(self, places: np.ndarray) -> np.ndarray:
        return (places * self._scale + self._origin).clip(-1e4, 1e4)

    def _draw_grid(self, low: np.ndarray, high: np.ndarray) -> None:
        pen, (width, height) = ImageDraw.Draw(self._ground), self._ground.size
        least = 4 * self._text / self._scale[0]
        step = next(step for step in 10 ** np.floor(np.log10(least)) * np.array([1, 2, 5, 10]) if step >= least)
        for axis in (0, 1):
            for number in range(int(np.ceil(low[axis] / step)), int(np.floor(high[axis] / step)) + 1):
                at = number * step * self._scale[axis] + self._origin[axis]
                pen.line((0, at, width, at) if axis else (at, 0, at, height), _GRID)
        bar = (10, height - 10, 10 + step * self._scale[0], height - 10)
        pen.line(bar, _INK, 2)
        pen.text((10, height - 14), f"{step:g} m", _INK, font(self._text), "ld")

    def draw(self, time: float) -> np.ndarray:
        """`[H, W, 3]` uint8 RGB: everybody's place at `time`, with their id and trail."""
        recent = self._tracks.take(slice(*self._tracks.times.searchsorted([time - _TRAIL, time + _HOLD])))
        image = self._ground.copy()
        pen, radius, marks = ImageDraw.Draw(image), 0.4 * self._text, []
        for track_id in np.unique(recent.ids).tolist():
            times, points = recent.times[recent.ids == track_id], self._pixels(recent.places[recent.ids == track_id])
            past = times.searchsorted(time + 1e-3)
            if past and times[-1] > time - 1 / _RATE and times[min(past, len(times) - 1)] - times[past - 1] <= _HOLD:
                x, y = (float(np.interp(time, times, axis)) for axis in points.T)
                pen.line([*points[:past].ravel().tolist(), x, y], colour_of(track_id), 2, "curve")
                marks.append((track_id, x, y))
        for track_id, x, y in marks:
            pen.circle((x, y), radius, colour_of(track_id), _PAPER)
            pen.text(
                (x + 1.5 * radius, y),
                str(track_id),
                "white",
                font(self._text),
                "lm",
                stroke_width=2,
                stroke_fill=_PAPER,
            )
        clock = f"{local_time(time, self._zone):%Y-%m-%d %H:%M:%S}" if time > _UNIX else timedelta(seconds=int(time))
        pen.text((10, 8), f"{clock}   {len(marks)} in view", _INK, font(self._text))
        return np.asarray(image)


def y_points_down(homographies: Iterable[np.ndarray]) -> bool:
    """Tell which way a plan's y axis keeps it from being a mirror image of what most of the cameras see."""
    return bool(sum(np.sign(np.linalg.det(homography)) for homography in homographies) > 0)


def field_of_view(homography: np.ndarray, size: tuple[int, int], outline: np.ndarray) -> np.ndarray:
    """Cut the convex `outline` `[N, 2]` on the ground down to what a camera with frames of `size` sees: `[M, 2]`."""
    x, y, w = np.linalg.inv(homography)
    for side in (x, y, size[1] * w - x, size[0] * w - y):
        margins, cut = outline @ side[:2] + side[2], []
        for corner, margin, last, before in zip(
            outline, margins, np.roll(outline, 1, 0), np.roll(margins, 1), strict=True
        ):
            if (margin < 0) != (before < 0):
                cut.append(last + (corner - last) * before / (before - margin))
            if margin >= 0:
                cut.append(corner)
        outline = np.reshape(cut, (-1, 2))
    return outline


def render_plan(target: Path, tracks: SiteTracks, cameras: Cameras, zone: tzinfo | None = None) -> None:
    """Write a video of the plan. It leaves out the times at which nobody is in view, and shows dates in `zone`."""
    from mpt_torch.io.video.encoding import write_timed_video

    plan = Plan(tracks, cameras, zone=zone)
    write_timed_video(target, ((index / _RATE, plan.draw(time)) for index, time in enumerate(_moments(tracks))), _RATE)


def _moments(tracks: SiteTracks) -> Iterator[float]:
    times = np.unique(tracks.times) if len(tracks.times) else np.zeros(1)
    for stretch in np.split(times, np.flatnonzero(np.diff(times) > _HOLD) + 1):
        yield from (stretch[0] + np.arange(int((stretch[-1] - stretch[0]) * _RATE) + 1) / _RATE).tolist()
