"""Dropping the brief tracks that are nobody."""

from functools import partial

import numpy as np

from mpt_torch.offline.link.features import Habits, track_features
from mpt_torch.offline.link.judge import Judge
from mpt_torch.offline.link.paths import Paths
from mpt_torch.offline.rows import LABEL, SCORE, run_lengths

_BRIEF = 1.5  # seconds of detections, or a quarter of a short clip. No longer track is dropped here.
_FLASH = 0.08  # seconds
_FAINT = 0.85  # times the mean score of the class
_TRAILING = 0.6  # likewise


def without_clutter(paths: Paths, habits: Habits, judge: Judge) -> np.ndarray:
    """The rows, less the brief tracks that the judge takes for false and the very faint rows at which one is lost."""
    rows, starts, numbers = paths.rows, paths.starts, np.arange(len(paths.rows))
    # After somebody has left, a tracker often goes on for a while over whatever is near.
    faint = rows[:, SCORE] < _TRAILING * habits.usual(rows[starts, LABEL])[0][paths.track]
    last = np.maximum.reduceat(np.where(faint, -1, numbers), starts)
    last = np.where((last < 0) | (paths.times[paths.lasts] == habits.span[1]), len(rows), last)
    brief = paths.lengths * paths.stride < min(_BRIEF * paths.frame_rate, (habits.span[1] - habits.span[0]) / 4)
    brief[paths.lengths.argmax()] = False
    if len(tracks := np.flatnonzero(brief)):
        prior = _prior(paths, habits)[tracks]
        features = partial(track_features, paths, habits, tracks, prior)
        last[tracks[judge.keeps(paths, tracks, prior, features) < 0]] = -1
    return rows.compress(numbers <= last[paths.track], 0)


def _prior(paths: Paths, habits: Habits) -> np.ndarray:
    """`[T]` log odds, against tracks that are faint for their class and those that show only in flashes."""
    usual = habits.usual(paths.rows[paths.starts, LABEL])[0]
    scores = np.add.reduceat(paths.rows[:, SCORE], paths.starts) / paths.lengths / usual
    runs, spans = run_lengths(paths.breaks | (np.diff(paths.frames) > _FLASH * paths.frame_rate + paths.stride))
    flash = np.maximum.reduceat(spans, runs.searchsorted(paths.starts)) * habits.step < _FLASH
    flash &= (paths.times[paths.starts] > habits.span[0]) & (paths.times[paths.lasts] < habits.span[1])
    return np.where(flash & (paths.lengths * habits.step < 0.5), -3, 12 * (scores - _FAINT)).clip(-3, 3)
