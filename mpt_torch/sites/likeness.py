"""What the similarity of two embeddings says, learned from pairs that their places have decided."""

import torch
from torch import Tensor

_MOST = 3.0  # log odds; people who look alike do so at every tick
_PRIOR_PAIRS = 10.0  # with fewer pairs of either kind, appearance says little


class Likeness:
    """The cosine similarities of one object and of two, as two normal distributions of one width."""

    def __init__(self, device: torch.device | str = "cpu") -> None:
        self._sums = torch.zeros(2, 3, dtype=torch.float64, device=device)  # count, sum and squares of each kind

    def learn(self, similarity: Tensor, same: Tensor, keep: float = 0.0) -> None:
        """Take in `similarity` `[P]`, which is 0 without embeddings, and the chance `[P]` that a pair is one object."""
        powers = torch.stack([(similarity != 0).to(similarity), similarity, similarity.square()], 1).double()
        self._sums = self._sums * keep + torch.stack([same, 1 - same]).double() @ powers

    def log_odds(self, similarity: Tensor) -> Tensor:
        """Weigh each `similarity` as one object against two."""
        counts, sums, squares = self._sums.unbind(1)
        means = sums / counts.clamp(min=1e-9)
        variance = (squares / counts.clamp(min=1e-9) - means.square()).mean() + 1e-3
        slope = (means[0] - means[1]).clamp(min=0) / variance
        trust = (counts / (counts + _PRIOR_PAIRS)).amin()
        return (slope * (similarity - means.mean())).clamp(-_MOST, _MOST) * trust * (similarity != 0)
