"""Robust warps from matched points, for a batch of frame pairs."""

import math

import torch
from torch import Tensor

MIN_INLIERS = 10
MIN_SHARE = 0.3  # of the matches that must agree
_HYPOTHESES = 48
_REFITS = 3
# Of the frame's longer side. Within these bounds the tolerance follows the residuals, which parallax makes large.
_TOLERANCES = (0.0008, 0.012)
_SPREAD = 2.0
_CLOSE = 0.0004


def fit_warps(before: Tensor, after: Tensor, valid: Tensor, model: str) -> tuple[Tensor, Tensor]:
    """The `similarity` or `homography` that takes most of `before` to `after`.

    Args:
        before, after: `[B, N, 2]` float64, from the frame's centre, in units of its longer side.
        valid: `[B, N]`.

    Returns:
        Warps `[B, 3, 3]`, and whether enough points bear each out `[B]`.
    """
    before, after = (torch.where(valid[..., None], points, 0) for points in (before, after))
    count = valid.sum(1)
    errors = _squared_errors(_guesses(before, after, valid), before[:, None], after[:, None], valid[:, None])
    # Close matches count most, but not so much that a logo or a dashboard, which fits exactly, outvotes the scene.
    best = (errors.sqrt() + _CLOSE).reciprocal().sum(2).argmax(1)
    errors = errors.gather(1, best[:, None, None].expand(-1, 1, valid.shape[1]))[:, 0]
    rank = (count * MIN_SHARE).long().clamp(min=MIN_INLIERS - 1)
    tolerance = (_SPREAD * errors.sort(1).values.gather(1, rank[:, None]).sqrt()).clamp(*_TOLERANCES)
    for fit in [_similarity] * _REFITS + [_homography] * (_REFITS if model == "homography" else 0):
        weights = (1 - errors / tolerance.square()).clamp(min=0).square()  # Tukey's
        warps = fit(before, after, weights)
        errors = _squared_errors(warps, before, after, valid)
    inliers = (errors < tolerance.square()).sum(1)
    return warps, (inliers >= MIN_INLIERS) & (inliers >= MIN_SHARE * count)


def _guesses(before: Tensor, after: Tensor, valid: Tensor) -> Tensor:
    """`[B, hypotheses, 3, 3]`: RANSAC's similarities, through pairs that a fixed low-discrepancy sequence draws."""
    count = valid.sum(1)[:, None]
    draws = torch.arange(_HYPOTHESES, device=valid.device, dtype=before.dtype)
    first = draws / _HYPOTHESES
    second = (first + 0.2 + 0.6 * (draws * 0.61803398875 % 1)) % 1
    ranks = (torch.stack([first, second], 1).flatten() * count).long()
    chosen = (~valid).byte().argsort(dim=1, stable=True).gather(1, ranks)[..., None].expand(-1, -1, 2)
    pairs = [points.gather(1, chosen).unflatten(1, (_HYPOTHESES, 2)) for points in (before, after)]
    return _similarity(pairs[0], pairs[1], torch.ones_like(pairs[0][..., 0]))


def _similarity(before: Tensor, after: Tensor, weights: Tensor) -> Tensor:
    """`[..., 3, 3]` by weighted least squares from `[..., N, 2]` and `[..., N]`."""
    weights = weights / weights.sum(-1, keepdim=True).clamp(min=1e-12)
    points = torch.stack([*before.unbind(-1), *after.unbind(-1)])
    means = (points * weights).sum(-1)
    x, y, u, v = points - means[..., None]
    spread, a, b = (torch.stack([x * x + y * y, x * u + y * v, x * v - y * u]) * weights).sum(-1)
    a, b = a / (spread + 1e-18), b / (spread + 1e-18)
    x, y, u, v = means
    zero = torch.zeros_like(a)
    return torch.stack([a, -b, u - a * x + b * y, b, a, v - b * x - a * y, zero, zero, zero + 1], -1).unflatten(
        -1, (3, 3)
    )


def _homography(before: Tensor, after: Tensor, weights: Tensor) -> Tensor:
    """As `_similarity`, for `[B, N, 2]`. Rounded, since matrix products differ in their last bits with the batch."""
    from kornia.geometry.homography import find_homography_dlt  # only now, as it is slow to load

    return find_homography_dlt(before, after, weights + 1e-9, solver="svd").round(decimals=7)


def _squared_errors(warps: Tensor, before: Tensor, after: Tensor, valid: Tensor) -> Tensor:
    """`[..., N]` from each moved point to its match; infinite where it is not `valid`."""
    moved = warps[..., :1] * before[..., None, :, 0] + warps[..., 1:2] * before[..., None, :, 1] + warps[..., 2:]
    x, y, depth = moved.unbind(-2)
    errors = (x / depth - after[..., 0]).square() + (y / depth - after[..., 1]).square()
    return torch.where(valid, errors.nan_to_num(math.inf), math.inf)
