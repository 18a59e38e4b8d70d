"""Dropping the tracks that are nobody."""

import numpy as np

from mpt_torch.offline.rows import FRAME, LABEL, SCORE, new_track, run_lengths

_BRIEF = 1.5  # seconds, or a quarter of a short clip
_FAINT = 0.85  # times the mean score of the video's tracks of that class
_TRAILING = 0.6  # likewise
_FLASH = 0.08  # seconds


def without_clutter(rows: np.ndarray, stride: int, frame_rate: float) -> np.ndarray:
    """Drop the tracks that are both brief and faint for this video, and the very faint rows at which one is lost."""
    starts, lengths = run_lengths(new_track(rows))
    totals, label = np.add.reduceat(rows[:, SCORE], starts), np.unique(rows[starts, LABEL], return_inverse=True)[1]
    usual = np.bincount(label, totals) / np.bincount(label, lengths)
    scores = rows[:, SCORE] / np.repeat(usual[label].clip(1e-6), lengths)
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
