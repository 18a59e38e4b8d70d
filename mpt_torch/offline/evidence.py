"""What post-processing may read besides the tracks."""

from dataclasses import dataclass

import numpy as np


@dataclass
class Evidence:
    """What the tracker was given for a video.

    Attributes:
        detections: `[R, 6 or 7]` frame, x1, y1, x2, y2, score, label; a track's `SOURCE` column points into it.
        embeddings: `[R, D]`.
        warps: `[T, 3, 3]`; row i leads into frame `first_frame + i`.
        first_frame: None for 1, or for the lowest frame of `detections` if that is less.
    """

    detections: np.ndarray
    embeddings: np.ndarray | None = None
    warps: np.ndarray | None = None
    first_frame: int | None = None
    stride: int = 1

    @property
    def origin(self) -> float:
        """The video's first frame."""
        return float(self.detections[:, 0].min(initial=1) if self.first_frame is None else self.first_frame)
