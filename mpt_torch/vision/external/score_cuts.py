"""Noticing that a detector holds back the weak boxes which keep tracks alive."""

import warnings

import numpy as np

_HARMLESS = 0.05  # above the lowest score that is wanted
_SAMPLE = 300  # distinct scores
_NEAR, _FEWEST_NEAR = 0.03, 6


def warn_of_cut(detector: str, cut: float, min_score: float, remedy: str) -> bool:
    """Warn, and return True, if a detector's own lowest score lies well above `min_score`."""
    if matters := cut > max(min_score, 0.1) + _HARMLESS + 1e-6:
        warnings.warn(
            f"{detector} gives no box with a score below {cut:.2g}. Weaker boxes keep tracks alive while people are "
            f"partly hidden, so {remedy} with a threshold of 0.1",
            stacklevel=3,
        )
    return matters


class CutFinder:
    """Looks for a round number at which a function's first scores end abruptly."""

    def __init__(self) -> None:
        self._scores: np.ndarray | None = np.zeros(0)

    def add(self, scores: np.ndarray) -> float | None:
        """Take a frame's `scores` `[M]`. The cut is given once, when there are enough of them."""
        if self._scores is None:
            return None
        self._scores = known = np.union1d(self._scores, scores[np.isfinite(scores)])
        if len(known) < _SAMPLE:
            return None
        self._scores, cut = None, np.floor(known[0] * 20 + 1e-4) / 20
        abrupt = known[0] < cut + _NEAR / 3 and known[_FEWEST_NEAR] < cut + _NEAR
        return float(cut) if abrupt and cut <= 0.5 else None
