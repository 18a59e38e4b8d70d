"""Smoothing by as much as the video's jitter outweighs its motion."""

import math

import numpy as np

from mpt_torch.offline.link.paths import BOTTOM, TOP, WIDTH, Paths, X, to_boxes
from mpt_torch.offline.rows import SCORE, SOURCE

_STIFFNESS = 0.5
_STIFFEST = 3000.0
_POSING = 1.8  # four steps bend a walker's height less than this many times as much as one, and a dancer's more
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
    steps = np.where(joined, np.diff(paths.times), 1).clip(min=0.1)
    before, after = 1 / steps[:-1], 1 / steps[1:]  # a second difference is before * a - middle * b + after * c
    middle = before + after
    bands[0] = weights
    for first, term in enumerate((before, middle, after)):
        bands[0, first : first + len(penalty)] += penalty * term * term
    bands[1, :-2] -= penalty * before * middle
    bands[1, 1:-1] -= penalty * middle * after
    bands[2, :-2] = penalty * before * after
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
    height = np.abs(one[BOTTOM] - one[TOP]).mean()
    sideways = np.abs(one[X]).mean()
    jitter = min(sideways, height / 2)  # at a low frame rate even one step bends x, while the height hardly changes
    if jitter < 1e-6:
        return 0
    turning = math.sqrt(max(np.abs(eight[X]).mean() ** 2 - sideways**2, (sideways / 4) ** 2))
    posing = np.abs(four[BOTTOM] - four[TOP]).mean() / height
    stiffness = min(_STIFFNESS * jitter / turning**3, _STIFFEST) / (1 + (posing / _POSING) ** 20)
    return min(float(stiffness) * paths.stride**3, 1e7)  # the limit keeps the system well conditioned
