"""When a track is confirmed and ended, where its hits decide."""

from dataclasses import replace

import torch
from torch import Tensor

from mpt_torch.ops.boxes import all_pairs, iou
from mpt_torch.tracking.coordinates import to_boxes
from mpt_torch.tracking.detections import Observed
from mpt_torch.tracking.settings import Settings, Values
from mpt_torch.tracking.state import State, taken


def confirmed(settings: Settings, values: Values, state: State) -> Tensor:
    """`[B, N]`: the tracks that are not tentative."""
    return state.hits >= (values["confirm_hits"] if settings.tentative else 0)


def first_hits(settings: Settings, values: Values, state: State, born: Tensor) -> Tensor:
    """`[B, N]` hits of the `born` `[B, N]` tracks: one, or at the start of a stream enough to confirm them."""
    hits = born.to(state.hits.dtype)
    if not settings.tentative:
        return hits
    return torch.where(state.steps[:, None] < values["grace_steps"], hits * values["confirm_hits"].detach(), hits)


def count_hits(settings: Settings, state: State, matched: Tensor, lost: Tensor) -> State:
    """Count a hit for the `matched` `[B, N]` tracks and clear their age. `lost` `[B, N]` were missed the last time."""
    hits = state.hits + matched
    if settings.reconfirm:  # SORT's streak leaves out a track's first detection, so a new streak starts at two
        hits = torch.where(matched & lost, 2, hits)
    return replace(state, age=torch.where(matched, 0, state.age), hits=hits)


def retire(settings: Settings, values: Values, state: State, former_ids: Tensor) -> State:
    """End the tracks that were lost for too long, and the tentative ones that were missed."""
    patience = values["max_age"]
    if settings.tentative and not settings.reconfirm:
        patience = torch.where(confirmed(settings, values, state), patience, 0)
    return replace(state, ids=torch.where(state.age > patience, 0, state.ids))


def take_latest_label(state: State, seen: Observed, index: Tensor, born: Tensor) -> State:
    """Give each track the class of its detection, `index` `[B, N]`. Free and `born` `[B, N]` slots forget theirs."""
    labels = torch.where((state.ids != 0) & ~born, state.labels, 0)
    if seen.labels is not None:
        labels = torch.where(index >= 0, taken(seen.labels, index), labels)
    return replace(state, labels=labels)


def remove_duplicates(settings: Settings, values: Values, state: State, index: Tensor) -> tuple[State, Tensor]:
    """Of a seen track and a lost one in the same place, end the shorter, and take it out of `index` `[B, N]`."""
    if state.lifetime is None:  # it is kept only for this
        return state, index
    boxes, alive = to_boxes(settings, state.motion.mean[0].detach()), state.ids > 0
    twins = iou(*all_pairs(boxes, boxes)) > values["duplicate_overlap"][:, :, None]
    twins = twins & (alive & (state.age == 0))[:, :, None] & (alive & (state.age > 0))[:, None]
    if settings.class_aware:
        twins = twins & (state.labels[:, :, None] == state.labels[:, None])
    followed = state.lifetime - state.age
    seen_wins = followed[:, :, None] > followed[:, None]
    ids = torch.where((twins & seen_wins).any(1) | (twins & ~seen_wins).any(2), 0, state.ids)
    return replace(state, ids=ids), torch.where(ids > 0, index, -1)
