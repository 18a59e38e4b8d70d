"""Pixels in the form that the networks take."""

from torch import Tensor
from torch.nn.functional import interpolate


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
