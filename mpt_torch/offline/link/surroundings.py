"""What the network is told of each box of a whole track. A mirrored video gives the same."""

from typing import NamedTuple

import numpy as np

from mpt_torch.offline.link.cuts import DOUBT, TRACKER_ROW
from mpt_torch.offline.link.habits import Habits
from mpt_torch.offline.link.paths import WIDTH, Paths
from mpt_torch.offline.rows import LABEL, SCORE

_LAGS = (1, 2, 4, 8, 16)  # steps over which a path's bends are measured
BOX_FEATURES = 4 * len(_LAGS) + 31


class Surroundings(NamedTuple):
    """R boxes by track. Their coordinates are the centre and the logarithms of the width and the height."""

    features: np.ndarray  # [R, BOX_FEATURES]
    moves: np.ndarray  # [R, 4] to the next box, without the camera's motion
    rates: np.ndarray  # [R] 1 over the steps to the next box, or 0 where it is not smoothed with this one


def surroundings_of(paths: Paths, habits: Habits, is_filled: np.ndarray) -> Surroundings:
    """Describe rows, of which those in `is_filled` `[R]` bridge gaps."""
    count, numbers, starts, unbroken = len(paths.rows), np.arange(len(paths.rows)), paths.starts, paths.unbroken
    sides = np.array([paths.places[WIDTH], paths.heights])
    places = np.concatenate([paths.centres(slice(None)) - paths.drift, np.log(sides / sides[:, :1])])
    moves, rates = np.zeros((4, count), np.float32), np.zeros(count, np.float32)
    moves[:, :-1], rates[:-1] = np.diff(places) * unbroken, unbroken * paths.stride / np.diff(paths.times).clip(0.1)
    _remove_shake(moves[:2], habits.moments(paths.frames), unbroken & ~is_filled[1:] & ~is_filled[:-1], paths.sizes)
    units = np.ones((4, count), np.float32)
    units[:2] = 1 / sides

    features = np.zeros((BOX_FEATURES, count), np.float32)
    bends, own = np.split(features, [4 * len(_LAGS)])
    bends, is_seen = bends.reshape(len(_LAGS), 4, count), ~is_filled
    since, until = numbers - starts[paths.track], paths.lasts[paths.track] - numbers
    room, way, length = np.minimum(since, until), moves, np.float32(1) / rates.clip(1e-3)
    for place, lag in enumerate(_LAGS):
        inside = room[lag:-lag] >= lag
        speeds = way / length
        bend = (speeds[:, : -2 * lag] - speeds[:, lag:-lag]) * units[:, lag:-lag] * (inside * np.float32(50 * lag))
        bends[place, :, lag:-lag] = np.log1p(np.abs(bend)) / 2
        if lag in (2, 8):
            own[lag // 4 : lag // 4 + 2, lag:-lag] = np.arcsinh(bend[2:]) / 2
        if lag == 4:
            own[4:6] = np.log1p(np.abs(speeds[:2]) * units[:2] / np.float32(habits.step)) * (until >= lag)
        way, length = (
            part + np.concatenate([part[..., lag:], 0 * part[..., :lag]], -1) for part in (way, length)
        )  # now over twice the lag

    previous = np.maximum.accumulate(numbers * is_seen)
    following = np.minimum.accumulate(np.where(is_seen, numbers, count - 1)[::-1])[::-1]
    scores, (score, spread, _) = paths.rows[:, SCORE], habits.usual(paths.rows[starts, LABEL])
    seen = np.add.reduceat(is_seen, starts, dtype=np.int64)
    mean, width, height = np.add.reduceat(np.array([scores, *places[2:]]) * is_seen, starts, 1) / seen
    whole = [
        np.log((seen * habits.step).clip(0.01, 30)) / 2,
        2 / seen,
        3 * (1 - seen / paths.lengths),
        3 * (mean / score - 1).clip(max=1),
        3 * (np.maximum.reduceat(scores, starts) / score - 1).clip(max=1),
        np.exp((habits.span[0] - paths.times[starts]).clip(max=0) / paths.frame_rate),
        np.exp((paths.times[paths.lasts] - habits.span[1]).clip(max=0) / paths.frame_rate),
    ]
    own[6:13] = np.repeat(np.array(whole, np.float32), paths.lengths, 1)
    score, spread, width, height = np.repeat([score, spread, width, height], paths.lengths, 1)
    gap = np.flatnonzero(is_filled)
    own[13:17, gap] = np.maximum(bends[3][:, previous[gap]], bends[3][:, following[gap]])
    own[17, gap] = np.log1p(np.minimum(gap - previous[gap], following[gap] - gap)) / 2
    own[18, gap] = np.log1p((following[gap] - previous[gap]) * 5 * habits.step)
    own[19:-1] = [
        2 * is_filled,
        2 * (paths.rows[:, TRACKER_ROW] < 0) * is_seen,
        4 * paths.rows[following, DOUBT],
        np.arcsinh((scores - score) / spread),
        3 * (scores / score - 1).clip(max=1),
        2 / (1 + since * 0.5),
        2 / (1 + until * 0.5),
        *np.log(habits.margins(paths.boxes).min(0).clip(0, 2) + 0.1) / 2,
        2 * (places[2] - width),
        2 * (places[3] - height),
    ]
    own[-1] = np.log(habits.step * 10).clip(-3, 3) / 2
    return Surroundings(features.clip(-8, 8, out=features).T, moves.T, rates)


def _remove_shake(moves: np.ndarray, moments: np.ndarray, is_seen: np.ndarray, sizes: np.ndarray) -> None:
    """Take from `moves` `[2, R]` what the other boxes of a frame share, as far as their jolts foretell a box's own.

    That is the camera's doing, and no jitter. `is_seen` `[R - 1]` marks the moves between two detections.
    """
    weights = np.append(is_seen, False) / (1 + (moves**2).sum(0) / sizes**2)
    others = np.bincount(moments, weights)[moments] - weights + 0.5
    counted = is_seen[1:] * is_seen[:-1] / sizes[1:-1]
    for own in moves:
        shared = (np.bincount(moments, own * weights)[moments] - own * weights) / others
        jolts, shared_jolts = (np.diff(part[:-1]) * counted for part in (own, shared))
        own -= shared * np.clip(jolts @ shared_jolts / (shared_jolts @ shared_jolts + 1e-3), 0, 1)
