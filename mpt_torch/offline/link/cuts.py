"""Cutting the tracker's tracks into pieces that are each very likely of one object."""

import numpy as np

from mpt_torch.offline.link.features import OVERLAP, Habits
from mpt_torch.offline.link.overlaps import BoxIndex
from mpt_torch.offline.link.paths import Paths
from mpt_torch.offline.rows import ID

_NEAR = 0.3  # IoU
_JOLT = 4.0  # times the video's mean
REACH = 3.0  # seconds; across a longer gap a tracker joins only on evidence of its own, as for `return_window`


def cut(paths: Paths, habits: Habits, with_overlaps: bool) -> np.ndarray:
    """The rows with an id for each piece, and with the columns that `features.py` adds.

    Tracks are cut at gaps, at jumps, where their looks change, and where they move onto the place of one with a gap.
    """
    frames, boxes, index = paths.frames, paths.boxes, BoxIndex(paths.frames, paths.boxes)
    cuts = np.ones(len(frames) + 1, bool)  # before each row, and after the last
    cuts[1:-1] = paths.breaks | (np.diff(frames) > paths.stride)
    firsts, lasts = cuts[:-1].nonzero()[0], cuts[1:].nonzero()[0]
    if len(frames) > 3:
        # A jump bends a path one way in the row before it, and back in the row after.
        moves = np.diff(paths.steady)
        if not paths.evidence.is_even:
            moves /= np.where(paths.breaks, 1, np.diff(paths.times))
        jolts = np.abs(np.diff(moves)).sum(0) / paths.heights[1:-1]
        jolts *= ~(cuts[1:-2] | cuts[2:-1])
        cuts[2:-2] |= np.minimum(jolts[1:], jolts[:-1]) > _JOLT * jolts.mean() + 1e-6
    missed = np.concatenate([frames[lasts] + paths.stride, frames[firsts] - paths.stride])
    query, other, _ = index.overlaps(missed, boxes.take(np.append(lasts, firsts), 1), _NEAR)
    cuts[other + (query >= len(lasts))] = True
    if habits.appearance:
        cuts[habits.appearance.changes(paths)] = True
    ends = np.flatnonzero(cuts[:-1] | cuts[1:])
    cuts[1:-1] &= paths.breaks | (np.diff(paths.times) <= max(REACH * paths.frame_rate, 3 * paths.stride))

    rows = np.column_stack([paths.rows, paths.track, np.arange(len(frames)), np.zeros(len(frames))])
    rows[:, ID] = cuts[:-1].cumsum()
    if with_overlaps:
        query, other, overlap = index.overlaps(frames[ends], boxes.take(ends, 1), _NEAR / 2)
        np.maximum.at(rows[:, OVERLAP], ends[query], overlap * (other != ends[query]))
    return rows
