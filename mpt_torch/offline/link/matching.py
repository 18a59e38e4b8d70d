"""The best set of links, in time linear in their number."""

from typing import NamedTuple

import numpy as np

from mpt_torch.offline.link.paths import Paths
from mpt_torch.offline.rows import ID, spread

_WINDOW = 512  # the fewest ends that one solve decides
_RESOLUTION = 1024  # gains become whole numbers, so that rounding decides nothing


class Links(NamedTuple):
    """P pairs of pieces, in the order of the frames in which the earlier ones end."""

    earlier: np.ndarray
    later: np.ndarray
    gain: np.ndarray  # what joining them is worth


def joined(paths: Paths, previous: np.ndarray) -> np.ndarray:
    """The rows by track, where each track of `paths` follows its `previous` one `[T]`."""
    firsts, lengths, roots = paths.starts, paths.lengths, previous
    while ((above := roots[roots]) != roots).any():
        roots = above
    begins = paths.frames[firsts]
    order = np.lexsort((begins, roots, begins[roots]))
    piece, place = spread(lengths[order])
    rows = paths.rows.take(firsts[order][piece] + place, 0)
    rows[:, ID] = np.cumsum(roots[order] == order)[piece]
    return rows


def predecessors(links: Links, end_frames: np.ndarray, horizon: float) -> np.ndarray:
    """`[T]`: the piece that each piece follows, or itself.

    The solver's time is quadratic, so a long video is solved in windows. Each looks `horizon` frames beyond the ends
    that it decides, and so sees every rival for their successors.
    """
    previous = np.arange(len(end_frames))
    earlier, later, gain = (part[links.gain > 0] for part in links)
    heads = np.flatnonzero(np.diff(earlier, prepend=-1))  # where each end's links begin
    frames, bounds = end_frames[earlier[heads]], np.append(heads, len(earlier))
    done = 0
    while done < len(heads):
        until = max(frames[min(done + _WINDOW, len(heads)) - 1], frames[done] + horizon)
        decided, stop = frames.searchsorted([until, until + horizon], "right")
        decided = stop if stop == len(heads) else decided
        window = slice(bounds[done], bounds[stop])
        free = previous[later[window]] == later[window]
        chosen = _solve(bounds[done : stop + 1] - bounds[done], later[window], gain[window] * free)[: decided - done]
        previous[chosen[chosen >= 0]] = earlier[heads[done:decided][chosen >= 0]]
        done = decided
    return previous


def _solve(bounds: np.ndarray, later: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """`[N]` each end's successor or -1, where end i has the links from `bounds[i]` to `bounds[i + 1]`."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    pieces, successors = np.unique(later, return_inverse=True)
    count = len(bounds) - 1
    # After its links, each end has a column of its own for staying alone. A cost of 0 would be no edge.
    bounds = (bounds + np.arange(count + 1)).astype(np.int32)
    linking = np.ones(bounds[-1], bool)
    linking[bounds[1:] - 1] = False
    columns, costs = np.empty(len(linking), np.int32), np.full(len(linking), -1.5)
    columns[linking], columns[~linking] = successors, len(pieces) + np.arange(count)
    costs[linking] = np.floor(-gain * _RESOLUTION) - 1
    _, chosen = min_weight_full_bipartite_matching(csr_array((costs, columns, bounds), (count, len(pieces) + count)))
    return np.append(pieces, np.full(count, -1))[chosen]
