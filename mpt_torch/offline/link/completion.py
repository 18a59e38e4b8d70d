"""Finishing whole tracks: smoothing them, filling their gaps, and dropping the boxes that are on nobody."""

import numpy as np

from mpt_torch.offline.link.cuts import TRACKER_ROW
from mpt_torch.offline.link.filling import bridged, filled_straight
from mpt_torch.offline.link.habits import Habits
from mpt_torch.offline.link.network import Judge
from mpt_torch.offline.link.paths import WIDTH, Paths
from mpt_torch.offline.link.standing import stood_through
from mpt_torch.offline.link.surroundings import surroundings_of
from mpt_torch.offline.rows import BOX, ID, SOURCE, new_track, run_lengths
from mpt_torch.tracking.columns import Track

# The expected IoU with its object from which a box is worth having. By HOTA's sums it is DetA / (1 + DetA).
_WORTH = 0.4
_WORTH_A_TRACK = 0.5  # more, since a brief track also costs an id
_BRIEF = 1.5  # seconds of detections, or a quarter of a short clip. No longer track is dropped here.
_FLASH, _FLASHES = 0.08, 0.5  # seconds: the longest flash, and the most that a flickering false box lasts in all


def complete(paths: Paths, habits: Habits, judge: Judge) -> np.ndarray:
    """The finished rows `[R, 9]` by track, with ids from 1."""
    whole = paths.of(rows := bridged(paths))
    new = np.flatnonzero(is_filled := (rows[:, TRACKER_ROW] < 0) & (rows[:, SOURCE] < 0))
    shifts, fit = judge.boxes(whole, habits, is_filled, surroundings_of(whole, habits, is_filled))

    kept = _real(whole, habits, is_filled, fit)
    if len(new):
        firsts, lengths = run_lengths(np.diff(new) > 1)
        kept[new] &= np.repeat(np.add.reduceat(fit[new], firsts) > _WORTH * lengths, lengths)
    centres = whole.centres(slice(None)) + shifts[:2]
    halves = np.array([whole.places[WIDTH], whole.heights]) * np.exp(shifts[2:].clip(-1, 1)) / 2
    rows[:, BOX] = np.concatenate([centres - halves, centres + halves]).T
    rows = rows[:, : Track.COLUMNS].compress(kept, 0)
    rows[:, ID] = np.append(1, 1 + new_track(rows).cumsum())

    paths = paths.of(rows)
    gaps = np.diff(paths.frames) * ~paths.breaks
    wanted, at = (gaps > 1) & (gaps <= paths.stride), np.flatnonzero(gaps > paths.stride)
    wanted[at] = stood_through(paths, at)
    return filled_straight(paths, wanted)[0] if wanted.any() else rows


def _real(paths: Paths, habits: Habits, is_filled: np.ndarray, fit: np.ndarray) -> np.ndarray:
    """`[R]` false for the brief tracks, and the extensions of tracks, whose `fit` `[R]` to an object is too poor."""
    starts, track, numbers = paths.starts, paths.track, np.arange(len(fit))
    is_tracked = paths.rows[:, TRACKER_ROW] >= 0
    count = np.add.reduceat(is_tracked, starts, dtype=np.int64)
    before = is_tracked.cumsum() - is_tracked
    before -= before[starts][track]
    # A gap that is not worth filling costs nothing, since it stays empty.
    worth = np.where(is_filled, (fit - _WORTH).clip(0), fit - _WORTH)
    sums, kept = worth.cumsum(), np.ones(len(fit), bool)
    for lost, cut_off, side in ((before, sums - worth, 1), (count[track] - before - is_tracked, -sums, -1)):
        cut_off = np.where(is_filled | (lost > 0), np.inf, cut_off)
        best = np.where(cut_off == np.minimum.reduceat(cut_off, starts)[track], numbers, -1)
        kept &= side * (numbers - np.maximum.reduceat(best, starts)[track]) >= 0
    is_brief = count * paths.stride < min(_BRIEF * paths.frame_rate, (habits.span[1] - habits.span[0]) / 4)
    is_brief[count.argmax()] = False
    is_poor = np.add.reduceat((fit - _WORTH_A_TRACK) * (kept & ~is_filled), starts) < 0
    return kept & ~(is_brief & (is_poor | _only_flashes(paths, habits, is_tracked)))[track]


def _only_flashes(paths: Paths, habits: Habits, is_tracked: np.ndarray) -> np.ndarray:
    """`[T]` whether a track is only a few flashes, which may lie on a line by chance."""
    at = np.flatnonzero(is_tracked)
    gaps = np.diff(paths.frames[at]) > _FLASH * paths.frame_rate + paths.stride
    runs, lengths = run_lengths(gaps | (np.diff(paths.track[at]) > 0))
    firsts = paths.track[at[runs]].searchsorted(np.arange(len(paths.starts)))
    longest, total = np.maximum.reduceat(lengths, firsts), np.add.reduceat(lengths, firsts)
    return (longest * habits.step < _FLASH) & (longest < total) & (total * habits.step < _FLASHES)
