"""Cutting tracks that swapped their objects as they met, and joining them crosswise."""

import numpy as np

from mpt_torch.offline.link.cuts import TRACKER_ROW
from mpt_torch.offline.link.encounters import encounters_of, meetings, sides_of
from mpt_torch.offline.link.filling import bridged
from mpt_torch.offline.link.habits import Habits
from mpt_torch.offline.link.matching import joined
from mpt_torch.offline.link.network import Judge, chunks
from mpt_torch.offline.link.paths import Paths
from mpt_torch.offline.rows import ID

_SURE = 0.3  # log odds
_ONE_SWAP = 1.0  # seconds on each side of a swap in which its tracks take part in no other


def untangled(paths: Paths, habits: Habits, judge: Judge) -> Paths:
    """The `paths`, with the swaps that the `judge` finds undone."""
    whole = paths.of(bridged(paths))
    if not (lasts := _swaps(whole, habits, judge)).size:
        return paths
    cuts = np.append(True, whole.breaks)
    cuts[lasts + 1] = True
    rows = whole.rows.copy()
    rows[:, ID] = cuts.cumsum()
    pieces = paths.of(rows)
    previous = np.arange(len(pieces.starts))
    previous[pieces.track[lasts + 1]] = pieces.track[lasts[::-1]]
    rows = joined(pieces, previous)
    return paths.of(rows.compress(rows[:, TRACKER_ROW] >= 0, 0))


def _swaps(paths: Paths, habits: Habits, judge: Judge) -> np.ndarray:
    """`[2, S]` the pairs of rows after which each track goes on with the other's object."""
    pairs, overlap = meetings(paths, habits)
    odds = np.zeros(len(overlap))
    for part in chunks(len(odds)):
        odds[part] = judge.swaps(paths, pairs[:, part], encounters_of(paths, habits, pairs[:, part], overlap[part]))
    pairs = pairs[:, np.argsort(-odds, kind="stable")[: np.count_nonzero(odds > _SURE)]]
    if habits.appearance:
        before, after = sides_of(paths, habits, pairs)
        unlike = habits.appearance.are_strangers(paths, before.ravel(), after[::-1].ravel())
        pairs = pairs[:, ~unlike.reshape(2, -1).any(0)]
    reach = habits.steps(_ONE_SWAP)
    is_settled, is_made = np.zeros(len(paths.rows), bool), np.zeros(pairs.shape[1], bool)
    for number, pair in enumerate(pairs.T):
        if not is_settled[pair].any():
            is_made[number] = is_settled[paths.along(pair, np.arange(-reach, reach + 1)[:, None])[0]] = True
    return pairs[:, is_made]
