"""How far each detection is trusted: by the stream's own scale of scores, unless the user has set a threshold."""

import torch
from torch import Tensor

from mpt_torch.tracking.adaptation.statistics import confidence
from mpt_torch.tracking.detections import Observed
from mpt_torch.tracking.settings import Values, is_auto

# Confidences.
_UNTRUSTED, _TRUSTED = 0.31, 0.94
_WORTH_WATCHING = 0.3


def calibrated(values: Values, seen: Observed) -> Observed:
    """`seen` with each detection's `trust`, and `high` where that is over a half."""
    gradual = ((confidence(values, seen.scores) - _UNTRUSTED) / (_TRUSTED - _UNTRUSTED)).clamp(0, 1)
    trust = torch.where(is_auto(values["high_score"]), gradual, seen.high.to(gradual.dtype))
    return seen._replace(trust=trust, high=seen.usable & (trust > 0.5))


def may_start(values: Values, seen: Observed) -> Tensor:
    """`[B, M]`: the detections that begin a candidate track if no track takes them."""
    promising = (confidence(values, seen.scores) >= _WORTH_WATCHING) | ~values["scores_known"]
    enough = torch.where(is_auto(values["birth_score"]), promising, seen.scores >= values["birth_score"])
    return seen.usable & enough & (seen.high | is_auto(values["high_score"]))


def birth_confidence(values: Values, scores: Tensor) -> Tensor:
    """`[B, N]` the `confidence` of `scores` `[B, N]`. One that meets the user's own `birth_score` is beyond doubt."""
    vouched = ~is_auto(values["birth_score"]) & (scores >= values["birth_score"])
    own = confidence(values, scores)
    return torch.where(vouched, own.clamp(min=1), own)
