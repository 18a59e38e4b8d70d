"""What the embedders that users bring have in common."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

USUAL_CROP_SIZE = (256, 128)


def unit_rows(features: list[np.ndarray], counts: list[int], dim: int) -> list[Tensor]:
    """Parts `[N, dim]` -> unit embeddings `[count, dim]` for each count. One that is not finite becomes zero."""
    joined = torch.from_numpy(np.concatenate([np.zeros((0, dim), np.float32), *features])).float()
    joined[~joined.isfinite().all(1)] = 0
    return list(normalize(joined).split(counts))
