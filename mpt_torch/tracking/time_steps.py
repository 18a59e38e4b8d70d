"""From time stamps to the step's `dt`, the same whether or not a container has rounded them to milliseconds."""

from itertools import pairwise

import numpy as np

_FASTEST = 250.0  # frames a second; beyond this a millisecond is too much of a frame


def frames_between(earlier: float, later: float, frame_rate: float) -> float:
    """Frames of `frame_rate` from one stamp in seconds to the next: a whole number, if it is within a millisecond."""
    if frame_rate > _FASTEST or later - earlier < 1 / _FASTEST:
        return round((later - earlier) * frame_rate, 3)
    frames = (round(later * 1000) - round(earlier * 1000)) * frame_rate / 1000
    whole = round(frames)
    return float(whole) if whole and abs(frames - whole) <= frame_rate * 1.001e-3 else round(frames, 3)


def intervals_of(stamps: np.ndarray, frame_rate: float) -> np.ndarray:
    """`[T - 1]`: `frames_between` each of `stamps` `[T]` and the next."""
    return np.array([frames_between(*pair, frame_rate) for pair in pairwise(stamps.tolist())], np.float64)
