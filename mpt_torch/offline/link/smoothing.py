"""Smoothing by as much as the video's jitter outweighs its motion."""

import numpy as np

from mpt_torch.offline.link.paths import BOTTOM, TOP, WIDTH, Paths, X, to_boxes
from mpt_torch.offline.rows import SCORE, SOURCE

_STIFFNESS = 1500.0  # where all is jitter
_POSING = 1.8  # people who walk stay below this, and dancers above
_POSING_POWER = 14.0
_FILLED = 0.05  # the weight of an interpolated box


def smooth(paths: Paths, detected: Paths) -> np.ndarray:
    """`[4, R]` the boxes of `paths` as smoothing splines, as stiff as suits the rows of `detected`."""
    stiffness = _stiffness(detected)
    if stiffness == 0:
        return paths.boxes
    from scipy.linalg import solveh_banded

    # Weighted least squares with a penalty on second differences, for all tracks in one banded system.
    weights = paths.rows[:, SCORE].clip(0.05, 1) ** 2
    weights[paths.rows[:, SOURCE] < 0] *= _FILLED / paths.stride
    joined = ~paths.breaks & (np.diff(paths.frames) == 1)
    penalty = (joined[1:] & joined[:-1]) * stiffness
    bands = np.zeros((3, len(weights)), order="F")
    bands[0] = weights + np.convolve(penalty, [1, 4, 1])
    bands[1, :-1] = np.convolve(penalty, [-2, -2])
    bands[2, :-2] = penalty
    weighted = (paths.steady * weights).T
    places = solveh_banded(bands, weighted, overwrite_ab=True, overwrite_b=True, lower=True, check_finite=False).T
    if paths.camera.moves:
        places += paths.places - paths.steady
    overshot = (places[WIDTH] < paths.places[WIDTH] / 4) | (places[BOTTOM] - places[TOP] < paths.heights / 4)
    places[:, overshot] = paths.places[:, overshot]
    return to_boxes(places)


def _stiffness(paths: Paths) -> float:
    """Jitter bends a path as much over one step as over many, while real motion bends it more over many."""
    one, four, eight = (paths.bends(lag) for lag in (1, 4, 8))
    if min(one.shape[1], four.shape[1], eight.shape[1]) == 0:
        return 0
    turning = np.abs(eight[X]).mean() / (np.abs(one[X]).mean() + 1e-9)
    posing = np.abs(four[BOTTOM] - four[TOP]).mean() / (np.abs(one[BOTTOM] - one[TOP]).mean() + 1e-9)
    stiffness = _STIFFNESS / max(turning, 1) ** 2 / (1 + (posing / _POSING) ** _POSING_POWER)
    return min(float(stiffness) * paths.stride**3, 1e8)  # the limit keeps the system well conditioned
