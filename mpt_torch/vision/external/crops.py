"""What the embedders that users bring have in common."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

USUAL_CROP_SIZE = (256, 128)


def cut_out(frame: Tensor, boxes: Tensor) -> list[Tensor]:
    """`[H, W, 3]` and finite `[M, 4]` -> a view `[h, w, 3]` of each box, cut at the frame's edge and never empty."""
    height, width = frame.shape[:2]
    crops = []
    for x1, y1, x2, y2 in boxes.tolist():
        left, top = min(max(int(x1), 0), width - 1), min(max(int(y1), 0), height - 1)
        crops.append(frame[top : max(math.ceil(y2), top + 1), left : max(math.ceil(x2), left + 1)])
    return crops


def unit_rows(features: list[np.ndarray], counts: list[int], dim: int) -> list[Tensor]:
    """Parts `[N, dim]` -> unit embeddings `[count, dim]` for each count. One that is not finite becomes zero."""
    joined = torch.from_numpy(np.concatenate([np.zeros((0, dim), np.float32), *features])).float()
    joined[~joined.isfinite().all(1)] = 0
    return list(normalize(joined).split(counts))
