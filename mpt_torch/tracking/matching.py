"""Which track takes which detection."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mpt_torch.ops.assignment import maximise_gain
from mpt_torch.ops.greedy import match_greedily
from mpt_torch.ops.loops import repeat_while
from mpt_torch.ops.tiles import Tiles
from mpt_torch.tracking.detections import Observed
from mpt_torch.tracking.distances import Pairs, rematch_affinities
from mpt_torch.tracking.lifecycle import confirmed
from mpt_torch.tracking.settings import Settings


class Matches(NamedTuple):
    """The result of the matching."""

    detection: Tensor  # [B, N] each track's detection, or -1
    optimal: Tensor  # [B]
    undecided: Tensor | None = None  # [B, N] tracks whose match may yet be revised: they remember no embedding
    reserved: Tensor | None = None  # [B, M] detections that such a track may yet take: they start no track


def match(pairs: Pairs, affinity: Tensor, lost: Tensor) -> Matches:
    """Solve `affinity` `[B, N, M]` in the stages that the settings ask for. `lost` `[B, N]` is as in `affinities`."""
    settings, seen = pairs.settings, pairs.seen
    if settings.rematch == "none":
        return _main_stages(settings, affinity, seen, pairs.state.age)
    again = rematch_affinities(pairs)
    if settings.rematch != "all":
        settled = confirmed(settings, pairs.values, pairs.state)
        affinity = torch.where(settled[:, :, None], affinity, -math.inf)
        again = torch.where((settled if settings.rematch == "tentative" else lost)[:, :, None], -math.inf, again)
    return _match_leftovers(settings, _main_stages(settings, affinity, seen, pairs.state.age), again, seen)


def match_in_tiles(settings: Settings, affinity: Tensor, tiles: Tiles) -> Matches:
    """`match` for settings that `can_tile`, and `affinity` `[B G, K, T]`."""
    return Matches(*maximise_gain(affinity, None, tiles, settings.favour_close))


def _main_stages(settings: Settings, affinity: Tensor, seen: Observed, age: Tensor) -> Matches:
    if settings.matching == "cascade":
        return _cascade(settings, affinity, seen, age.detach())
    if settings.matching != "two_stage":
        return _solve(settings, affinity, seen)
    high = seen.high[:, None]
    first = _solve(settings, torch.where(high, affinity, -math.inf), seen)
    rest = torch.where(high | (first.detection >= 0)[:, :, None], -math.inf, affinity)
    return _joined(first, _solve(settings, rest, seen))


def _solve(settings: Settings, affinity: Tensor, seen: Observed) -> Matches:
    if settings.solver == "greedy":
        return Matches(*match_greedily(affinity, seen.scores, settings.solver_budget))
    if settings.masking:
        return Matches(*maximise_gain(affinity, settings.solver_budget, squared=settings.favour_close))
    if settings.favour_close:
        affinity = affinity.detach() * affinity.detach().abs()
    # Lifted until the worst pair gains nothing, every pair competes; those beyond their limit are undone afterwards.
    worst = torch.where(affinity > -math.inf, affinity, 0).amin((1, 2), keepdim=True).clamp(max=0)
    detection, optimal = maximise_gain(affinity - worst, settings.solver_budget)
    within = affinity.gather(2, detection.clamp(min=0)[:, :, None])[:, :, 0] > 0
    return Matches(torch.where(within, detection, -1), optimal)


def _joined(first: Matches, second: Matches) -> Matches:
    return Matches(torch.maximum(first.detection, second.detection), first.optimal & second.optimal)


def _leftovers(matches: Matches, affinity: Tensor) -> Tensor:
    """`affinity` `[B, N, M]` without the tracks and detections that are matched."""
    taken = (matches.detection[:, :, None] == torch.arange(affinity.shape[2], device=affinity.device)).any(1)
    return torch.where((matches.detection >= 0)[:, :, None] | taken[:, None], -math.inf, affinity)


def _match_leftovers(settings: Settings, matches: Matches, affinity: Tensor, seen: Observed) -> Matches:
    return _joined(matches, _solve(settings, _leftovers(matches, affinity), seen))


class _Cascade(NamedTuple):
    detection: Tensor  # [B, N]
    optimal: Tensor  # [B]
    level: Tensor  # [B, 1] the age whose turn is next, or inf


def _cascade(settings: Settings, affinity: Tensor, seen: Observed, age: Tensor) -> Matches:
    """Tracks choose by `age` `[B, N]`, youngest first. Ages at which nothing can be matched take no round."""
    affinity = affinity.detach()

    def next_level(rest: Tensor, waiting: Tensor) -> Tensor:
        return torch.where(waiting & (rest.amax(2) > 0), age, math.inf).amin(1, keepdim=True)

    def one_level(now: _Cascade) -> _Cascade:
        turn = torch.where((age == now.level)[:, :, None], affinity, -math.inf)
        matches = _match_leftovers(settings, Matches(now.detection, now.optimal), turn, seen)
        return _Cascade(matches.detection, matches.optimal, next_level(_leftovers(matches, affinity), age > now.level))

    unmatched = torch.full(age.shape, -1, device=age.device)
    start = _Cascade(unmatched, age.new_ones(age.shape[0], dtype=torch.bool), next_level(affinity, age >= 0))
    # Every level spends the whole budget, so their number grows only slowly with it.
    levels = None if settings.solver_budget is None else 2 + settings.solver_budget // 8
    end = repeat_while(lambda now: now.level < math.inf, one_level, start, levels)
    return Matches(end.detection, end.optimal & (end.level[:, 0] == math.inf))
