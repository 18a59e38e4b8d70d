"""Before the matching: which groups are ambiguous, and which are clear again."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mpt_torch.tracking.distances import Pairs, high_affinities
from mpt_torch.tracking.hypotheses.groups import Groups, similar_groups
from mpt_torch.tracking.lifecycle import confirmed
from mpt_torch.tracking.state import Hypotheses, rows_of, taken

# Hypotheses that differ only long ago are equal but for rounding, which must not choose among them.
RESOLUTION = 1e-3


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
