"""Cutting the parts of a frame that matter into a detector's inputs, and joining what those show."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpt_torch.ops.boxes import array_intersection
from mpt_torch.tracking.columns import Detected
from mpt_torch.vision.extras import joined, moved
from mpt_torch.vision.observations import Observation

_GRID = 32  # a network pads its input to a multiple of this
_LEAST_SIDE = 96  # pixels of an input; a detector needs some surroundings
_CALL = 0.1  # what a call costs beside its pixels, in trained areas
_OVERLAP = 0.2  # of a tile with the next
_EDGE = 3  # pixels of an input; a box that is so near to a window's edge may go on beyond it
_SAME = 0.5  # IoU of two sightings of one object
_PART = 0.6  # of a cut box, that lies in the whole one
_WHOLE, _EARLIER, _CUT = range(3)  # the order in which boxes give way to each other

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
    return ~((boxes[:, :2] < low) | (boxes[:, 2:] > high)).any(1)


def concatenated(parts: Sequence[Observation]) -> Observation:
    """Put the detections of several observations into one."""
    rows = np.concatenate([np.zeros((0, Detected.COLUMNS)), *(part.detections for part in parts)])
    return Observation(rows, joined([part.extras for part in parts], [len(part.detections) for part in parts]))


def in_frame(seen: Observation, window: Window) -> Observation:
    """Take what a window showed from its own pixels to the frame's."""
    if not window.left and not window.top:
        return seen
    rows = seen.detections + np.array([window.left, window.top, window.left, window.top, 0, 0])
    return Observation(rows, moved(seen.extras, window.left, window.top))


@np.errstate(invalid="ignore")  # a user's detector may give inf, which the tracker counts and ignores
def merge(
    found: Sequence[Observation], windows: Sequence[Window], frame: tuple[int, int], earlier: Observation
) -> Observation:
    """Make one detection of each object from what the `windows` showed, and from `earlier` ones that may still hold.

    Sightings in several windows are averaged. A box that a window's edge cuts gives way to any that is whole, and an
    earlier one to any new one that is whole.
    """
    parts = [in_frame(seen, window) for seen, window in zip(found, windows, strict=True)]
    if len(parts) == 1 and not len(earlier.detections):
        return parts[0]
    whole = [inside(part.detections[:, Detected.BOX], at, frame) for part, at in zip(parts, windows, strict=True)]
    seen = concatenated([*parts, earlier])
    source = np.repeat(np.arange(len(parts) + 1), [len(part.detections) for part in (*parts, earlier)])
    rank = np.concatenate([*(np.where(own, _WHOLE, _CUT) for own in whole), np.full(len(earlier.detections), _EARLIER)])
    order = np.lexsort((-seen.detections[:, Detected.SCORE], rank))
    seen, source, rank = seen[order], source[order], rank[order]
    rows, boxes = seen.detections, seen.detections[:, Detected.BOX].copy()
    shared = array_intersection(boxes.T[:, :, None], boxes.T[:, None])
    areas = (boxes[:, 2] - boxes[:, 0]) * (boxes[:, 3] - boxes[:, 1])
    rivals = (source[:, None] != source) & (rows[:, None, Detected.LABEL] == rows[:, Detected.LABEL])
    same = rivals & (shared > _SAME * (areas[:, None] + areas - shared))
    displaces = same | (rivals & (rank == _CUT) & (shared > _PART * areas))
    winner = np.arange(len(rows))
    for best in np.flatnonzero(np.triu(displaces).any(1)).tolist():
        if winner[best] == best:
            later = np.flatnonzero(displaces[best, best:]) + best
            winner[later[winner[later] == later]] = best
    own = np.arange(len(rows))
    sightings = np.flatnonzero((winner != own) & same[winner, own] & (rank == _WHOLE))
    weights, into = rows[:, Detected.SCORE] ** 2 + 1e-9, winner[sightings]
    shifts = np.zeros_like(boxes)
    np.add.at(shifts, into, (boxes[sightings] - boxes[into]) * weights[sightings, None])
    rows[:, Detected.BOX] += shifts / (weights + np.bincount(into, weights[sightings], len(rows)))[:, None]
    return seen[winner == own]
