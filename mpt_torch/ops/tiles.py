"""Which pairs of boxes are looked at: all of them, or in a large crowd only those that can touch.

Code that is written for `[B, N, M]` matrices runs unchanged on tiles, as a batch of B G small matrices `[K, T]`.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

TILE = 32  # T


class AllPairs:
    """Every row with every column: one tile for each stream."""

    def rows(self, tensor: Tensor) -> Tensor:
        """`[B, ..., N]` -> `[B G, ..., K]`."""
        return tensor

    def columns(self, tensor: Tensor) -> Tensor:
        """`[B, ..., M]` -> `[B G, ..., T]`."""
        return tensor

    def streams(self, tensor: Tensor) -> Tensor:
        """`[B or 1, ...]` -> `[B G or 1, ...]`."""
        return tensor

    def by_column(self, tensor: Tensor) -> Tensor:
        """`[B G, T]` -> `[B, M]`."""
        return tensor

    def row_numbers(self, like: Tensor) -> Tensor:
        """`[B G, K]` or `[K]`: the row in each place, in the precision of `like` `[B, N]`."""
        return torch.arange(like.shape[1], dtype=like.dtype, device=like.device)

    def column_reader(self, matrix: Tensor) -> Callable[[Tensor], Tensor]:
        """From an index `[B, 1]` to that column `[B, N, 1]` of `matrix` `[B G, K, T]`; -inf where it holds no pair."""
        return lambda index: matrix.gather(2, index[:, :, None].expand(-1, matrix.shape[1], 1))


class Tiles(AllPairs):
    """The columns in G tiles of T neighbours, each with the K rows that can touch one of them.

    K follows the data, so making tiles reads from the device. A list that is too short repeats the last row, and the
    last tile repeats the last column. That changes no maximum and no minimum.

    Args:
        row_boxes, column_boxes: `[B, 4, N]` and `[B, 4, M]`.
        live_rows, live_columns: `[B, N]` and `[B, M]`; no other need be paired.
    """

    def __init__(self, row_boxes: Tensor, live_rows: Tensor, column_boxes: Tensor, live_columns: Tensor) -> None:
        (batch, size), width, device = live_rows.shape, live_columns.shape[1], live_rows.device
        self.shape = batch, size, width
        self._batch, self._count = batch, (width + TILE - 1) // TILE
        order = _neighbours_together(column_boxes.detach(), live_columns)
        self._places = _inverse(order)
        self._columns = order[:, torch.arange(self._count * TILE, device=device).clamp(max=width - 1)]

        live, boxes = self.columns(live_columns)[:, None], self.columns(column_boxes.detach())
        low = torch.where(live, boxes[:, :2], math.inf).amin(2).view(batch, -1, 2, 1)
        high = torch.where(live, boxes[:, 2:], -math.inf).amax(2).view(batch, -1, 2, 1)
        x1, y1, x2, y2 = (side[:, None] for side in row_boxes.detach().unbind(1))
        near = (x2 >= low[:, :, 0]) & (y2 >= low[:, :, 1]) & (x1 <= high[:, :, 0]) & (y1 <= high[:, :, 1])
        counts = (near & live_rows[:, None]).cumsum(2, dtype=torch.int32)
        longest = counts[:, :, -1].max().item()
        torch._check(longest >= 0)  # tells the compiler
        wanted = torch.arange(1, longest + 3, dtype=torch.int32, device=device).expand(batch, self._count, -1)  # type: ignore[arg-type]
        self._rows = torch.searchsorted(counts, wanted.contiguous()).clamp(max=self.shape[1] - 1)

    def _gathered(self, tensor: Tensor, index: Tensor) -> Tensor:
        """`[B, ..., X]` at `index` `[B, G, Y]` -> `[B G, ..., Y]`."""
        inner = tensor.shape[1:-1]
        index = index.view(self._batch, self._count, *[1] * len(inner), -1).expand(-1, -1, *inner, -1)
        return tensor[:, None].expand(self._batch, self._count, *tensor.shape[1:]).gather(-1, index).flatten(0, 1)

    def rows(self, tensor: Tensor) -> Tensor:
        return self._gathered(tensor, self._rows)

    def columns(self, tensor: Tensor) -> Tensor:
        if tensor.ndim == 3:  # stacked, they are gathered once; a compiler would gather them again for every row
            return torch.stack([self.columns(part) for part in tensor.unbind(1)], 1)
        return self._gathered(tensor, self._columns.view(self._batch, self._count, TILE))

    def row_numbers(self, like: Tensor) -> Tensor:
        return self._rows.flatten(0, 1).to(like.dtype)

    def row_features(self, tensor: Tensor) -> Tensor:
        """`[B, N, ...]` -> `[B G, K, ...]`."""
        return tensor[torch.arange(self._batch, device=tensor.device)[:, None, None], self._rows].flatten(0, 1)

    def column_features(self, tensor: Tensor) -> Tensor:
        """`[B, M, D]` -> `[B G, T, D]`."""
        streams = torch.arange(self._batch, device=tensor.device)[:, None]
        return tensor[streams, self._columns].view(-1, TILE, tensor.shape[2])

    def streams(self, tensor: Tensor) -> Tensor:
        return tensor[:, None].expand(self._batch, self._count, *tensor.shape[1:]).flatten(0, 1)

    def by_column(self, tensor: Tensor) -> Tensor:
        return tensor.reshape(self._batch, -1).gather(1, self._places)

    def column_reader(self, matrix: Tensor) -> Callable[[Tensor], Tensor]:
        # A compiled loop can close over tensors, but not over sizes.
        places, rows, nothing = self._places, self._rows, matrix.new_full(self.shape[:2], -math.inf)
        by_stream = matrix.unflatten(0, rows.shape[:2])

        def column(index: Tensor) -> Tensor:
            place, streams = places.gather(1, index)[:, 0], torch.arange(index.shape[0], device=index.device)
            entries = by_stream[streams, place // TILE, :, place % TILE]
            return nothing.scatter(1, rows[streams, place // TILE], entries)[:, :, None]

        return column


def pairs_that_can_touch(
    tiled: bool, rows: Tensor, live_rows: Tensor, columns: Tensor, live_columns: Tensor
) -> AllPairs:
    """`Tiles` of these arguments if the step is `tiled`."""
    return Tiles(rows, live_rows, columns, live_columns) if tiled else AllPairs()


def _inverse(order: Tensor) -> Tensor:
    """`[B, M]`: where each index stands in `order` `[B, M]`."""
    positions = torch.arange(order.shape[1], device=order.device).expand_as(order)
    return torch.zeros_like(order).scatter(1, order, positions)


def _neighbours_together(boxes: Tensor, live: Tensor) -> Tensor:
    """`[B, M]` an order of `boxes` `[B, 4, M]`: in upright strips of equally many, each from top to bottom."""
    rank = _inverse(torch.where(live, boxes[:, 0] + boxes[:, 2], math.inf).argsort(dim=1, stable=True))
    per_strip = TILE * (live.sum(1, keepdim=True) / (2 * TILE)).sqrt().long().clamp(min=1)
    by_height = _inverse((boxes[:, 1] + boxes[:, 3]).argsort(dim=1, stable=True))
    strip = torch.where(live, rank // per_strip, live.shape[1])
    return (strip * live.shape[1] + by_height).argsort(dim=1, stable=True)
