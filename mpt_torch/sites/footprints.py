"""Where boxes stand on the ground, and how uncertain that is."""

import torch
from torch import Tensor

_SIDEWAYS, _UPRIGHT = 0.1, 0.04  # the error of the feet, in the box's widths and heights
_CUT = 0.4  # the same for a box that the picture's edge cuts off
_EDGE = 0.01  # the share of the picture within which a box is at its edge


class Foot:
    """Footprints, `[N, 10]`, in the ground's unit of length."""

    PLACE = slice(0, 2)
    COVARIANCE = slice(2, 5)  # xx, xy, yy
    SIZE = 5  # the side of a square as large as the object; every other length is judged against it
    DEPTH = slice(6, 8)  # as long as the size, and pointing away from the camera
    VELOCITY = slice(8, 10)
    COLUMNS = 10


def footprints(boxes: Tensor, homographies: Tensor, sizes: Tensor) -> Tensor:
    """Put `boxes` `[N, 4]` on the ground, at rest: `[N, 10]` as `Foot`, and NaN above the horizon.

    Args:
        homographies: `[N or 1, 3, 3]` from pixels to the ground, with a positive last coordinate below the horizon.
        sizes: `[N or 1, 2]` the pictures' heights and widths, or NaN.
    """
    x1, y1, x2, y2 = boxes.unbind(1)
    width, height = x2 - x1, y2 - y1
    mapped = homographies[:, :, 0] * ((x1 + x2) / 2)[:, None] + homographies[:, :, 1] * y2[:, None]
    mapped = mapped + homographies[:, :, 2]
    scale = torch.where(mapped[:, 2:] > 0, 1 / mapped[:, 2:], torch.nan)
    place = mapped[:, :2] * scale
    right, down = ((homographies[:, :2, axis] - place * homographies[:, 2:, axis]) * scale for axis in (0, 1))

    rows, columns = sizes.unbind(1)
    cut_below = (y2 - rows).abs() < _EDGE * rows
    cut_aside = torch.minimum(x1.abs(), (x2 - columns).abs()) < _EDGE * columns
    sideways = torch.where(cut_aside, _CUT * torch.maximum(width, height / 2), _SIDEWAYS * width)
    upright = torch.where(cut_below, _CUT * height, _UPRIGHT * height)
    covariance = _outer(right * sideways[:, None]) + _outer(down * upright[:, None])

    # Perspective stretches the line of sight alone, so a pixel's true length is the smaller singular value.
    squares = (right.square() + down.square()).sum(1) / 2
    area = right[:, 0] * down[:, 1] - right[:, 1] * down[:, 0]
    pixel = area.abs() / (squares + (squares.square() - area.square()).clamp(min=0).sqrt()).sqrt()
    size = torch.where((width > 0) & (height > 0), pixel * (width * height).sqrt(), torch.nan)[:, None]
    depth = -down * size / down.norm(dim=1, keepdim=True)
    feet = torch.cat([place, covariance, size, depth, torch.zeros_like(place)], 1)
    return torch.where(feet.sum(1, keepdim=True).isfinite(), feet, torch.nan)


def _outer(vectors: Tensor) -> Tensor:
    """Multiply `vectors` `[..., 2]` by themselves: `[..., 3]` xx, xy, yy."""
    return torch.cat([vectors * vectors[..., :1], vectors[..., 1:].square()], -1)


def certainty(feet: Tensor) -> Tensor:
    """`[N]` the weights with which to average the places of `feet` `[N, 10]`."""
    return 1 / (feet[:, Foot.COVARIANCE][:, ::2].sum(1) + (_SIDEWAYS * feet[:, Foot.SIZE]).square())
