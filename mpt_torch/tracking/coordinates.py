"""The four ways in which the papers' filters describe a box, and the noise that goes with each.

Boxes and coordinates are planar, `[B, 4, N]`. The first two coordinates are always a point in the image.
"""

from typing import Literal

import torch
from torch import Tensor

from mpt_torch.tracking.detections import MIN_SIZE
from mpt_torch.tracking.settings import Settings, Values

Noise = Literal["first", "process", "measurement"]

# Standard deviations that do not scale with the box, for position, velocity and acceleration.
_ASPECT_NOISE = {"first": (1e-2, 1e-5, 1e-8), "process": (1e-2, 1e-5, 1e-8), "measurement": (1e-1,)}
# SORT's variances are all absolute, and its aspect ratio has no velocity.
_SORT_VARIANCE = {
    "first": ((10, 10, 10, 10), (1e4, 1e4, 1e4, 0), (1, 1, 1, 0)),
    "process": ((1, 1, 1, 1), (1e-2, 1e-2, 1e-4, 0), (1e-4, 1e-4, 1e-8, 0)),
    "measurement": ((1, 1, 10, 10),),
}
_FIRST_FACTOR = (2, 10, 10)
_PROCESS_NOISE = ("position_noise", "velocity_noise", "acceleration_noise")


def shape_coordinates(settings: Settings, width: Tensor, height: Tensor) -> tuple[Tensor, Tensor]:
    """The last two coordinates. Given factors on width and height, the factors on those coordinates."""
    if settings.filter == "sort":
        return width * height, width / height
    return (width / height if settings.filter == "deepsort" else width), height


def from_boxes(settings: Settings, boxes: Tensor) -> Tensor:
    """Boxes `[B, 4, N]` -> coordinates `[B, 4, N]`."""
    x1, y1, x2, y2 = boxes.unbind(1)
    y = y2 if settings.filter == "feet" else (y1 + y2) * 0.5
    return torch.stack([(x1 + x2) * 0.5, y, *shape_coordinates(settings, x2 - x1, y2 - y1)], 1)


def _size(settings: Settings, coordinates: Tensor) -> tuple[Tensor, Tensor]:
    """Width and height `[B, N]`, kept positive however far a lost track has shrunk."""
    third, fourth = coordinates[:, 2].clamp(min=MIN_SIZE**2), coordinates[:, 3].clamp(min=MIN_SIZE)
    if settings.filter == "sort":
        return (third * fourth).sqrt(), (third / fourth).sqrt()
    return (third * fourth if settings.filter == "deepsort" else third), fourth


def to_boxes(settings: Settings, coordinates: Tensor) -> Tensor:
    """Coordinates `[B, 4, N]` -> boxes `[B, 4, N]`."""
    x, y = coordinates[:, 0], coordinates[:, 1]
    width, height = _size(settings, coordinates)
    top = y - height if settings.filter == "feet" else y - height * 0.5
    left = x - width * 0.5
    return torch.stack([left, top, left + width, top + height], 1)


def noise_variance(settings: Settings, values: Values, coordinates: Tensor, kind: Noise, order: int = 0) -> Tensor:
    """Variance `[B, 4, N]` of the position (`order` 0), velocity (1) or acceleration (2) of boxes of this size."""
    axis = torch.arange(4, device=coordinates.device)[:, None]
    if settings.filter == "sort":
        variance = torch.zeros_like(coordinates)
        for index, value in enumerate(_SORT_VARIANCE[kind][order]):
            variance = torch.where(axis == index, value, variance)
        return variance
    share = values["measurement_noise" if kind == "measurement" else _PROCESS_NOISE[order]][:, :, None]
    if kind == "first":
        share = share * _FIRST_FACTOR[order]
    height = coordinates[:, 3:].clamp(min=MIN_SIZE)
    if settings.filter == "deepsort":
        deviation = torch.where(axis == 2, _ASPECT_NOISE[kind][order], share * height)
    else:
        across = (axis == 0) | (axis == 2)
        if kind != "measurement":
            share = share * torch.where(across, 1, values["vertical_noise"][:, :, None])
        if kind != "measurement" and order == 0:
            share = share * torch.where(axis < 2, 1, values["size_noise"][:, :, None])
        deviation = share * torch.where(across, coordinates[:, 2:3].clamp(min=MIN_SIZE), height)
    return deviation * deviation
