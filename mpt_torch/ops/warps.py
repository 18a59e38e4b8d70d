"""Homographies between frames."""

import math

import torch
from torch import Tensor

MAX_AREA_CHANGE = 100.0  # no camera zooms tenfold between two frames


def usable_or_identity(warp: Tensor) -> Tensor:
    """`[B, 3, 3]` scaled to a corner of 1; the identity where it is singular, mirrors or is not finite."""
    identity = torch.eye(3, dtype=warp.dtype, device=warp.device)
    a, b, c, d, e, f, g, h, i = (warp / warp[:, 2:, 2:]).detach().flatten(1).unbind(1)
    determinant = a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)
    finite = warp.abs().sum((1, 2)) < math.inf
    usable = finite & (determinant > 1 / MAX_AREA_CHANGE) & (determinant < MAX_AREA_CHANGE)
    warp = torch.where(usable[:, None, None], warp, identity)
    return warp / warp[:, 2:, 2:]


def warp_points(warp: Tensor, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Move planar points `[B, 2, N]` by homographies `[B, 3, 3]` from `usable_or_identity`.

    Returns:
        The moved points and their derivatives by x and by y, each `[B, 2, N]`. A point that would cross the
        horizon stays where it is.
    """
    # Not a matrix product, which would be a kernel of its own and round differently in each engine.
    projected = warp[:, :, :1] * points[:, :1] + warp[:, :, 1:2] * points[:, 1:] + warp[:, :, 2:]
    ahead = projected[:, 2:] > 0.1
    depth = torch.where(ahead, projected[:, 2:], 1)
    moved = projected[:, :2] / depth
    unit = torch.eye(2, dtype=warp.dtype, device=warp.device)
    by_x, by_y = (
        torch.where(ahead, (warp[:, :2, axis, None] - moved * warp[:, 2:, axis, None]) / depth, unit[:, axis, None])
        for axis in range(2)
    )
    return torch.where(ahead, moved, points), by_x, by_y
