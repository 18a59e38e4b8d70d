"""Smoothing by as much as the video's jitter outweighs its motion."""

import numpy as np

from mpt_torch.offline.link.paths import BOTTOM, TOP, WIDTH, Paths, X
from mpt_torch.offline.rows import BOX, SCORE, SOURCE

STIFF = 1000.0
RATIO = 1.7
RATIO_POWER = 14.0
CURVE = 1.0
SIZE = 1.0
GAP_WEIGHT = 0.05
WEIGHT_POWER = 2.0
LIMIT = 100.0


def smooth(paths: Paths, observed: Paths) -> np.ndarray:
    """The rows of `paths`, smoothed to suit the detected rows in `observed`."""
    from scipy.linalg import solveh_banded

    rows = paths.rows
    one, four, eight = (observed.bends(lag) for lag in (1, 4, 8))
    if min(one.shape[1], four.shape[1], eight.shape[1]) == 0:
        return rows
    jitter = np.abs(one).mean(1)
    posing = np.abs(four[BOTTOM] - four[TOP]).mean() / (np.abs(one[BOTTOM] - one[TOP]).mean() + 1e-9)
    turning = np.abs(eight[X]).mean() / (jitter[X] + 1e-9)
    stiffness = STIFF / max(turning, 1) ** (2 * CURVE) / (1 + (posing / RATIO) ** RATIO_POWER) * observed.stride**3
    joined = ~paths.breaks & (np.diff(paths.frames) == 1)
    bend = (joined[1:] & joined[:-1]) * stiffness
    weights = np.where(rows[:, SOURCE] < 0, GAP_WEIGHT / observed.stride, 1)
    weights *= (rows[:, SCORE].clip(0.05, 1) / 0.9) ** WEIGHT_POWER
    bands = np.zeros((3, len(rows)), order="F")
    bands[0] = weights + np.convolve(bend, [1, 4, 1])
    bands[1, :-1] = np.convolve(bend, [-2, -2])
    bands[2, :-2] = bend
    change = solveh_banded(bands, (paths.steady * weights).T, True, True, True, False).T - paths.steady
    limit = LIMIT * jitter[:, None] * paths.heights
    x, top, bottom, width = paths.seen + change.clip(-limit, limit)
    sound = (width > paths.seen[WIDTH] / 4) & (bottom - top > paths.heights / 4)
    rows[:, BOX] = np.where(sound, [x - width / 2, top, x + width / 2, bottom], paths.boxes).T
    return rows
