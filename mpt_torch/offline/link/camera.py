"""How far the camera moves a point between any two frames."""

import numpy as np
import torch

from mpt_torch.offline.evidence import Evidence
from mpt_torch.ops.warps import usable_or_identity


class Camera:
    """The warps' differences from the identity, summed over time.

    That is exact for a pan and right to first order for the rest. Unlike a product of warps, the sum stays well
    conditioned through hours of zooming, and a query costs the same for any span.
    """

    def __init__(self, evidence: Evidence) -> None:
        self.sums: np.ndarray | None = None  # [6 or 8, T]
        if evidence.warps is not None and len(evidence.warps):
            self.origin = evidence.origin
            warps = usable_or_identity(torch.from_numpy(np.array(evidence.warps, np.float64))).numpy()
            terms = (warps - np.eye(3)).reshape(-1, 9).T
            self.sums = np.cumsum(terms[: 8 if terms[6:8].any() else 6], 1)

    def shift(self, start: np.ndarray, stop: np.ndarray, points: np.ndarray) -> np.ndarray:
        """`[2, N]`: how far still `points` `[2, N]` move in the image from frames `start` to `stop`, `[N]` or `[1]`."""
        if self.sums is None:
            return np.zeros(points.shape)
        before, after = (self.sums.take((at - self.origin).astype(np.int64), 1, mode="clip") for at in (start, stop))
        change = after - before
        x, y = points
        moved = change[0:6:3] * x + change[1:6:3] * y + change[2:6:3]
        if len(change) > 6:
            moved -= (points + moved) * (1 - 1 / np.maximum(1 + change[6] * x + change[7] * y, 0.5))
        return moved
