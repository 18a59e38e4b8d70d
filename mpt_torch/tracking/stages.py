"""The stages of the step, and the one place where a tracker's are chosen."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from mpt_torch.tracking import births, distances, kalman, lifecycle, report
from mpt_torch.tracking.adaptation import classes, confirmation, scores, statistics
from mpt_torch.tracking.adaptation import distances as adaptive_distances
from mpt_torch.tracking.adaptation import kalman as adaptive_kalman
from mpt_torch.tracking.detections import Observed
from mpt_torch.tracking.settings import Settings, Values
from mpt_torch.tracking.state import Motion, State


class Stages(NamedTuple):
    """The functions that `step` calls, in its order. Each one's docstring gives its arguments."""

    allocate: Callable[[State], State]  # adds the tensors that these stages keep to a new state
    calibrate: Callable[[Settings, Values, State, Observed], tuple[Values, Observed]]
    predict: Callable[[Settings, Values, Motion, Tensor, Tensor, Tensor | None], Motion]
    affinity: Callable[[distances.Pairs, Tensor], Tensor]
    correct: Callable[[Settings, Values, State, Observed, Tensor, Tensor], State]
    retire: Callable[[Settings, Values, State, Tensor], State]
    may_start: Callable[[Settings, Values, State, Observed, bool], Tensor]
    admit: Callable[[State, births.Births], State]
    initiate: Callable[[Settings, Values, Tensor], Motion]
    classify: Callable[[State, Observed, Tensor, Tensor], State]
    confirm: Callable[[Settings, Values, State, Observed, Tensor, bool], State]
    report: Callable[[Settings, Values, State, Observed, Tensor], report.Report]
    rounds_alike: bool  # whether every engine gives the same bits


# The papers' trackers, whose noise and thresholds are settings. `confirm` has no work, since their hits decide.
FIXED = Stages(
    allocate=lambda state: state,
    calibrate=lambda settings, values, state, seen: (values, seen),
    predict=kalman.advance,
    affinity=distances.affinities,
    correct=kalman.correct,
    retire=lifecycle.retire,
    may_start=births.may_start,
    admit=births.give_ids,
    initiate=kalman.initiate,
    classify=lifecycle.take_latest_label,
    confirm=lambda settings, values, state, seen, born, tiled: state,
    report=report.confirmed_tracks,
    rounds_alike=False,
)
# `default`, which learns those from each stream.
ADAPTIVE = Stages(
    allocate=statistics.allocate,
    calibrate=scores.calibrate,
    predict=adaptive_kalman.advance,
    affinity=adaptive_distances.affinities,
    correct=adaptive_kalman.correct,
    retire=confirmation.retire,
    may_start=scores.may_start,
    admit=confirmation.admit_candidates,
    initiate=adaptive_kalman.initiate,
    classify=classes.vote,
    confirm=confirmation.confirm,
    report=report.identified_tracks,
    rounds_alike=True,
)


def stages_of(settings: Settings) -> Stages:
    """Choose the stages for these settings."""
    return ADAPTIVE if settings.adaptive else FIXED
