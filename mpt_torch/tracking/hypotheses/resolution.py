"""After the matching: the tracks of a group that is clear again take over their best hypotheses."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from mpt_torch.ops.boxes import all_pairs, iou
from mpt_torch.ops.greedy import ranks
from mpt_torch.ops.loops import repeat_while
from mpt_torch.tracking import kalman
from mpt_torch.tracking.detections import Observed, unit_boxes
from mpt_torch.tracking.hypotheses.review import RESOLUTION, Review
from mpt_torch.tracking.lifecycle import confirmed
from mpt_torch.tracking.matching import Matches
from mpt_torch.tracking.settings import Settings, Values
from mpt_torch.tracking.state import Hypotheses, Revisions, State, rows_of, taken

_UNFIT = -2000.0  # below the merit of any hypothesis that fits, whatever it has missed


class Verdict(NamedTuple):
    """The choice among the hypotheses of resolved groups."""

    closing: Tensor  # [B, H] all of them
    chosen: Tensor  # [B, H] one for each track
    labels: Tensor  # [B, H] that track's class


def resolve(settings: Settings, state: State, review: Review, matches: Matches) -> tuple[State, Matches, Verdict]:
    """Give each resolved track the hypothesis that best fits its detection, so that no two share an earlier one."""
    pool = review.pool
    closing = (pool.ids > 0) & taken(review.resolved, review.slot)
    detection = taken(matches.detection, review.slot)
    fit = torch.where(detection >= 0, review.fit.gather(2, detection.clamp(min=0)[:, :, None])[:, :, 0], -1)
    # A hypothesis that skipped a frame only beats one with a detection if it is better by the margin.
    missed = pool.missed()
    merit = torch.where(fit > 0, fit - review.margin * missed, torch.where(pool.shown, _UNFIT, _UNFIT - 1 - missed))
    chosen, complete = _compatible(pool, closing, (merit / RESOLUTION).round() + pool.shown * 1.5, settings)
    chosen = torch.where(complete[:, None], chosen, closing & pool.shown)

    belongs = closing[:, :, None] & (pool.ids[:, :, None] == state.ids[:, None])  # [B, H, N]
    heir = _first(belongs & chosen[:, :, None], 1)
    # The hypothesis that earned the match may have lost its past to another track.
    unearned = (belongs & (fit > 0)[:, :, None]).any(1) & (taken(fit, heir) <= 0)
    swap = review.resolved & ~taken(pool.shown, heir)
    state = replace(
        state,
        motion=kalman.choose(swap, pytree.tree_map(lambda part: taken(part, heir), pool.motion), state.motion),
        age=torch.where(swap, taken(pool.age, heir), state.age),
    )
    optimal = matches.optimal & review.groups.complete & complete
    verdict = Verdict(closing, chosen, taken(state.labels, review.slot))
    return state, Matches(torch.where(unearned, -1, matches.detection), optimal), verdict


def _first(mask: Tensor, axis: int) -> Tensor:
    """The lowest index along `axis` (1 or 2) at which `mask` `[B, X, Y]` holds, or -1."""
    size = mask.shape[axis]
    index = torch.arange(size, device=mask.device)
    lowest = torch.where(mask, index[:, None] if axis == 1 else index, size).amin(axis)
    return torch.where(lowest < size, lowest, -1)


class _Choice(NamedTuple):
    undecided: Tensor  # [B, H]
    chosen: Tensor  # [B, H]


def _compatible(pool: Hypotheses, closing: Tensor, merit: Tensor, settings: Settings) -> tuple[Tensor, Tensor]:
    """`[B, H]` hypotheses by falling `merit`, but for those that share a track or a detection with a better one."""
    history = torch.where(pool.history > 0, pool.history, -1)
    clash = (history[:, :, None] == pool.history[:, None]).any(3) | (pool.ids[:, :, None] == pool.ids[:, None])
    rank = ranks(merit)
    yields = clash & (rank[:, :, None] > rank[:, None])

    def choose(now: _Choice) -> _Choice:
        winners = now.undecided & ~(yields & now.undecided[:, None]).any(2)
        return _Choice(now.undecided & ~(clash & winners[:, None]).any(2), now.chosen | winners)

    start = _Choice(closing.clone(), torch.zeros_like(closing))
    end = repeat_while(lambda now: now.undecided, choose, start, settings.solver_budget)
    return end.chosen, ~end.undecided.any(1)


def report(
    settings: Settings, values: Values, seen: Observed, review: Review, verdict: Verdict, state: State, births: Tensor
) -> tuple[State, Revisions]:
    """What the verdict changes in earlier frames. `births` `[B, N]` is the detection that started a track, or -1."""
    pool = review.pool
    was_shown = _first((pool.ids[:, :, None] == pool.ids[:, None]) & pool.shown[:, None], 2)
    changed = verdict.chosen[:, :, None] & (pool.history != rows_of(pool.history, was_shown))

    founder = _founders(seen, review, verdict, births)  # [B, H, N]
    state = replace(state, hits=state.hits + founder.any(1))
    newborn = _first(founder & confirmed(settings, values, state)[:, None], 2)
    last_step = torch.arange(settings.max_delay, device=births.device) == 0
    return state, Revisions(
        valid=changed | ((newborn >= 0)[:, :, None] & last_step),
        ids=torch.where(newborn >= 0, taken(state.ids, newborn), pool.ids),
        labels=torch.where(newborn >= 0, taken(state.labels, newborn), verdict.labels),
        detection_index=pool.history - 1,
        boxes=pool.record[..., :4].contiguous(),
        scores=pool.record[..., 4].contiguous(),
    )


def _founders(seen: Observed, review: Review, verdict: Verdict, births: Tensor) -> Tensor:
    """`[B, H, N]` pairs a new track with a hypothesis whose last detection nobody kept: the person's first sighting."""
    last = review.pool.history[:, :, 0]
    kept = ((last[:, :, None] == last[:, None]) & verdict.chosen[:, None]).any(2)
    spare = verdict.closing & (last > 0) & ~kept
    group, their_group = taken(review.groups.of_track, review.slot), taken(review.groups.of_detection, births)
    possible = spare[:, :, None] & (births >= 0)[:, None] & (group[:, :, None] == their_group[:, None])
    earlier = torch.where(spare[:, None], review.pool.record[:, :, 0, :4].transpose(1, 2), unit_boxes(seen.boxes))
    overlap = torch.where(possible, iou(*all_pairs(earlier, taken(seen.boxes.detach(), births))), 0)
    its_track = _first((overlap == overlap.amax(2, keepdim=True)) & (overlap > 0), 2)
    wanted = its_track[:, :, None] == torch.arange(births.shape[1], device=births.device)
    overlap = torch.where(wanted, overlap, 0)
    its_founder = _first(wanted & (overlap == overlap.amax(1, keepdim=True)), 1)
    return its_founder[:, None] == torch.arange(last.shape[1], device=births.device)[:, None]
