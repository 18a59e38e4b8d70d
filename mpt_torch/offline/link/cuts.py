"""Cutting the tracker's tracks wherever their id is in doubt. The networks decide which cuts stay."""

import numpy as np

from mpt_torch.offline.link.habits import Habits
from mpt_torch.offline.link.paths import Paths
from mpt_torch.offline.rows import ID
from mpt_torch.tracking.columns import Track

# Columns that `link` adds to its rows: the tracker's id and the row's place among the tracker's, which is -1
# for a box that was added; the row's moment in `Habits`; at the end of a piece, the highest IoU with another box; and
# at its start, the chance that it was joined wrongly.
TRACKER_ID, TRACKER_ROW, MOMENT, OVERLAP, DOUBT = range(Track.COLUMNS, Track.COLUMNS + 5)

_NEAR = 0.3  # IoU
_JOLT = 5.0  # times the video's mean
_BLINK = 0.1  # seconds; a tracker seldom errs across so brief a gap
_REACH = 3.0  # seconds; across a longer gap a tracker joins only on evidence of its own, as for `return_window`


def pieces_of(paths: Paths, habits: Habits) -> np.ndarray:
    """The rows with an id for each piece, and with the added columns."""
    cuts, rows = _cuts(paths, habits), np.zeros((len(paths.rows), DOUBT + 1))
    rows[:, : Track.COLUMNS], rows[:, MOMENT] = paths.rows, habits.moments(paths.frames)
    rows[:, ID], rows[:, TRACKER_ID], rows[:, TRACKER_ROW] = cuts[:-1].cumsum(), paths.track, np.arange(len(rows))
    ends = np.flatnonzero(cuts[:-1] | cuts[1:])
    query, other, overlap = habits.index.overlaps(paths.frames[ends], paths.boxes.take(ends, 1), _NEAR)
    np.maximum.at(rows[:, OVERLAP], ends[query], overlap * (other != ends[query]))
    return rows


def tracker_joined(paths: Paths, last: np.ndarray, first: np.ndarray) -> np.ndarray:
    """`[P]` whether the tracker went straight from each row `last` to the row `first`."""
    ids, numbers = paths.rows[:, TRACKER_ID], paths.rows[:, TRACKER_ROW]
    return (ids[last] == ids[first]) & (numbers[last] + 1 == numbers[first])


def _cuts(paths: Paths, habits: Habits) -> np.ndarray:
    """`[R + 1]` whether to cut before each row, and after the last.

    Tracks are cut at gaps, at jumps, where their looks change, and where they move onto the place of one with a gap.
    """
    frames = paths.frames
    cuts = np.ones(len(frames) + 1, bool)
    cuts[1:-1] = paths.breaks | (np.diff(frames) > paths.stride + _BLINK * paths.frame_rate)
    firsts, lasts = cuts[:-1].nonzero()[0], cuts[1:].nonzero()[0]
    if len(frames) > 3:
        # A jump bends a path one way in the row before it, and back in the row after.
        moves = np.diff(paths.steady) / np.where(paths.breaks, 1, np.diff(paths.times))
        jolts = np.abs(np.diff(moves)).sum(0) / paths.sizes[1:-1]
        jolts *= ~(cuts[1:-2] | cuts[2:-1])
        cuts[2:-2] |= np.minimum(jolts[1:], jolts[:-1]) > _JOLT * jolts.mean() + 1e-6
    missed = np.concatenate([frames[lasts] + paths.stride, frames[firsts] - paths.stride])
    query, other, _ = habits.index.overlaps(missed, paths.boxes.take(np.append(lasts, firsts), 1), _NEAR)
    cuts[other + (query >= len(lasts))] = True
    if habits.appearance:
        cuts[habits.appearance.changes(paths)] = True
    cuts[1:-1] &= paths.breaks | (np.diff(paths.times) <= max(_REACH * paths.frame_rate, 3 * paths.stride))
    return cuts
