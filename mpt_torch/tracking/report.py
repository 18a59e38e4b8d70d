"""What is reported of the tracks: which are shown, their boxes and their velocities."""

import math

import torch
from torch import Tensor

from mpt_torch.tracking.coordinates import to_boxes
from mpt_torch.tracking.detections import Observed
from mpt_torch.tracking.lifecycle import confirmed
from mpt_torch.tracking.settings import REFERENCE_RATE, Settings, Values
from mpt_torch.tracking.state import State, taken

Report = tuple[Tensor, Tensor, Tensor]  # ids [B, N], boxes [B, 4, N], and which slots are shown [B, N]


def confirmed_tracks(settings: Settings, values: Values, state: State, seen: Observed, index: Tensor) -> Report:
    """Report the tracks that are not tentative. `index` `[B, N]` has each one's detection."""
    shown = (state.ids > 0) & confirmed(settings, values, state) if settings.tentative else state.ids > 0
    return state.ids, _boxes(settings, values, state, seen, index), shown


def identified_tracks(settings: Settings, values: Values, state: State, seen: Observed, index: Tensor) -> Report:
    """Report the tracks that have an id, with no edge outside the frame unless their detection's is."""
    boxes, detected = _boxes(settings, values, state, seen, index), taken(seen.boxes, index)
    sideways = torch.arange(4, device=boxes.device)[:, None] % 2 == 0
    size = torch.where(sideways, values["frame_width"][:, :, None], values["frame_height"][:, :, None])
    inside = (index >= 0)[:, None] & (size > 0) & (detected >= 0) & (detected <= size)
    return state.ids.clamp(min=0), torch.where(inside & ((boxes < 0) | (boxes > size)), detected, boxes), state.ids > 0


def _boxes(settings: Settings, values: Values, state: State, seen: Observed, index: Tensor) -> Tensor:
    boxes = to_boxes(settings, state.motion.mean[0])
    if not settings.blend_boxes:
        return boxes
    share = torch.where((index >= 0)[:, None], values["detection_share"][:, :, None], 0)
    return boxes + share * (taken(seen.boxes, index) - boxes)


def passes_output_filter(settings: Settings, values: Values, boxes: Tensor, shown: Tensor) -> Tensor:
    """Hide those of the `shown` `[B, N]` tracks whose `boxes` `[B, 4, N]` are small or wide, if that is asked for."""
    if not settings.output_filter:
        return shown
    width, height = (boxes[:, 2:] - boxes[:, :2]).unbind(1)
    return shown & (width * height > values["min_area"]) & (width <= values["max_aspect"] * height)


def velocities(settings: Settings, state: State, frame_rate: Tensor | float) -> Tensor:
    """`[B, N, 2]` of the boxes' centres, in pixels a second at `frame_rate`, a number or `[B, 1, 1]`."""
    if len(state.motion.mean) < 2:
        return state.age.new_full((*state.age.shape, 2), math.nan)
    x, y, _, growth = state.motion.mean[1].unbind(1)
    centre = torch.stack([x, y - growth / 2 if settings.filter == "feet" else y], 2)
    return centre * (REFERENCE_RATE if settings.clock == "seconds" else frame_rate)
