"""Joining pieces in two rounds: those of the tracker's tracks, and then whole tracks across longer gaps."""

from functools import partial

import numpy as np

from mpt_torch.offline.link.candidates import candidate_links
from mpt_torch.offline.link.cuts import REACH, cut
from mpt_torch.offline.link.features import Habits, link_features, tracker_joined
from mpt_torch.offline.link.judge import Judge
from mpt_torch.offline.link.matching import Links, joined, predecessors
from mpt_torch.offline.link.paths import Paths

HORIZON = 10.0  # seconds
_SECOND_ODDS = 2.0  # log odds from which whole tracks are joined
_CHUNK = 1 << 14  # links judged at once
_BRIEF = 0.6  # seconds


def relink(paths: Paths, habits: Habits, judge: Judge) -> Paths:
    """The tracker's `paths` cut and joined anew, with ids from 1 in the order in which they begin."""
    pieces = paths.of(cut(paths, habits, judge.network is not None))
    previous = _matched(pieces, paths, habits, judge, REACH, 0)
    tracks = paths.of(joined(pieces, _uncut(pieces, habits, previous)))
    previous = _matched(tracks, tracks, habits, judge, HORIZON, _SECOND_ODDS)
    return tracks if (previous == np.arange(len(previous))).all() else tracks.of(joined(tracks, previous))


def _matched(pieces: Paths, context: Paths, habits: Habits, judge: Judge, seconds: float, least: float) -> np.ndarray:
    """`[T]` the piece that each piece follows within so many `seconds` with the `least` log odds, or itself.

    Their motion is read along the tracks `context`, which have the same rows.
    """
    horizon = max(seconds * pieces.frame_rate, 3 * pieces.stride)
    earlier, later, gain = candidate_links(context, pieces.starts, pieces.lasts, horizon)
    last, first = pieces.lasts[earlier], pieces.starts[later]
    if habits.appearance:
        gain += habits.appearance.log_odds(pieces, last, first)
    for part in (slice(begin, begin + _CHUNK) for begin in range(0, len(gain), _CHUNK)):
        features = partial(link_features, pieces, habits, last[part], first[part], gain[part], context)
        gain[part] = judge.joins(pieces, earlier[part], later[part], gain[part], features) - least
    if habits.appearance:
        gain[gain > 0] *= ~habits.appearance.are_strangers(pieces, last[gain > 0], first[gain > 0])
    return predecessors(Links(earlier, later, gain), pieces.times[pieces.lasts], horizon)


def _uncut(pieces: Paths, habits: Habits, previous: np.ndarray) -> np.ndarray:
    """`previous` `[T]`, with each cut mended after which neither side found another partner, if it spans no real gap.

    A box that jumps while nobody else is near is one object that falls or is half hidden, unless its looks deny that.
    """
    numbers, last, first = np.arange(len(previous)), pieces.lasts[:-1], pieces.starts[1:]
    followed = np.bincount(previous[previous != numbers], minlength=len(numbers)) > 0
    brief = pieces.times[first] - pieces.times[last] <= _BRIEF * pieces.frame_rate
    brief |= pieces.frames[first] - pieces.frames[last] <= pieces.stride
    at = np.flatnonzero((previous[1:] == numbers[1:]) & ~followed[:-1] & tracker_joined(pieces, last, first) & brief)
    if habits.appearance:
        at = at[~habits.appearance.are_strangers(pieces, last[at], first[at])]
    previous[at + 1] = at
    return previous
