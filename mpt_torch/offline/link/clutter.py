"""Dropping the tracks that are nobody."""

import numpy as np

from mpt_torch.offline.link.paths import BOTTOM, TOP, WIDTH, Paths, X
from mpt_torch.offline.rows import FRAME, SCORE, new_track, run_lengths

_BRIEF = 1.5  # seconds, or a quarter of a short clip
_FAINT = 0.85  # times the mean score of the video's tracks
_TRAILING = 0.6  # likewise
_FLASH = 0.08  # seconds
_ROOTED = 0.08  # the deviation of a fixture's place, in its own size
_UNLIKE, _FAINTER = 1.8, 0.25  # under the mean score of the tracks that move: in deviations, and as a share of it


def without_clutter(rows: np.ndarray, stride: int, frame_rate: float) -> np.ndarray:
    """Drop the tracks that are both brief and faint for this video, and the very faint rows at which one is lost."""
    starts, lengths = run_lengths(new_track(rows))
    scores = rows[:, SCORE] / (rows[:, SCORE].mean() or 1)
    ends = rows[starts + lengths - 1, FRAME]
    span = ends.max() - rows[starts, FRAME].min()
    brief = lengths * stride < min(_BRIEF * frame_rate, span / 4)
    clutter = brief & (np.add.reduceat(scores, starts) < _FAINT * lengths)
    # After somebody has left, a tracker often goes on for a while over whatever is near.
    numbers = np.arange(len(rows))
    last = np.maximum.reduceat(np.where(scores >= _TRAILING, numbers, -1), starts)
    last = np.where((last < 0) | (ends == ends.max()), len(rows), last)
    return rows.compress(numbers <= np.repeat(np.where(clutter, -1, last), lengths), 0)


def without_flashes(rows: np.ndarray, stride: int, frame_rate: float) -> np.ndarray:
    """Drop the tracks that show only for moments, however sure their scores, but not at the ends of the video."""
    breaks = new_track(rows)
    starts, lengths = run_lengths(breaks)
    runs, spans = run_lengths(breaks | (np.diff(rows[:, FRAME]) > _FLASH * frame_rate + stride))
    longest = np.maximum.reduceat(spans, runs.searchsorted(starts))
    first, last = rows[starts, FRAME], rows[starts + lengths - 1, FRAME]
    flash = (longest * stride < _FLASH * frame_rate) & (lengths * stride < frame_rate / 2)
    return rows.compress(np.repeat(~(flash & (first > first.min()) & (last < last.max())), lengths), 0)


def without_fixtures(paths: Paths) -> np.ndarray:
    """Drop the tracks that never move and score far under those that move: a post, a tripod, a coat on a hook.

    The tracker takes each frame for new evidence, but the same picture again says nothing new.
    """
    rows, starts, lengths = paths.rows, paths.starts, paths.lengths
    centres = np.array([paths.steady[X], (paths.steady[TOP] + paths.steady[BOTTOM]) / 2])
    centres -= np.repeat(np.add.reduceat(centres, starts, 1) / lengths, lengths, 1)
    strays = np.add.reduceat((centres / [paths.places[WIDTH], paths.heights]) ** 2, starts, 1).max(0) / lengths
    still = strays < _ROOTED**2
    if still.all():
        return rows
    moving = rows[np.repeat(~still, lengths), SCORE]
    least = moving.mean() - max(_UNLIKE * moving.std(), _FAINTER * moving.mean())
    faint = np.add.reduceat(rows[:, SCORE], starts) < least * lengths
    return rows.compress(np.repeat(~(still & faint), lengths), 0)
