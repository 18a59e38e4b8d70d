"""Making one detection of each object from what several windows of a frame showed."""

from collections.abc import Sequence

import numpy as np

from mpt_torch.ops.boxes import array_intersection
from mpt_torch.tracking.columns import Detected
from mpt_torch.vision.extras import joined, moved
from mpt_torch.vision.observations import Observation
from mpt_torch.vision.windows import Window, inside

_SAME = 0.5  # IoU of two sightings of one object
_PART = 0.6  # of a cut box, that lies in the whole one
_WHOLE, _EARLIER, _CUT = range(3)  # the order in which boxes give way to each other


def _concatenated(parts: Sequence[Observation]) -> Observation:
    """Put the detections of several observations into one."""
    rows = np.concatenate([np.zeros((0, Detected.COLUMNS)), *(part.detections for part in parts)])
    return Observation(rows, joined([part.extras for part in parts], [len(part.detections) for part in parts]))


def _in_frame(seen: Observation, window: Window) -> Observation:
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
    parts = [_in_frame(seen, window) for seen, window in zip(found, windows, strict=True)]
    if len(parts) == 1 and not len(earlier.detections):
        return parts[0]
    whole = [inside(part.detections[:, Detected.BOX], at, frame) for part, at in zip(parts, windows, strict=True)]
    seen = _concatenated([*parts, earlier])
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
