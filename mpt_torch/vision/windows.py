"""Cutting the parts of a frame that matter into a detector's inputs."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_GRID = 32  # a network pads its input to a multiple of this
_LEAST_SIDE = 96  # pixels of an input; a detector needs some surroundings
_CALL = 0.1  # what a call costs beside its pixels, in trained areas
_OVERLAP = 0.2  # of a tile with the next
_EDGE = 3  # pixels of an input; a box that is so near to a window's edge may go on beyond it

Box = tuple[float, float, float, float]


class Window(NamedTuple):
    """A part of a frame, in its pixels, and how many of the detector's pixels each of those becomes."""

    left: int
    top: int
    right: int
    bottom: int
    scale: float


class Lens(NamedTuple):
    """What a detector can be shown. Costs are in inputs of its `size`.

    Attributes:
        size: the height and width that it was trained at, or that it fits every image into.
        free: it takes inputs of any size, at a cost that follows their pixels.
        crops: it may be shown parts of frames.
        opaque: it is a user's function, which need not go by the pixels that it is given.
    """

    size: tuple[int, int]
    free: bool = False
    crops: bool = True
    opaque: bool = False

    def whole(self, frame: tuple[int, int], pixels: float) -> Window:
        """Give the window of a whole `frame` of that height and width, which if it is `free` costs about `pixels`."""
        (height, width), longer = frame, max(frame)
        if not self.free:
            return Window(0, 0, width, height, min(self.size[0] / height, self.size[1] / width))
        scale = math.sqrt(pixels * math.prod(self.size) / (height * width))
        return Window(0, 0, width, height, min(max(round(longer * scale / _GRID), 1), 128) * _GRID / longer)

    def cost(self, windows: Sequence[Window]) -> float:
        """Add up what the detector spends on `windows`."""
        if not self.free:
            return len(windows)
        areas = (
            _padded((right - left) * at) * _padded((bottom - top) * at) for left, top, right, bottom, at in windows
        )
        return sum(areas) / math.prod(self.size) + _CALL * max(len(windows) - 1, 0)

    def cover(self, region: "Region | None", frame: tuple[int, int], scale: float) -> list[Window]:
        """Find cheap windows at `scale` that hold all of `region`."""
        if region is None:
            return []
        x1, y1, x2, y2 = region.box
        rows, columns = self._spans(y1, y2, frame[0], scale, 0), self._spans(x1, x2, frame[1], scale, 1)
        together = [Window(left, top, right, bottom, scale) for top, bottom in rows for left, right in columns]
        apart = [window for part in region.parts for window in self.cover(part, frame, scale)]
        return apart if apart and self.cost(apart) < self.cost(together) else together

    def _spans(self, low: float, high: float, side: int, scale: float, axis: int) -> list[tuple[int, int]]:
        """Lay windows along one axis of a frame, from `low` to `high`. What would be padding shows more instead."""
        wanted = max(_padded((high - low) * scale), _LEAST_SIDE) if self.free else self.size[axis]
        length = min(max(int(wanted / scale + 1e-6), 1), side)
        if self.free or high - low <= length:
            start = min(max(round((low + high - length) / 2), 0), side - length)
            return [(start, start + length)]
        count = math.ceil((high - low - length) / (length * (1 - _OVERLAP))) + 1
        return [(int(start), int(start) + length) for start in np.linspace(low, high - length, count)]


def _padded(pixels: float) -> int:
    return math.ceil(pixels / _GRID - 1e-3) * _GRID


class Region(NamedTuple):
    """A box of a frame, and the two or more `parts` into which empty bands divide what it holds."""

    box: Box
    parts: list["Region"]


def region_of(
    cells: np.ndarray, frame: tuple[int, int], row: int = 0, column: int = 0, *, cell: Box | None = None
) -> Region | None:
    """Outline the marked `cells` `[rows, columns]` of a grid over a `frame`; None if there are none."""
    cell = cell or (frame[1] / cells.shape[1], frame[0] / cells.shape[0]) * 2
    rows, columns = np.flatnonzero(cells.any(1)), np.flatnonzero(cells.any(0))
    if not len(rows):
        return None
    edges = np.array([column + columns[0], row + rows[0], column + columns[-1] + 1, row + rows[-1] + 1]) * cell
    halves: list[Region | None] = []
    if (gaps := np.diff(columns)).max(initial=0) > 1:
        cut = columns[gaps.argmax() + 1]
        halves = [region_of(cells[:, :cut], frame, row, column, cell=cell)]
        halves.append(region_of(cells[:, cut:], frame, row, column + cut, cell=cell))
    elif (gaps := np.diff(rows)).max(initial=0) > 1:
        cut = rows[gaps.argmax() + 1]
        halves = [region_of(cells[:cut], frame, row, column, cell=cell)]
        halves.append(region_of(cells[cut:], frame, row + cut, column, cell=cell))
    x1, y1, x2, y2 = np.minimum(edges, frame[::-1] * 2).tolist()
    return Region((x1, y1, x2, y2), [half for half in halves if half])


def inside(boxes: np.ndarray, window: Window, frame: tuple[int, int]) -> np.ndarray:
    """Mark `[M]` the `boxes` `[M, 4]` that keep clear of those edges of `window` which are not the frame's."""
    margin, edges = _EDGE / window.scale, np.array(window[:4], float)
    low = np.where(edges[:2] > 0, edges[:2] + margin, -np.inf)
    high = np.where(edges[2:] < frame[::-1], edges[2:] - margin, np.inf)
    return np.logical_not(((boxes[:, :2] < low) | (boxes[:, 2:] > high)).any(1))
