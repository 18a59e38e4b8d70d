"""Correlation clustering of sightings: groups that keep the most evidence inside them."""

from typing import NamedTuple

import numpy as np

from mpt_torch.offline.rows import spread


class Edges(NamedTuple):
    """E pairs of nodes, with the evidence that each pair belongs together."""

    first: np.ndarray  # [E]
    second: np.ndarray  # [E]
    weight: np.ndarray  # [E]

    @classmethod
    def of(cls, *parts: "Edges") -> "Edges":
        """Put several sets of edges together."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def where(self, chosen: np.ndarray) -> "Edges":
        """Keep the `chosen` `[E]` edges."""
        return Edges(*(column[chosen] for column in self))

    def between(self, groups: np.ndarray) -> "Edges":
        """Sum the edges between each two groups, given each node's group `[N]`."""
        first, second = groups[self.first], groups[self.second]
        apart = first != second
        keys = (np.minimum(first, second) * len(groups) + np.maximum(first, second))[apart]
        keys, index = np.unique(keys, return_inverse=True)
        return Edges(keys // len(groups), keys % len(groups), np.bincount(index, self.weight[apart], len(keys)))


def cluster(groups: np.ndarray, edges: Edges, ticks: np.ndarray, repulsion: float, least: float = 0.0) -> np.ndarray:
    """Merge groups until no two have more than `least` evidence between them, and give each node's group `[N]`.

    In each round, any two groups that are each other's best choice merge.

    Args:
        groups: `[N]` each node's group so far, named after one of its nodes.
        ticks: `[N]`; any two nodes of one tick count against each other by `repulsion`, on top of their edge.
    """
    count, width = len(groups), int(ticks.max(initial=0)) + 1
    edges = edges.between(groups)
    cells, members = np.unique(groups * width + ticks, return_counts=True)  # the ticks of each group
    final = np.arange(count)
    while True:
        hopeful = np.flatnonzero(edges.weight > least)
        first, second, gains = edges.where(hopeful)
        gains = gains - repulsion * _simultaneous(first, second, cells, members, width)
        order = np.flatnonzero(gains > least)
        if not len(order):
            break
        # Equal gains are ranked by a hash, or a chain of them would lose only one link in each round.
        order = order[np.lexsort(((first[order] * 2654435761 + second[order]) % 65521, -gains[order]))]
        first, second, rank = first[order], second[order], np.arange(len(order))
        best = np.full(count, len(order))
        np.minimum.at(best, first, rank)
        np.minimum.at(best, second, rank)
        mutual = (best[first] == rank) & (best[second] == rank)
        merged = np.arange(count)
        merged[second[mutual]] = first[mutual]
        final, edges = merged[final], edges.between(merged)
        cells, index = np.unique(merged[cells // width] * width + cells % width, return_inverse=True)
        members = np.bincount(index, members)
    return final[groups]


def _simultaneous(
    first: np.ndarray, second: np.ndarray, cells: np.ndarray, members: np.ndarray, width: int
) -> np.ndarray:
    """`[E]` the pairs of nodes of one tick between the groups `first` and `second`."""
    sizes = np.bincount(cells // width)
    starts = np.cumsum(sizes) - sizes
    begins, ends = (cells[at.clip(0, len(cells) - 1)] % width for at in (starts, starts + sizes - 1))
    overlap = (begins[first] <= ends[second]) & (begins[second] <= ends[first])
    swap = sizes[first] > sizes[second]
    short, long = np.where(swap, second, first), np.where(swap, first, second)
    edge, step = spread(sizes[short] * overlap)
    own = starts[short[edge]] + step
    wanted = long[edge] * width + cells[own] % width
    found = cells.searchsorted(wanted).clip(max=len(cells) - 1)
    return np.bincount(edge, (cells[found] == wanted) * members[own] * members[found], len(first))
