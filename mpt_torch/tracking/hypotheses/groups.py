"""The search for similar assignments, and the merging of those that share a track or a detection."""

from typing import NamedTuple

import torch
from torch import Tensor

from mpt_torch.ops.loops import repeat_while

NO_GROUP = 2**23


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
