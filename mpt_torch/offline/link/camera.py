"""How far the camera moves a point between any two frames."""

import numpy as np
import torch

from mpt_torch.offline.evidence import Evidence
from mpt_torch.ops.warps import usable_or_identity

_STILL = 0.01  # heights a frame; a camera that never moves faster is as well covered by people's own velocities
_SAMPLES = 16


class Camera:
    """The warps' differences from the identity, summed over time, in a video with people in `boxes` `[R, 4]`.

    The sum is exact for a pan and right to first order for the rest. Unlike a product of warps, it stays well
    conditioned through hours of zooming, and a query costs the same for any span.
    """

    def __init__(self, evidence: Evidence, boxes: np.ndarray) -> None:
        self.moves = False
        if evidence.warps is None or len(evidence.warps) == 0:
            return
        warps = usable_or_identity(torch.from_numpy(np.array(evidence.warps, np.float64))).numpy()
        terms = (warps - np.eye(3)).reshape(-1, 9).T
        terms = terms[: 8 if terms[6:8].any() else 6]
        sample = boxes[:: len(boxes) // _SAMPLES + 1].T
        fastest = np.abs(_shift(terms[:, None], sample[:2, :, None])).max()
        self.moves = bool(fastest > _STILL * (sample[3] - sample[1]).mean())
        self._origin, self._sums = evidence.origin, np.ascontiguousarray(terms.cumsum(1))

    def shift(self, start: np.ndarray, stop: np.ndarray, points: np.ndarray) -> np.ndarray:
        """`[2, N]`: how far still `points` `[2, N]` move in the image from frames `start` to `stop`, `[N]` or `[1]`."""
        if not self.moves:
            return np.zeros(points.shape)
        return _shift(self._until(stop) - self._until(start), points)

    def _until(self, frames: np.ndarray) -> np.ndarray:
        return self._sums.take((frames - self._origin).astype(np.int64), 1, mode="clip")


def _shift(terms: np.ndarray, points: np.ndarray) -> np.ndarray:
    """`terms` `[6 or 8, ...]` are the entries of a warp less the identity, and `points` is `[2, ...]`."""
    x, y = points
    moved = terms[0:6:3] * x + terms[1:6:3] * y + terms[2:6:3]
    if len(terms) == 6:
        return moved
    return (points + moved) / np.maximum(1 + terms[6] * x + terms[7] * y, 0.5) - points
