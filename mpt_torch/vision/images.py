"""Pixels in the form that the networks take."""

import numpy as np
from torch import Tensor
from torch.nn.functional import interpolate


def keep_freed_frames() -> None:
    """Have the C library reuse the memory of freed frames, where it would hand it back and fault it in again.

    glibc keeps blocks up to the size of the largest that was ever freed, within 32 MB. This one is never touched.
    """
    np.empty(31 << 20, np.uint8)


def resize(image: Tensor, height: int, width: int) -> Tensor:
    """`[H, W, 3]` uint8 -> `[3, height, width]` float32 in 0..255, bilinear."""
    planes = image.permute(2, 0, 1)[None]
    if image.device.type != "cpu":  # only the CPU has the quicker kernel for bytes
        planes = planes.float()
    return interpolate(planes, (height, width), mode="bilinear")[0].float()


def standardise(images: Tensor) -> Tensor:
    """`[B, 3, H, W]` RGB in 0..255, by ImageNet's mean and deviation."""
    mean, deviation = images.new_tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[:, :, None, None] * 255
    return (images - mean) / deviation
