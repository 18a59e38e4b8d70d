"""The matching stage of a tracker that keeps hypotheses."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from torch import Tensor

from mpt_torch.tracking import kalman
from mpt_torch.tracking.distances import Pairs
from mpt_torch.tracking.hypotheses.branching import branch
from mpt_torch.tracking.hypotheses.resolution import report, resolve
from mpt_torch.tracking.hypotheses.review import review
from mpt_torch.tracking.matching import Matches, match
from mpt_torch.tracking.state import Revisions, State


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
