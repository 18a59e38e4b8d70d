"""Non-maximum suppression."""

import numpy as np
import torch
from torch import Tensor

from mpt_torch.ops.boxes import array_iou

_ALL_PAIRS = 160  # up to so many boxes, comparing all at once is quicker


def suppress_duplicates(boxes: Tensor, scores: Tensor, groups: Tensor, max_iou: float) -> Tensor:
    """The indices, by falling score, of the `boxes` `[M, 4]` that no better one of their group `[M]` overlaps."""
    if boxes.device.type == "mps":  # it has no float64
        return suppress_duplicates(boxes.cpu(), scores.cpu(), groups.cpu(), max_iou).to(boxes.device)
    if boxes.device.type != "cpu":
        from torchvision.ops import nms

        # Each group is moved clear of the others, in float64 so that this rounds no box.
        wide = boxes.double()
        extent = wide.max() - wide.min() + 1 if len(wide) else 0
        return nms(wide + (groups * extent)[:, None], scores.double(), max_iou)
    # Importing torchvision takes as long as this loop does on thousands of frames.
    order = np.argsort(-scores.numpy(), kind="stable")
    ranked, group = boxes.numpy()[order].T.copy(), groups.numpy()[order]
    waiting, kept = np.ones(len(order), bool), []
    overlaps = array_iou(ranked[:, None], ranked[:, :, None]) if len(order) <= _ALL_PAIRS else None
    while len(order) and waiting[best := waiting.argmax()]:
        overlap = array_iou(ranked, ranked[:, best, None]) if overlaps is None else overlaps[best]
        waiting &= ~(overlap > max_iou) | (group != group[best])
        waiting[best] = False
        kept.append(best)
    return torch.from_numpy(order[kept])
