"""What is reported of a track besides its id: its box and its velocity."""

import math

import torch
from torch import Tensor

from mpt_torch.tracking.coordinates import to_boxes
from mpt_torch.tracking.detections import Observed
from mpt_torch.tracking.settings import REFERENCE_RATE, Settings, Values
from mpt_torch.tracking.state import State, taken


def reported_boxes(settings: Settings, values: Values, state: State, seen: Observed, index: Tensor) -> Tensor:
    """`[B, 4, N]`: the filter's boxes, drawn towards their detections, `index` `[B, N]`, and kept in the frame."""
    boxes = to_boxes(settings, state.motion.mean[0])
    if not (settings.blend_boxes or settings.adaptive):
        return boxes
    detected, matched = taken(seen.boxes, index), (index >= 0)[:, None]
    if settings.blend_boxes:
        boxes = boxes + torch.where(matched, values["detection_share"][:, :, None], 0) * (detected - boxes)
    if settings.adaptive:
        sideways = torch.arange(4, device=boxes.device)[:, None] % 2 == 0
        size = torch.where(sideways, values["frame_width"][:, :, None], values["frame_height"][:, :, None])
        inside = matched & (size > 0) & (detected >= 0) & (detected <= size)
        boxes = torch.where(inside & ((boxes < 0) | (boxes > size)), detected, boxes)
    return boxes


def velocities(settings: Settings, state: State, frame_rate: Tensor | float) -> Tensor:
    """`[B, N, 2]` of the boxes' centres, in pixels a second at `frame_rate`, a number or `[B, 1, 1]`."""
    if len(state.motion.mean) < 2:
        return state.age.new_full((*state.age.shape, 2), math.nan)
    x, y, _, growth = state.motion.mean[1].unbind(1)
    centre = torch.stack([x, y - growth / 2 if settings.filter == "feet" else y], 2)
    return centre * (REFERENCE_RATE if settings.clock == "seconds" else frame_rate)
