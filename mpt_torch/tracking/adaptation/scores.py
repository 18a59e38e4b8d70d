"""How far each detection is trusted: by the stream's own scale of scores, unless the user has set a threshold."""

import torch
from torch import Tensor

from mpt_torch.tracking.adaptation.statistics import confidence, estimates
from mpt_torch.tracking.detections import Observed
from mpt_torch.tracking.settings import Settings, Values, is_auto
from mpt_torch.tracking.state import State

# Confidences.
_UNTRUSTED, _TRUSTED = 0.31, 0.94
_MIN_CANDIDATE = 0.3


def calibrate(values: Values, state: State, seen: Observed) -> tuple[Values, Observed]:
    """Add the stream's estimates to the values, and give each detection a `trust`. Over a half, it is high."""
    assert state.statistics is not None
    values = values | estimates(state.statistics, values["elapsed"])
    gradual = ((confidence(values, seen.scores) - _UNTRUSTED) / (_TRUSTED - _UNTRUSTED)).clamp(0, 1)
    trust = torch.where(is_auto(values["high_score"]), gradual, seen.high.to(gradual.dtype))
    return values, seen._replace(trust=trust, high=seen.usable & (trust > 0.5))


def may_start(settings: Settings, values: Values, state: State, seen: Observed, tiled: bool) -> Tensor:
    """Mark `[B, M]` the detections that may begin a candidate. What covers one is weighed when it is confirmed."""
    promising = (confidence(values, seen.scores) >= _MIN_CANDIDATE) | ~values["scores_known"]
    enough = torch.where(is_auto(values["birth_score"]), promising, seen.scores >= values["birth_score"])
    return seen.usable & enough & (seen.high | is_auto(values["high_score"]))


def birth_confidence(values: Values, scores: Tensor) -> Tensor:
    """Give the `confidence` of `scores` `[B, N]`, but at least 1 for those that meet a `birth_score` of the user's."""
    vouched = ~is_auto(values["birth_score"]) & (scores >= values["birth_score"])
    calibrated = confidence(values, scores)
    return torch.where(vouched, calibrated.clamp(min=1), calibrated)
