"""Taking the camera's motion out of pairs of pieces."""

import numpy as np
import torch

from mpt_torch.ops.warps import usable_or_identity, warp_points


class Stabiliser:
    """Row i of `warps` `[T, 3, 3]` leads into frame `first_frame + i`. Without any, pieces stay as they are."""

    def __init__(self, warps: np.ndarray | None, first_frame: int = 1) -> None:
        self.warps = None if warps is None else usable_or_identity(torch.tensor(warps, dtype=torch.float64))
        self.first_frame = first_frame

    def __call__(self, earlier: np.ndarray, later: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Two pieces `[P, K, 4]` as the camera of the later one's last frame would have seen them."""
        if self.warps is None or not len(earlier):
            return earlier, later
        pieces = torch.from_numpy(np.concatenate([earlier, later], 1))
        frames = pieces[..., 0].long() - self.first_frame
        last, place = frames[:, -1].unique(return_inverse=True)
        ages = frames[:, -1:] - frames
        # Short products for each frame of interest, since one over a whole video would lose all precision.
        products = [torch.eye(3, dtype=torch.float64).expand(len(last), 3, 3)]
        for age in range(int(ages.max())):
            products.append(products[-1] @ self.warps[(last - age).clamp(0, len(self.warps) - 1)])
        warps = torch.stack(products)[ages, place[:, None]].flatten(0, 1)
        flat = pieces.view(-1, 4)
        centres, _, by_y = warp_points(usable_or_identity(warps), flat[:, 1:3, None])
        flat[:, 1:3] = centres[..., 0]
        flat[:, 3] += by_y[..., 0].norm(dim=1).log()
        return pieces[:, : earlier.shape[1]].numpy(), pieces[:, earlier.shape[1] :].numpy()
