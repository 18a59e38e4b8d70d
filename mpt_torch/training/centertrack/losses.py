"""The focal loss of the heatmap, and an L1 loss for each other head."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from mpt_torch.training import distributed

_WEIGHTS = {"heatmap": 1, "size": 0.1, "offset": 1, "displacement": 1, "tracked_wh": 0.1, "tracked_ltrb": 0.1, "iou": 1}
_SINGLE_FRAME = ("size", "offset")  # the heads that also learn from a person who has just appeared
_ALPHA, _BETA = 2, 4


def focal_sum(logits: Tensor, heatmap: Tensor, ignored: Tensor) -> Tensor:
    """The paper's L_k before it is divided by the number of people. All are `[B, h, w]`."""
    scores = logits.sigmoid()
    peaks = (1 - scores) ** _ALPHA * logsigmoid(logits)
    background = (1 - heatmap) ** _BETA * scores**_ALPHA * logsigmoid(-logits)
    return -torch.where(heatmap == 1, peaks, background * ~ignored).sum()


def losses(logits: Tensor, heads: dict[str, Tensor], targets: dict[str, Tensor]) -> dict[str, Tensor]:
    """Each head's loss for a person, averaged over its channels, and their weighted sum as `loss`."""
    found, tracked = targets["found"], targets["tracked"]
    counts = distributed.average(torch.stack([found.sum(), tracked.sum()]).float()).clamp(min=1 / distributed.count())
    parts = {"heatmap": focal_sum(logits, targets["heatmap"], targets["ignored"]) / counts[0]}
    for name, output in heads.items():
        counted, count = (found, counts[0]) if name in _SINGLE_FRAME else (tracked, counts[1])
        parts[name] = ((output - targets[name]).abs().mean(2) * counted).sum() / count
    return {"loss": torch.stack([_WEIGHTS[name] * part for name, part in parts.items()]).sum(), **parts}
