"""After the matching: each hypothesis of an ambiguous group goes on with every detection it could take, or none."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils import _pytree as pytree

from mpt_torch.tracking import kalman
from mpt_torch.tracking.detections import Observed
from mpt_torch.tracking.hypotheses.review import NO_GROUP, RESOLUTION, Review
from mpt_torch.tracking.settings import Settings, Values
from mpt_torch.tracking.state import Hypotheses, Motion, State, rows_of, taken

_GROUP_STRIDE = 2**21  # above every cost, so that one sort orders by group and then by cost


class Postponed(NamedTuple):
    """What waits for a later frame."""

    hypotheses: Hypotheses
    tracks: Tensor  # [B, N] their embeddings are not remembered meanwhile
    detections: Tensor  # [B, M] they start no track


def no_hypotheses(settings: Settings, like: Tensor, motion: Motion) -> Hypotheses:
    """Free slots for the streams of `like` `[B, N]`, for filters of the kind of `motion`."""
    slots = like.new_zeros(like.shape[0], settings.hypothesis_slots)
    return Hypotheses(
        ids=slots.long(),
        group=slots.long(),
        detections=slots.long(),
        depth=slots.long(),
        shown=slots.bool(),
        age=slots,
        history=slots.new_zeros(*slots.shape, settings.max_delay, dtype=torch.int64),
        record=slots.new_zeros(*slots.shape, settings.max_delay, 5),
        motion=pytree.tree_map(lambda part: slots.new_zeros(*part.shape[:2], slots.shape[1]), motion),
    )


def branch(
    settings: Settings, values: Values, state: State, seen: Observed, review: Review, index: Tensor
) -> Postponed:
    """The next hypotheses, from the predicted `state` and the matching, `index` `[B, N]`.

    The parents are the H hypotheses and then the N tracks, of which only those count that have no hypotheses yet.
    """
    pool, group = review.pool, review.groups.of_track
    opening, on_offer = _offers(review, index)
    slot = torch.cat([review.slot, torch.arange(state.capacity, device=index.device).expand_as(index)], 1)
    fertile = torch.cat([pool.ids > 0, ~review.was_open], 1) & taken(opening, slot)
    was_shown = torch.cat([pool.shown, torch.ones_like(opening)], 1)
    missed, depth = (torch.cat([part, torch.zeros_like(index)], 1) for part in (pool.missed(), pool.depth))

    # Children [B, H + N, 1 + M]: the first column takes no detection.
    fit = pad(torch.cat([review.fit, review.affinity.detach()], 1), (1, 0))
    column = torch.arange(fit.shape[2], device=index.device)
    shown = was_shown[:, :, None] & (column == taken(index, slot)[:, :, None] + 1)
    needed = shown | ((missed == depth)[:, :, None] & (column == 0))
    possible = fertile[:, :, None] & (needed | (column == 0) | (pad(rows_of(on_offer, slot), (1, 0)) & (fit > 0)))
    cost = ((1 - fit.clamp(0, 1) + (review.margin * missed)[:, :, None]) / RESOLUTION).round().long() + 1
    child, used, fits = _cheapest(settings, values, possible, torch.where(needed, 0, cost), taken(group, slot), group)

    parent, detection = child // fit.shape[2], child % fit.shape[2] - 1
    track, took = taken(slot, parent), detection >= 0
    boxes, scores = taken(seen.boxes, detection), taken(seen.scores, detection)
    motion = pytree.tree_map(lambda *parts: taken(torch.cat(parts, 2), parent), pool.motion, state.motion)
    motion = kalman.choose(took, kalman.update(settings, values, motion, boxes, scores), motion)
    record = torch.cat([boxes.transpose(1, 2), scores[:, :, None]], 2).detach()
    hypotheses = Hypotheses(
        ids=used * taken(state.ids, track),
        group=used * taken(group, track),
        detections=used * taken(review.detections, track),
        depth=used * (taken(depth, parent) + 1),
        shown=used & taken(shown.flatten(1), child),
        age=torch.where(used & ~took, taken(torch.cat([pool.age, state.age], 1), parent), 0),
        history=_extended(pool.history, parent, used, detection + 1),
        record=_extended(pool.record, parent, used, record * took[:, :, None]),
        motion=pytree.tree_map(lambda part: torch.where(used[:, None], part, 0), motion),
    )
    waiting = opening & taken(fits, group)
    return Postponed(hypotheses, waiting, (on_offer & waiting[:, :, None]).any(1))


def _offers(review: Review, index: Tensor) -> tuple[Tensor, Tensor]:
    """The tracks `[B, N]` whose decision is to be postponed, and the detections `[B, N, M]` that each may try."""
    group, their_group = review.groups.of_track[:, :, None], review.groups.of_detection[:, None]
    matched = index[:, :, None] == torch.arange(their_group.shape[2], device=index.device)
    owner = torch.where(matched, group, NO_GROUP).amin(1, keepdim=True)
    # A detection that went to a track outside the group is settled, and only a surplus may hold up a birth.
    spare = (group == their_group) & (owner == NO_GROUP) & review.surplus[:, :, None]
    going_on = ((group == group.transpose(1, 2)) & review.was_open[:, None]).any(2)
    opening = review.ambiguous & (going_on | ~review.surplus | spare.any(2))
    return opening, spare | ((group == their_group) & (owner == group))


def _cheapest(
    settings: Settings, values: Values, possible: Tensor, cost: Tensor, of_parent: Tensor, of_track: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Fill the H slots with each group's `max_hypotheses` cheapest children, for as many groups as fit.

    Returns:
        Each slot's child as a flat index `[B, H]`, whether the slot is used `[B, H]`, and which groups fit `[B, N]`.
    """
    key = torch.where(possible, of_parent[:, :, None] * _GROUP_STRIDE + cost, NO_GROUP * _GROUP_STRIDE)
    order = key.flatten(1).argsort(dim=1, stable=True)
    count = torch.zeros_like(of_track).scatter_add(1, of_parent, possible.sum(2))
    size = torch.minimum(count, values["max_hypotheses"].long())
    end = size.cumsum(1)
    fits = end <= settings.hypothesis_slots
    place = torch.arange(settings.hypothesis_slots, device=cost.device)
    used = place < (end * fits).amax(1, keepdim=True)
    group = used * (end[:, None] <= place[:, None]).sum(2)
    dropped_before = (count - size).cumsum(1) - (count - size)
    return taken(order, used * (place + taken(dropped_before, group))), used, fits


def _extended(past: Tensor, parent: Tensor, used: Tensor, latest: Tensor) -> Tensor:
    """Each child's `latest` `[B, H, ...]` in front of its parent's `past` `[B, H, L, ...]`, which a track lacks."""
    slots = past.shape[1]
    widen = (...,) + (None,) * (past.ndim - 2)
    inherited = rows_of(past, parent.clamp(max=slots - 1)) * (parent < slots)[widen]
    return torch.cat([latest[:, :, None], inherited[:, :, :-1]], 2) * used[widen]
