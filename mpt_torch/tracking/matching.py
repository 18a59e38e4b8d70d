"""Which track takes which detection."""

from typing import NamedTuple

import torch
from torch import Tensor

from mpt_torch.ops.assignment import maximise_gain
from mpt_torch.tracking.detections import Observed
from mpt_torch.tracking.settings import Settings


class Matches(NamedTuple):
    """The result of the matching."""

    detection: Tensor  # [B, N] each track's detection, or -1
    optimal: Tensor  # [B]


def match(settings: Settings, affinity: Tensor, seen: Observed) -> Matches:
    """Solve `affinity` `[B, N, M]` at once, or for the high detections and then for the low ones."""
    if settings.matching != "two_stage":
        return Matches(*maximise_gain(affinity, settings.solver_budget))
    high = seen.high[:, None]
    first = Matches(*maximise_gain(torch.where(high, affinity, -1), settings.solver_budget))
    done = first.detection >= 0
    second = Matches(*maximise_gain(torch.where(high | done[:, :, None], -1, affinity), settings.solver_budget))
    return Matches(torch.where(done, first.detection, second.detection), first.optimal & second.optimal)
