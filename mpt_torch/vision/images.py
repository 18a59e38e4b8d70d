"""Pixels in the form that the networks take."""

import math

import numpy as np
from torch import Tensor
from torch.nn.functional import interpolate


def keep_freed_frames() -> None:
    """Have the C library reuse the memory of freed frames, where it would hand it back and fault it in again.

    glibc keeps blocks up to the size of the largest that was ever freed, within 32 MB. This one is never touched.
    """
    np.empty(31 << 20, np.uint8)


def whole_pixels(boxes: Tensor, height: int, width: int) -> list[tuple[int, int, int, int]]:
    """Left, top, right and bottom of finite `[M, 4]`, cut at the frame's edge and at least a pixel large."""
    edges = []
    for x1, y1, x2, y2 in boxes.tolist():
        left, top = min(max(int(x1), 0), width - 1), min(max(int(y1), 0), height - 1)
        edges.append((left, top, min(max(math.ceil(x2), left + 1), width), min(max(math.ceil(y2), top + 1), height)))
    return edges


def cut_out(frame: Tensor, boxes: Tensor) -> list[Tensor]:
    """`[H, W, 3]` and finite `[M, 4]` -> a view `[h, w, 3]` of each box, cut at the frame's edge and never empty."""
    return [frame[top:bottom, left:right] for left, top, right, bottom in whole_pixels(boxes, *frame.shape[:2])]


def resize(image: Tensor, height: int, width: int, antialias: bool = False) -> Tensor:
    """`[H, W, 3]` uint8 -> `[3, height, width]` float32 in 0..255, bilinear."""
    planes = image.permute(2, 0, 1)[None]
    if image.device.type != "cpu":  # only the CPU has the quicker kernel for bytes
        planes = planes.float()
    antialias = antialias and image.device.type != "mps"  # older builds have no such kernel there
    return interpolate(planes, (height, width), mode="bilinear", antialias=antialias)[0].float()


def standardise(images: Tensor) -> Tensor:
    """`[B, 3, H, W]` RGB in 0..255, by ImageNet's mean and deviation."""
    mean, deviation = images.new_tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[:, :, None, None] * 255
    return (images - mean) / deviation
