"""Joining pieces in rounds: first the surest links, whose longer pieces then tell more of the rest."""

import numpy as np

from mpt_torch.offline.link.candidates import candidate_links
from mpt_torch.offline.link.cuts import DOUBT, TRACKER_ROW, pieces_of, tracker_joined
from mpt_torch.offline.link.ends import ends_of, link_features
from mpt_torch.offline.link.filling import HORIZON
from mpt_torch.offline.link.habits import Habits
from mpt_torch.offline.link.matching import Links, joined, predecessors
from mpt_torch.offline.link.network import Judge, chunks
from mpt_torch.offline.link.paths import Paths

# The longest gap of each round, in seconds and at the least in steps, and the log odds that a link needs.
_ROUNDS = [(1.5, 4, 2.5), (3, 6, 1.0), (3, 6, -0.5), (HORIZON, 8, 1.0)]
_BRIEF = 0.6  # seconds


def relink(paths: Paths, habits: Habits, judge: Judge) -> Paths:
    """The tracker's `paths` cut and joined anew, with ids from 1 in the order in which they begin."""
    pieces = paths.of(pieces_of(paths, habits))
    for number, (seconds, steps, least) in enumerate(_ROUNDS, 1):
        previous = _matched(pieces, habits, judge, max(seconds * paths.frame_rate, steps * paths.stride), least)
        pieces = paths.of(joined(pieces, _uncut(pieces, habits, previous) if number == len(_ROUNDS) else previous))
    return pieces


def _matched(pieces: Paths, habits: Habits, judge: Judge, horizon: float, least: float) -> np.ndarray:
    """`[T]` the piece that each piece follows within `horizon` frames with the `least` log odds, or itself."""
    ends, starts = (
        ends_of(pieces, habits, rows[np.argsort(pieces.times[rows], kind="stable")], direction)
        for rows, direction in ((pieces.lasts, -1), (pieces.starts, 1))
    )
    end, start = candidate_links(pieces, ends, starts, horizon)
    last, first = ends.rows[end], starts.rows[start]
    earlier, later, odds = pieces.track[last], pieces.track[first], np.zeros(len(end))
    for part in chunks(len(end)):
        features = link_features(pieces, habits, ends.take(end[part]), starts.take(start[part]), horizon)
        odds[part] = judge.joins(pieces, earlier[part], later[part], features)
    gain = (odds > least) * (odds + 2)
    if habits.appearance:
        gain[gain > 0] *= ~habits.appearance.are_strangers(pieces, last[gain > 0], first[gain > 0])
    previous = predecessors(Links(earlier, later, gain), pieces.times[pieces.lasts], horizon)
    made = previous[later] == earlier
    pieces.rows[first[made], DOUBT] = 1 / (1 + np.exp(odds[made].clip(max=30)))
    return previous


def _uncut(pieces: Paths, habits: Habits, previous: np.ndarray) -> np.ndarray:
    """`previous` `[T]`, with each cut mended after which neither side found another partner, if it spans no real gap.

    A box that jumps while nobody else is near is one object that falls or is half hidden, unless its looks deny that.
    """
    numbers = np.arange(len(previous))
    ends, starts = np.setdiff1d(numbers, previous[previous != numbers]), numbers[previous == numbers]
    wanted, offered = pieces.rows[pieces.lasts[ends], TRACKER_ROW] + 1, pieces.rows[pieces.starts[starts], TRACKER_ROW]
    _, end, start = np.intersect1d(wanted, offered, return_indices=True)
    ends, starts = ends[end], starts[start]
    last, first = pieces.lasts[ends], pieces.starts[starts]
    brief = pieces.times[first] - pieces.times[last] <= _BRIEF * pieces.frame_rate
    brief |= pieces.frames[first] - pieces.frames[last] <= pieces.stride
    mended = brief & tracker_joined(pieces, last, first)
    if habits.appearance:
        mended[mended] = ~habits.appearance.are_strangers(pieces, last[mended], first[mended])
    previous[starts[mended]] = ends[mended]
    return previous
