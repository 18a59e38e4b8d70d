"""Batched greedy matching: columns choose in the order of their priority.

That order gives the only stable matching in which every row prefers the earlier column. So all columns can ask at
once, and only those that were displaced need another round.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mpt_torch.ops.loops import repeat_while

_FAR = 2.0**23  # above every index, and exact in float32
_FREE_ROUNDS = 2  # one to match, one to see that nothing changes


class _Holders(NamedTuple):
    rank: Tensor  # [B, N] of the column that holds each row, or _FAR
    changed: Tensor  # [B]


def match_greedily(gain: Tensor, priority: Tensor, budget: int | None = None) -> tuple[Tensor, Tensor]:
    """Each column, from the highest `priority` `[B, M]` down, takes its best free row. Ties go to the lowest index.

    Args:
        gain: `[B, N, M]` with N, M > 0 and no NaN. Only pairs above 0 can be made.
        budget: a fixed number of further rounds, in place of as many as it takes. The matching is always valid.

    Returns:
        Each row's column or -1, `[B, N]`, and whether the matching is final, `[B]`.
    """
    gain = gain.detach()
    rows, columns = (torch.arange(size, dtype=gain.dtype, device=gain.device) for size in gain.shape[1:])
    rank = ranks(priority).to(gain.dtype)[:, None]

    def ask(holders: _Holders) -> _Holders:
        within_reach = torch.where(rank <= holders.rank[:, :, None], gain, 0)
        best = within_reach.amax(1, keepdim=True)
        choice = torch.where((within_reach == best) & (best > 0), rows[:, None], _FAR).amin(1, keepdim=True)
        held = torch.where(choice == rows[:, None], rank, _FAR).amin(2)
        return _Holders(held, (held != holders.rank).any(1))

    start = _Holders(gain.new_full(gain.shape[:2], _FAR), gain.new_ones(gain.shape[0], dtype=torch.bool))
    holders = repeat_while(lambda now: now.changed, ask, start, None if budget is None else budget + _FREE_ROUNDS)
    return torch.where(holders.rank[:, :, None] == rank, columns, -1).amax(2).long(), ~holders.changed


def ranks(priority: Tensor) -> Tensor:
    """`[B, M]` int64 places, from 0 for the highest `priority` `[B, M]`; the lower index goes first among equals."""
    index = torch.arange(priority.shape[1], device=priority.device)
    own, other = priority[:, :, None], priority[:, None]
    return ((other > own) | ((other == own) & (index < index[:, None]))).sum(2)
