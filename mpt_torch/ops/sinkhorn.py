"""A differentiable counterpart of `assign`."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad


def soft_assign(
    cost: Tensor, max_cost: float | Tensor, temperature: float | Tensor = 0.1, iterations: int = 20
) -> Tensor:
    """Log-probabilities of a matching in which any row and any column may stay unmatched, by Sinkhorn's iteration.

    It maximises what `assign` does plus `temperature` times the entropy, and so nears it as the temperature falls.
    The bins take any mass, so padding changes nothing.

    Args:
        cost: `[B, N, M]`; inf and NaN forbid a pair, and get a gradient of 0.
        max_cost: a finite number, or `[B]`: the cost at which a pair is worth as much as leaving both unmatched.
        temperature: a positive number, or `[B]`, in the unit of the cost.
        iterations: each column sums to 1 after any number; the rows near 1, more slowly at a low temperature.

    Returns:
        `[B, N + 1, M + 1]` in at least float32. The last column is for rows that stay unmatched, and the last row for
        columns. Forbidden pairs and the corner are -inf.

    Example:
        >>> cost = torch.tensor([[[0.1, 0.7], [0.6, float("inf")]]])
        >>> soft_assign(cost, max_cost=0.5, temperature=0.05).exp()[0, :2].argmax(1).tolist()  # row 1 is unmatched
        [0, 2]
    """
    if cost.ndim != 3:
        raise ValueError(f"cost must have shape [B, N, M], not {list(cost.shape)}")
    if not isinstance(temperature, Tensor) and not 0 < temperature < math.inf:
        raise ValueError(f"temperature must be a positive number, not {temperature}")
    if not isinstance(max_cost, Tensor) and not math.isfinite(max_cost):
        raise ValueError(f"max_cost must be finite, not {max_cost}")
    cost = cost.to(torch.promote_types(cost.dtype, torch.float32))
    allowed = cost.abs() < math.inf
    gain = _per_stream("max_cost", max_cost, cost) - torch.where(allowed, cost, 0)
    gain = torch.where(allowed, gain / _per_stream("temperature", temperature, cost), -math.inf)

    # The potentials, which are also the log-probabilities of staying unmatched.
    rows, columns = gain.new_zeros(*gain.shape[:2], 1), gain.new_zeros(len(gain), 1, gain.shape[2])
    for _ in range(iterations):
        # Half steps on both sides at once settle a lone pair at once; in turns, it would take exp(gain / 2) steps.
        rows, columns = (rows + _balance(gain + columns, 2)) / 2, (columns + _balance(gain + rows, 1)) / 2
    columns = _balance(gain + rows, 1)
    return torch.cat([torch.cat([gain + rows + columns, rows], 2), pad(columns, (0, 1), value=-math.inf)], 1)


def _balance(scores: Tensor, axis: int) -> Tensor:
    """The potential that makes `exp(scores)` and the bin, whose score is 0, sum to 1 along `axis`."""
    return -pad(scores, (0, 0) * (2 - axis) + (0, 1)).logsumexp(axis, keepdim=True)


def _per_stream(name: str, value: float | Tensor, cost: Tensor) -> float | Tensor:
    if not isinstance(value, Tensor):
        return value
    if value.numel() not in (1, len(cost)):
        raise ValueError(f"{name} must be a number or have shape [{len(cost)}], not {list(value.shape)}")
    return value.to(cost).reshape(-1, 1, 1)
