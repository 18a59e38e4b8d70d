"""Overlaps and distances between boxes.

Boxes here are planar: axis 1 holds x1, y1, x2, y2 and the boxes lie along the axes after it, so that each
coordinate is contiguous in memory. The two arguments broadcast: `[B, 4, N]` twice compares box by box, and
`all_pairs` shapes them for a `[B, N, M]` result. Every box must have a positive width and height.
"""

import math

import numpy as np
import torch
from torch import Tensor


def all_pairs(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Views of `[B, C, N]` and `[B, C, M]` that broadcast to `[B, C, N, M]`."""
    return first[:, :, :, None], second[:, :, None, :]


def intersection_and_union(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """The two areas: `[B, 4, ...]` twice -> `[B, ...]` twice."""
    ax1, ay1, ax2, ay2 = first.unbind(1)
    bx1, by1, bx2, by2 = second.unbind(1)
    width = (torch.minimum(ax2, bx2) - torch.maximum(ax1, bx1)).relu()
    height = (torch.minimum(ay2, by2) - torch.maximum(ay1, by1)).relu()
    shared = width * height
    return shared, (ax2 - ax1) * (ay2 - ay1) + (bx2 - bx1) * (by2 - by1) - shared


def iou(first: Tensor, second: Tensor) -> Tensor:
    """Intersection over union: `[B, 4, ...]` twice -> `[B, ...]`."""
    shared, union = intersection_and_union(first, second)
    return shared / union


def array_intersection(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The shared area `[...]` of NumPy boxes `[4, ...]` that broadcast. On a few boxes, PyTorch's calls cost more."""
    width, height = np.maximum(np.minimum(first[2:], second[2:]) - np.maximum(first[:2], second[:2]), 0)
    return width * height


def array_iou(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Their intersection over union, which is 0 for boxes without an area."""
    shared = array_intersection(first, second)
    union = (first[2] - first[0]) * (first[3] - first[1]) + (second[2] - second[0]) * (second[3] - second[1]) - shared
    return shared / np.maximum(union, np.finfo(np.float32).tiny)


def buffered_iou(first: Tensor, second: Tensor, margin: Tensor) -> Tensor:
    """IoU `[B, ...]` after both boxes have grown on each side by `margin` `[B, 2, ...]` in x and y."""
    ax1, ay1, ax2, ay2 = first.unbind(1)
    bx1, by1, bx2, by2 = second.unbind(1)
    wider, taller = (2 * margin).unbind(1)
    width = (torch.minimum(ax2, bx2) - torch.maximum(ax1, bx1) + wider).relu()
    height = (torch.minimum(ay2, by2) - torch.maximum(ay1, by1) + taller).relu()
    shared = width * height
    areas = (ax2 - ax1 + wider) * (ay2 - ay1 + taller) + (bx2 - bx1 + wider) * (by2 - by1 + taller)
    return shared / (areas - shared)


def hull_size(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Width and height `[B, ...]` of the smallest box around both."""
    ax1, ay1, ax2, ay2 = first.unbind(1)
    bx1, by1, bx2, by2 = second.unbind(1)
    return torch.maximum(ax2, bx2) - torch.minimum(ax1, bx1), torch.maximum(ay2, by2) - torch.minimum(ay1, by1)


def squared_offset(first: Tensor, second: Tensor, *, feet: bool = False) -> Tensor:
    """Squared distance `[B, ...]` between the centres, or between the middles of the bottom edges."""
    ax1, ay1, ax2, ay2 = first.unbind(1)
    bx1, by1, bx2, by2 = second.unbind(1)
    dx = ((ax1 + ax2) - (bx1 + bx2)) * 0.5
    dy = ay2 - by2 if feet else ((ay1 + ay2) - (by1 + by2)) * 0.5
    return dx * dx + dy * dy


def relative_offset(first: Tensor, second: Tensor, *, feet: bool = False) -> Tensor:
    """`squared_offset` over the squared diagonal of the hull: `[B, ...]` in 0..1."""
    width, height = hull_size(first, second)
    return squared_offset(first, second, feet=feet) / (width * width + height * height)


def aspect_mismatch(first: Tensor, second: Tensor) -> Tensor:
    """CIoU's v: `[B, ...]`, 0 for equal aspect ratios and under 1 otherwise."""
    a, b = (torch.atan((box[:, 2] - box[:, 0]) / (box[:, 3] - box[:, 1])) for box in (first, second))
    return 4 / math.pi**2 * (a - b) ** 2


def generalized_iou(first: Tensor, second: Tensor) -> Tensor:
    """GIoU: `[B, 4, ...]` twice -> `[B, ...]`."""
    shared, union = intersection_and_union(first, second)
    width, height = hull_size(first, second)
    return shared / union - 1 + union / (width * height)


def complete_iou(first: Tensor, second: Tensor) -> Tensor:
    """CIoU: `[B, 4, ...]` twice -> `[B, ...]`."""
    overlap, mismatch = iou(first, second), aspect_mismatch(first, second)
    return overlap - relative_offset(first, second) - mismatch * mismatch / (1 - overlap + mismatch).clamp(min=1e-7)
