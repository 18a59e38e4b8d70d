"""From predicted tracks and detections to matches: distances, then the assignment."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from torch import Tensor

from mpt_torch.tracking import kalman
from mpt_torch.tracking.crowds import nearby_pairs
from mpt_torch.tracking.detections import Observed
from mpt_torch.tracking.distances import Pairs
from mpt_torch.tracking.hypotheses.branching import branch
from mpt_torch.tracking.hypotheses.resolution import report, resolve
from mpt_torch.tracking.hypotheses.review import review
from mpt_torch.tracking.matching import Matches, match, match_in_tiles
from mpt_torch.tracking.settings import Settings, Values
from mpt_torch.tracking.state import Revisions, State
from mpt_torch.tracking.tracked_boxes import origins


class Association(NamedTuple):
    """What the matching has decided."""

    state: State  # as predicted, unless a postponed decision has changed a track's course
    matches: Matches
    affinity: Tensor  # [B, N, M], or by tile
    revise: Callable[[State, Tensor], tuple[State, Revisions | None]]  # to be called with the births


def associate(
    affinities: Callable[[Pairs, Tensor], Tensor],
    settings: Settings,
    values: Values,
    state: State,
    seen: Observed,
    lost: Tensor,
    warp: Tensor | None,
    tiled: bool,
) -> Association:
    """Match the predicted `state` with what is `seen`. `lost` `[B, N]` marks the tracks that the last step missed."""
    if tiled:
        tiles, pairs = nearby_pairs(settings, values, state, seen)
        affinity = affinities(pairs, tiles.rows(lost))
        return Association(state, match_in_tiles(settings, affinity, tiles), affinity, _nothing_to_revise)
    pairs = Pairs(settings, values, state, seen, origins(seen, warp) if settings.reads_predictions else None)
    affinity = affinities(pairs, lost)
    if settings.postpones:
        state, matches, revise = match_with_hypotheses(pairs, affinity, lost, values["elapsed"], warp)
        return Association(state, matches, affinity, revise)
    return Association(state, match(pairs, affinity, lost), affinity, _nothing_to_revise)


def _nothing_to_revise(state: State, births: Tensor) -> tuple[State, None]:
    return state, None


def match_with_hypotheses(
    pairs: Pairs, affinity: Tensor, lost: Tensor, elapsed: Tensor, warp: Tensor | None
) -> tuple[State, Matches, Callable[[State, Tensor], tuple[State, Revisions]]]:
    """As `match`, `elapsed` `[B, 1]` after the last step. Also gives `report`, to be called after the births."""
    settings, values, state, seen = pairs.settings, pairs.values, pairs.state, pairs.seen
    pool = state.hypotheses
    assert pool is not None
    motion = kalman.advance(settings, values, pool.motion, pool.age > 0, elapsed, warp)
    groups = review(pairs, replace(pool, motion=motion, age=pool.age + elapsed), affinity, lost)
    state, matches, verdict = resolve(settings, state, groups, match(pairs, groups.affinity, lost))
    hypotheses, undecided, reserved = branch(settings, values, state, seen, groups, matches.detection)
    matches = matches._replace(undecided=undecided, reserved=reserved)
    return replace(state, hypotheses=hypotheses), matches, partial(report, settings, values, seen, groups, verdict)
