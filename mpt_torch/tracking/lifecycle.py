"""When a track is confirmed, shown and ended."""

from dataclasses import replace

import torch
from torch import Tensor

from mpt_torch.ops.boxes import all_pairs, iou
from mpt_torch.tracking.coordinates import to_boxes
from mpt_torch.tracking.settings import Settings, Values
from mpt_torch.tracking.state import State


def confirmed(settings: Settings, values: Values, state: State) -> Tensor:
    """`[B, N]`: the tracks that are not tentative."""
    if settings.adaptive:
        return state.ids > 0
    return state.hits >= (values["confirm_hits"] if settings.tentative else 0)


def first_hits(settings: Settings, values: Values, state: State, born: Tensor) -> Tensor:
    """`[B, N]` hits of the `born` `[B, N]` tracks: one, or at the start of a stream enough to confirm them."""
    hits = born.to(state.hits.dtype)
    if not settings.tentative:
        return hits
    return torch.where(state.steps[:, None] < values["grace_steps"], hits * values["confirm_hits"].detach(), hits)


def count_hits(settings: Settings, state: State, matched: Tensor, lost: Tensor) -> Tensor:
    """`[B, N]` hits after a step that `matched` `[B, N]` some tracks, of which some were `lost` `[B, N]`."""
    if settings.reconfirm:  # SORT's streak leaves out a track's first detection, so a new streak starts at two
        return torch.where(matched & lost, 2, state.hits + matched)
    return state.hits + matched


def retire(settings: Settings, values: Values, state: State) -> State:
    """End the tracks that were lost for too long, and the tentative ones that were missed."""
    patience = values["max_age"]
    if settings.adaptive or (settings.tentative and not settings.reconfirm):
        patience = torch.where(confirmed(settings, values, state), patience, 0)
    return replace(state, ids=torch.where(state.age > patience, 0, state.ids))


def remove_duplicates(settings: Settings, values: Values, state: State) -> State:
    """Where a track that was just seen covers a lost one, keep the one that has been followed for longer."""
    assert state.lifetime is not None
    boxes, alive = to_boxes(settings, state.motion.mean[0].detach()), state.ids > 0
    twins = iou(*all_pairs(boxes, boxes)) > values["duplicate_overlap"][:, :, None]
    twins = twins & (alive & (state.age == 0))[:, :, None] & (alive & (state.age > 0))[:, None]
    if settings.class_aware:
        twins = twins & (state.labels[:, :, None] == state.labels[:, None])
    followed = state.lifetime - state.age
    seen_wins = followed[:, :, None] > followed[:, None]
    return replace(state, ids=torch.where((twins & seen_wins).any(1) | (twins & ~seen_wins).any(2), 0, state.ids))


def shown(settings: Settings, values: Values, state: State, boxes: Tensor) -> Tensor:
    """`[B, N]`: the tracks to report, given their `boxes` `[B, 4, N]`."""
    visible = state.ids > 0
    if settings.tentative and not settings.adaptive:
        visible = visible & confirmed(settings, values, state)
    if settings.output_filter:
        width, height = (boxes[:, 2:] - boxes[:, :2]).unbind(1)
        visible = visible & (width * height > values["min_area"]) & (width <= values["max_aspect"] * height)
    return visible
