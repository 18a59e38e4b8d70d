"""Which detections start tracks, and in which slots."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mpt_torch.ops.boxes import all_pairs, intersection_and_union
from mpt_torch.ops.tiles import pairs_that_can_touch
from mpt_torch.tracking.coordinates import to_boxes
from mpt_torch.tracking.detections import Observed
from mpt_torch.tracking.matching import Matches
from mpt_torch.tracking.settings import Settings, Values
from mpt_torch.tracking.state import State


class Births(NamedTuple):
    """New tracks. They take the lowest free slots in the detections' order, whatever the capacity."""

    detection: Tensor  # [B, N] the detection that starts a track in this slot, or -1
    number: Tensor  # [B, N] counts the new tracks of the stream from 1
    total: Tensor  # [B]
    overflow: Tensor  # [B] those that found no slot


def may_start(settings: Settings, values: Values, state: State, seen: Observed, tiled: bool) -> Tensor:
    """Mark `[B, M]` the confident detections that no updated track covers."""
    wanted = seen.high & (seen.scores >= values["birth_score"])
    if settings.occlusion_aware_births:
        boxes = to_boxes(settings, state.motion.mean[0].detach())
        pairs = pairs_that_can_touch(tiled, boxes, state.ids > 0, seen.boxes, seen.usable)
        shared, union = intersection_and_union(*all_pairs(pairs.rows(boxes), pairs.columns(seen.boxes.detach())))
        limit = pairs.rows(torch.where(state.ids > 0, values["max_overlap"].detach(), 2))[:, :, None]
        if settings.class_aware and seen.labels is not None:
            limit = torch.where(pairs.rows(state.labels)[:, :, None] == pairs.columns(seen.labels)[:, None], limit, 2)
        wanted = wanted & (pairs.by_column((shared - limit * union).amax(1)) <= 0)
    return wanted


def unmatched_detections(seen: Observed, matches: Matches) -> Tensor:
    """Mark `[B, M]` the detections that no track took, and that no undecided track may yet take."""
    claims = (matches.detection >= 0).to(seen.scores.dtype)
    unmatched = torch.zeros_like(seen.scores).scatter_reduce(1, matches.detection.clamp(min=0), claims, "amax") <= 0
    return unmatched if matches.reserved is None else unmatched & ~matches.reserved


def give_ids(state: State, births: Births) -> State:
    """Give each new track its stream's next id."""
    ids = torch.where(births.detection >= 0, state.last_id[:, None] + births.number, state.ids)
    return replace(state, ids=ids, last_id=state.last_id + births.total)


def find_slots(wanted: Tensor, free: Tensor, tiled: bool = False) -> Births:
    """Give the k-th `wanted` `[B, M]` detection the k-th `free` `[B, N]` slot."""
    queue, number = wanted.cumsum(1, dtype=torch.float32), free.cumsum(1, dtype=torch.float32)
    asked, offered = queue[:, -1], number[:, -1]
    # The k-th wanted detection is the one with as many detections before it as have a running count under k.
    if tiled:
        index = torch.searchsorted(queue, number).to(queue.dtype)
    else:
        index = (queue[:, :, None] < number[:, None]).to(queue.dtype).sum(1)
    index = torch.where(free & (number <= asked[:, None]), index, -1)
    return Births(index.long(), number.long(), torch.minimum(asked, offered).long(), (asked - offered).relu().long())
