"""What post-processing may read besides the tracks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass
class Evidence:
    """What the tracker was given for a video.

    Attributes:
        detections: `[R, 6 or 7]` frame, x1, y1, x2, y2, score, label; a track's `SOURCE` column points into it.
        embeddings: `[R, D]`.
        warps: `[T, 3, 3]`; row i leads into frame `first_frame + i`.
        first_frame: None for 1, or for the lowest frame of `detections` if that is less.
        intervals: `[T]` like `warps`, the time between frames in frames of the nominal rate; None where it is even.
    """

    detections: np.ndarray
    embeddings: np.ndarray | None = None
    warps: np.ndarray | None = None
    first_frame: int | None = None
    stride: int = 1
    intervals: np.ndarray | None = None

    @property
    def origin(self) -> float:
        """The video's first frame."""
        return float(self.detections[:, 0].min(initial=1) if self.first_frame is None else self.first_frame)

    @cached_property
    def _clock(self) -> np.ndarray | None:
        if self.intervals is None or (self.intervals[1:] == 1).all():
            return None
        return np.cumsum(np.maximum(self.intervals, 1e-3), dtype=np.float64)

    @property
    def is_even(self) -> bool:
        """Whether the frames are evenly spaced in time."""
        return self._clock is None

    def times(self, frames: np.ndarray) -> np.ndarray:
        """When `frames`, of any shape, were taken, in frames of the nominal rate."""
        if self._clock is None:
            return frames
        positions = frames - self.origin
        known = positions.clip(0, len(self._clock) - 1)
        return self._clock[known.astype(np.int64)] + positions - known
