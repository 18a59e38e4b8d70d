"""Exact batched assignment: a few auction rounds, then shortest augmenting paths (Bertsekas's combined method).

Columns bid for rows. The auction runs with epsilon 0, which keeps its prices dual-feasible but lets ties go round
in circles, so it stops after a fixed number of rounds and the columns still bidding are placed one by one. Ties go
to a free row, then to the lowest index, so neither padding nor batch mates change a result. Among thousands of columns
it goes on for as long as it places them quickly.

Indices are carried as floats: `amax` and `amin` on floats vectorise, where `argmax` does not.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mpt_torch.ops.loops import repeat_while
from mpt_torch.ops.tiles import AllPairs, Tiles

AUCTION_ROUNDS = 2
LONG_AUCTION = 2500  # columns from which a round costs less than placing those that it would
_FEW_BIDDERS, _MIN_PROGRESS = 64, 1.5  # such an auction ends at so few bidders, or so few placed in a round
_FAR = 2.0**23  # above every index, and exact in float32


def assign(cost: Tensor, max_cost: float | Tensor) -> Tensor:
    """Match rows to columns so that the sum of `max_cost - cost` over the pairs is greatest.

    Args:
        cost: `[B, N, M]`; inf and NaN forbid a pair.
        max_cost: a number, or `[B]`. A pair that costs this much or more is never made. With `math.inf`, as many
            pairs as possible are made, at the least cost.

    Returns:
        `[B, N]` int64: each row's column, or -1.

    Example:
        >>> assign(torch.tensor([[[0.1, 0.2], [0.15, float("inf")]]]), max_cost=0.8).tolist()
        [[1, 0]]
    """
    if not isinstance(cost, Tensor) or cost.is_complex():
        raise TypeError(f"cost must be a tensor of real numbers, not {getattr(cost, 'dtype', type(cost).__name__)}")
    if cost.ndim != 3:
        raise ValueError(f"cost must have shape [B, N, M], not {list(cost.shape)}")
    if cost.numel() == 0:
        return torch.full(cost.shape[:2], -1, dtype=torch.int64, device=cost.device)
    cost = cost.detach().to(torch.promote_types(cost.dtype, torch.float32))
    if isinstance(max_cost, Tensor):
        if max_cost.numel() not in (1, len(cost)):
            raise ValueError(f"max_cost must be a number or have shape [{len(cost)}], not {list(max_cost.shape)}")
        max_cost = max_cost.detach().to(cost).reshape(-1, 1, 1)
    elif max_cost == math.inf:
        cost = cost.double()
        largest = cost.abs().nan_to_num(0, 0, 0).amax((1, 2), keepdim=True)
        max_cost = 2 * largest * min(cost.shape[1:]) + 1

    def gain_of(costs: Tensor) -> Tensor:
        gain = max_cost - costs
        return torch.where(gain < math.inf, gain, -1)

    return _solve(cost, gain_of, None)[0]


def maximise_gain(
    gain: Tensor, budget: int | None = None, tiles: Tiles | None = None, squared: bool = False
) -> tuple[Tensor, Tensor]:
    """The matching with the greatest total gain, where staying unmatched gains 0.

    Args:
        gain: `[B, N, M]` with N, M > 0 and no NaN. Only pairs above 0 can be made.
        budget: a fixed number of search steps, in place of as many as it takes. The matching is always valid.
        tiles: if `gain` is `[B G, K, T]`, and holds only the pairs of these.
        squared: each pair gains the square of its entry. The squares are then not stored.

    Returns:
        Each row's column or -1, `[B, N]`, and whether the matching is proven optimal, `[B]`.
    """
    return _solve(gain.detach(), lambda gains: gains * gains.abs() if squared else gains, budget, tiles)


def _solve(
    matrix: Tensor, gain_of: Callable[[Tensor], Tensor], budget: int | None, tiles: Tiles | None = None
) -> tuple[Tensor, Tensor]:
    """The search converts only the columns that it reads, so a compiler need not store the gains of `matrix`."""
    gain, pairs = gain_of(matrix), tiles or AllPairs()
    batch, rows, columns = gain.shape if tiles is None else tiles.shape
    price, choice = gain.new_zeros(batch, rows), gain.new_zeros(batch, columns)
    owner = price - 1
    for _ in range(AUCTION_ROUNDS):
        price, owner, choice = _auction_round(gain, pairs, price, owner, choice)
    bidding = _still_bidding(gain, pairs, price, owner, choice)
    if tiles is not None and not torch.compiler.is_compiling():  # a compiled loop cannot take tiles
        price, owner, bidding = _long_auction(gain, tiles, price, owner, choice, bidding)

    read = pairs.column_reader(matrix)

    def gains_at(column: Tensor) -> Tensor:
        return gain_of(read(column))[:, :, 0]

    search = repeat_while(_pending, lambda now: _search_step(gains_at, now), _start(price, owner, bidding), budget)
    return search.owner.long(), ~_pending(search)


def _positions(like: Tensor, axis: int) -> Tensor:
    return torch.arange(like.shape[axis], dtype=like.dtype, device=like.device)


def _at(values: Tensor, index: Tensor) -> Tensor:
    return values.gather(1, index.clamp(min=0).long())


def _bidding(owner: Tensor, choice: Tensor, best: Tensor) -> Tensor:
    """`[B, M]`: the columns that do not hold the row of their last `choice`, and can still gain something."""
    return (_at(owner, choice) != _positions(choice, 1)) & (best > 0)


def _still_bidding(gain: Tensor, pairs: AllPairs, price: Tensor, owner: Tensor, choice: Tensor) -> Tensor:
    return _bidding(owner, choice, pairs.by_column((gain - pairs.rows(price)[:, :, None]).amax(1)))


class _Auction(NamedTuple):
    price: Tensor  # [B, N]
    owner: Tensor  # [B, N]
    choice: Tensor  # [B, M]
    bidding: Tensor  # [B, M] 1 or 0
    progress: Tensor  # [B, 1] a running mean of the columns placed in a round; 0 once the auction has ended


def _long_auction(
    gain: Tensor, tiles: Tiles, price: Tensor, owner: Tensor, choice: Tensor, bidding: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Go on with the auction in the streams that have `LONG_AUCTION` columns. Gives `price`, `owner` and `bidding`."""

    def one_round(now: _Auction) -> _Auction:
        moved = _auction_round(gain, tiles, *now[:3])
        price, owner, choice = (torch.where(now.progress > 0, *both) for both in zip(moved, now[:3], strict=True))
        bidding = _still_bidding(gain, tiles, price, owner, choice).to(price.dtype)
        left = bidding.sum(1, keepdim=True)
        progress = 0.5 * (now.progress + now.bidding.sum(1, keepdim=True) - left)
        pays = (progress >= _MIN_PROGRESS) & (left > _FEW_BIDDERS)
        return _Auction(price, owner, choice, bidding, torch.where(pays, progress, 0))

    left = bidding.sum(1, keepdim=True)
    wanted = (left + (owner >= 0).sum(1, keepdim=True) >= LONG_AUCTION) & (left > _FEW_BIDDERS)
    start = _Auction(price, owner, choice, bidding.to(price.dtype), wanted.to(price.dtype))
    end = repeat_while(lambda now: now.progress > 0, one_round, start)
    return end.price, end.owner, end.bidding > 0


def _auction_round(
    gain: Tensor, pairs: AllPairs, price: Tensor, owner: Tensor, choice: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Each column without a row bids for its best; returns `price`, `owner` `[B, N]` and `choice` `[B, M]` anew."""
    rows, columns = pairs.row_numbers(price)[..., None], _positions(choice, 1)
    value = gain - pairs.rows(price)[:, :, None]
    best = value.amax(1)
    wanted = torch.where(value == best[:, None], rows, rows[..., -1:, :]).amin(1)
    second = torch.where(rows == wanted[:, None], 0, value).amax(1)
    best, wanted, second = (pairs.by_column(part) for part in (best, wanted, second))
    offer = torch.where(_bidding(owner, choice, best), best - second, -1)

    if gain.is_cuda and not isinstance(pairs, Tiles):  # one fused kernel in place of six, though it looks at every pair
        offers = torch.where(rows == wanted[:, None], offer[:, None], -1)
        top = offers.amax(2).relu()
        winner = torch.where(offers == top[:, :, None], columns, _FAR).amin(2)
    else:
        row = wanted.long()
        top = torch.zeros_like(price).scatter_reduce(1, row, offer, "amax")
        winners = torch.where(offer == top.gather(1, row), columns, _FAR)
        winner = torch.full_like(price, _FAR).scatter_reduce(1, row, winners, "amin")
    return price + top, torch.where(winner < _FAR, winner, owner), torch.where(offer < 0, choice, wanted)


class _Search(NamedTuple):
    """Dijkstra's search of each stream. A path ends at a free row, or with a column that leaves and stays unmatched."""

    price: Tensor  # [B, N]
    owner: Tensor  # [B, N] the row's column, or -1
    waiting: Tensor  # [B, M] a column's own index while it is to be placed, else _FAR; the lowest is the root
    distance: Tensor  # [B, N] from the root
    parent: Tensor  # [B, N] the row whose owner would move to this row; -1 for the root
    scanned: Tensor  # [B, N] 1 where the distance is final
    exit_distance: Tensor  # [B, 1] the shortest path that ends with a column leaving
    exit_parent: Tensor  # [B, 1] the row of that column; -1 for the root
    cursor: Tensor  # [B, 1] the row to scan or to hand over next; -1 at the start of a search
    flipping: Tensor  # [B, 1] 1 while the path that was found is handed over, row by row from its end


def _start(price: Tensor, owner: Tensor, bidding: Tensor) -> _Search:
    waiting = torch.where(bidding, torch.arange(bidding.shape[1], dtype=price.dtype, device=price.device), _FAR)
    per_row = (torch.full_like(price, value) for value in (math.inf, -1, 0))
    per_stream = (price.new_full((price.shape[0], 1), value) for value in (0, -1, -1, 0))
    return _Search(price, owner, waiting, *per_row, *per_stream)


def _pending(search: _Search) -> Tensor:
    return search.waiting.amin(1) < _FAR


def _search_step(gains_at: Callable[[Tensor], Tensor], search: _Search) -> _Search:
    """Scan one row, or hand one over, or both. The matching is valid after every step."""
    price, owner, waiting, distance, parent, scanned, exit_distance, exit_parent, cursor, flipping = search
    rows = _positions(price, 1)
    root = waiting.amin(1, keepdim=True)
    searching = (root < _FAR) & (flipping == 0)
    fresh = cursor < 0

    # Offer every row, and the way out, to the column at the cursor.
    column = torch.where(fresh, torch.where(searching, root, 0), _at(owner, cursor)).clamp(min=0).long()
    gains = gains_at(column)
    loss = torch.where(gains > 0, price - gains, math.inf)
    offset = torch.where(fresh | ~searching, 0, _at(distance, cursor) - _at(loss, cursor))
    scanned = torch.where(fresh, 0, scanned)
    closer = searching & (scanned == 0) & (fresh | (loss + offset < distance))
    distance, parent = torch.where(closer, loss + offset, distance), torch.where(closer, cursor, parent)
    closer = searching & (fresh | (offset < exit_distance))
    exit_distance, exit_parent = torch.where(closer, offset, exit_distance), torch.where(closer, cursor, exit_parent)

    # Go to the nearest row. If it is free, or leaving is as near, the path is complete and its rows grow dearer.
    frontier = torch.where(scanned == 0, distance, math.inf)
    nearest = frontier.amin(1, keepdim=True)
    rank = torch.where(frontier == nearest, torch.where(owner < 0, rows, rows + _FAR), 2 * _FAR).amin(1, keepdim=True)
    free = rank < _FAR
    leaves = searching & torch.where(free, exit_distance < nearest, exit_distance <= nearest)
    found = leaves | (searching & free)
    cursor = torch.where(leaves, -1, torch.where(searching, torch.where(free, rank, rank - _FAR), cursor))
    flip = found | (flipping > 0)
    source = torch.where(leaves, exit_parent, _at(parent, cursor))
    mover = torch.where(source < 0, root, _at(owner, source))
    length = torch.where(found, torch.minimum(nearest, exit_distance), -math.inf)
    given, freed = torch.where(flip, cursor, -1), torch.where(flip, source, -1)
    placed = torch.where(flip & (source < 0), root, -1)
    # Joined, these are stored once; apart, a compiler works them out again for every row.
    length, cursor, given, mover, freed, placed = torch.cat([length, cursor, given, mover, freed, placed], 1).split(
        1, 1
    )
    price = price + torch.where(scanned > 0, length - distance, 0).relu()
    scanned = torch.where(rows == cursor, 1, scanned)

    # Hand the row at the cursor to its parent's owner, which frees the parent for the next step.
    owner = torch.where(rows == given, mover, torch.where(rows == freed, -1, owner))
    waiting = torch.where(waiting == placed, _FAR, waiting)
    cursor, flipping = torch.where(flip, freed, cursor), (freed >= 0).to(price.dtype)
    return _Search(price, owner, waiting, distance, parent, scanned, exit_distance, exit_parent, cursor, flipping)
