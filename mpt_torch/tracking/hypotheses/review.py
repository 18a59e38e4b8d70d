"""Before the matching: which groups are ambiguous, and which are clear again."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mpt_torch.ops.loops import repeat_while
from mpt_torch.tracking.distances import Pairs, high_affinities
from mpt_torch.tracking.lifecycle import confirmed
from mpt_torch.tracking.state import Hypotheses, rows_of, taken

NO_GROUP = 2**23
# Hypotheses that differ only long ago are equal but for rounding, which must not choose among them.
RESOLUTION = 1e-3


class Groups(NamedTuple):
    """A group is named after its lowest slot. A track that is similar to nothing is a group by itself."""

    of_track: Tensor  # [B, N] int64
    of_detection: Tensor  # [B, M] int64, or NO_GROUP
    complete: Tensor  # [B] false where the budget ran out


class _Search(NamedTuple):
    reached: Tensor  # [B, N, M] 1 at the similar assignments so far
    group: Tensor  # [B, N]
    changed: Tensor  # [B]


def similar_groups(affinity: Tensor, margin: Tensor, together: Tensor, budget: int | None = None) -> Groups:
    """Start at each detection's nearest track, and spread along rows and columns in steps of less than `margin`.

    Args:
        affinity: `[B, N, M]`; only pairs above 0 count.
        margin: `[B, 1]`, at most 1.
        together: `[B, N, N]` tracks that are in one group from the start.
        budget: a fixed number of rounds.
    """
    affinity = torch.where(affinity > 0, affinity, -2)
    chains = {axis: _chains(affinity, margin[:, :, None], axis) for axis in (1, 2)}
    slots = torch.arange(affinity.shape[1], device=affinity.device)
    together = together | (slots[:, None] == slots)

    def spread(search: _Search) -> _Search:
        reached = search.reached
        for axis, chain in chains.items():
            reached = torch.zeros_like(reached).scatter_add(axis, chain, reached).gather(axis, chain).clamp(max=1)
        by_detection = torch.where(reached > 0, _of_detection(reached, search.group)[:, None], NO_GROUP).amin(2)
        group = torch.where(together, torch.minimum(search.group, by_detection)[:, None], NO_GROUP).amin(2)
        return _Search(reached, group, (group != search.group).any(1) | ((reached - search.reached).amax((1, 2)) > 0))

    nearest = ((affinity == affinity.amax(1, keepdim=True)) & (affinity > 0)).to(affinity.dtype)
    start = _Search(nearest, slots.repeat(affinity.shape[0], 1), together.new_ones(affinity.shape[0]))
    search = repeat_while(lambda search: search.changed, spread, start, budget)
    return Groups(search.group, _of_detection(search.reached, search.group), ~search.changed)


def _of_detection(reached: Tensor, group: Tensor) -> Tensor:
    return torch.where(reached > 0, group[:, :, None], NO_GROUP).amin(1)


def _chains(affinity: Tensor, margin: Tensor, axis: int) -> Tensor:
    """`[B, N, M]` int64: along `axis`, entries that are linked by steps of less than `margin` get the same number."""
    ordered, order = affinity.sort(axis)
    step = ordered - ordered.roll(1, axis)  # not above 0 where it wraps round
    return torch.zeros_like(order).scatter(axis, order, ((step >= margin) & (step > 0)).cumsum(axis))


class Review(NamedTuple):
    """The state of the ambiguous groups. What holds for a group stands at each of its tracks."""

    pool: Hypotheses  # without the groups that lost a track
    slot: Tensor  # [B, H] each hypothesis's track
    fit: Tensor  # [B, H, M] its affinity to the high detections
    margin: Tensor  # [B, 1] Delta, as an affinity
    groups: Groups
    affinity: Tensor  # [B, N, M] to be matched: a resolved track has that of its best hypothesis
    detections: Tensor  # [B, N] n_D
    surplus: Tensor  # [B, N] n_D > n_T
    was_open: Tensor  # [B, N] the track has hypotheses
    ambiguous: Tensor  # [B, N] and there is room to postpone the decision
    resolved: Tensor  # [B, N]


def review(pairs: Pairs, pool: Hypotheses, affinity: Tensor, lost: Tensor) -> Review:
    """Group tracks and high detections by `affinity` `[B, N, M]` and by that of the tracks' hypotheses."""
    settings, values, state = pairs.settings, pairs.values, pairs.state
    pool, owns = _living(pool, state.ids)
    slot = (owns * torch.arange(state.capacity, device=owns.device)).amax(2)
    was_open = owns.any(1)
    fit = _fit(pairs, pool, slot)
    others = torch.where(pool.shown[:, :, None], -math.inf, fit - RESOLUTION)
    best = affinity.detach().scatter_reduce(1, slot[:, :, None].expand_as(others), others, "amax")

    eligible = confirmed(settings, values, state)
    if not settings.postpone_lost:
        eligible = eligible & (was_open | ~lost)
    margin = (values["similarity_margin"] / values["max_distance"]).detach().clamp(max=1)
    former = _of_track(owns, pool.group + 1)
    together = (former[:, :, None] == former[:, None]) & was_open[:, None]
    contested = torch.where(eligible[:, :, None] & pairs.seen.high[:, None], best, -1)
    groups = similar_groups(contested, margin, together, settings.solver_budget)

    same = groups.of_track[:, :, None] == groups.of_track[:, None]
    tracks, detections = same.sum(2), (groups.of_track[:, :, None] == groups.of_detection[:, None]).sum(2)
    surplus, ambiguous = detections > tracks, torch.zeros_like(was_open)
    if settings.postpone_missing:
        ambiguous = (detections < tracks) & ((detections > 0) | was_open)
    if settings.postpone_surplus:  # as many detections as a frame ago are people, not duplicates
        ambiguous = ambiguous | (surplus & (detections != _of_group(same, _of_track(owns, pool.detections))))
    complete = groups.complete[:, None]
    resolved = was_open & ~ambiguous & complete
    # Each track needs two hypotheses: the one that is shown, and the one without any detection to fall back on.
    room = (2 * tracks <= values["max_hypotheses"]) & (
        _of_group(same, _of_track(owns, pool.depth)) < settings.max_delay
    )
    affinity = torch.where(resolved[:, :, None] & (best > affinity), best, affinity)
    ambiguous = ambiguous & room & complete
    return Review(pool, slot, fit, margin, groups, affinity, detections, surplus, was_open, ambiguous, resolved)


def _of_track(owns: Tensor, numbers: Tensor) -> Tensor:
    """`[B, N]`: the greatest of `numbers` `[B, H]` among each track's hypotheses, or 0."""
    return (owns * numbers[:, :, None]).amax(1)


def _of_group(same: Tensor, numbers: Tensor) -> Tensor:
    """`[B, N]`: the greatest of `numbers` `[B, N]` in each track's group."""
    return (same * numbers[:, None]).amax(2)


def _living(pool: Hypotheses, ids: Tensor) -> tuple[Hypotheses, Tensor]:
    """Drop the groups in which a track has ended; `[B, H, N]` says which track each hypothesis left belongs to."""
    used = pool.ids > 0
    owns = pool.ids[:, :, None] == ids[:, None]
    orphan = used & ~owns.any(2)
    used = used & ~((pool.group[:, :, None] == pool.group[:, None]) & orphan[:, None]).any(2)
    return replace(pool, ids=torch.where(used, pool.ids, 0)), owns & used[:, :, None]


def _fit(pairs: Pairs, pool: Hypotheses, slot: Tensor) -> Tensor:
    """`[B, H, M]` by the tracks' own distance. A hypothesis shares its track's class and appearance."""
    ids = torch.where(pool.age > pairs.values["max_age"] + 1, 0, pool.ids)
    view = replace(pairs.state, ids=ids, labels=taken(pairs.state.labels, slot), motion=pool.motion, memory=None)
    if pairs.settings.uses("buffered"):
        view = replace(view, scores=taken(view.scores, slot))
    theirs = Pairs(pairs.settings, pairs.values, view, pairs.seen, pairs.origins)
    if pairs.comparable is not None:
        theirs.comparable = rows_of(pairs.comparable, slot)
        theirs.known["appearance"] = rows_of(pairs.distance("appearance"), slot)
    return high_affinities(theirs).detach()
