"""Which pieces are near enough, in time, place and size, for the network to be asked whether one follows the other."""

import numpy as np

from mpt_torch.offline.link.cuts import TRACKER_ID, TRACKER_ROW
from mpt_torch.offline.link.ends import Ends
from mpt_torch.offline.link.paths import BOTTOM, TOP, Paths, X
from mpt_torch.offline.rows import LABEL

_BLOCK = 64  # ends compared at once
_NEAREST = 6  # beginnings that an end is compared with
_FARTHEST = 12.0  # in the units of `_distances`, which are about box sizes
_MARGIN = 2.5  # by which a pair may be further apart than the nearest pair of its end, or of its beginning


def candidate_links(paths: Paths, ends: Ends, starts: Ends, horizon: float) -> tuple[np.ndarray, np.ndarray]:
    """Pairs `[P]` of `ends` and `starts` across up to `horizon` frames. Both are in the order of time."""
    ended, begun = paths.times[ends.rows], paths.times[starts.rows]
    low, high = begun.searchsorted(ended, "right"), begun.searchsorted(ended + horizon, "right")
    leaving, arriving = _outline(paths, ends), _outline(paths, starts)
    found = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, np.float32))]
    for begin in range(0, len(ended), _BLOCK):
        own = slice(begin, begin + _BLOCK)
        others = slice(low[own][0], high[own][-1])
        if others.start < others.stop:
            far = _distances(paths, leaving[:, own], arriving[:, others], horizon)
            limit = np.partition(far, _NEAREST)[:, _NEAREST, None] if far.shape[1] > _NEAREST else _FARTHEST
            end, start = np.nonzero(far < np.minimum(limit, _FARTHEST))
            found.append((end + begin, start + others.start, far[end, start]))
    end, start, distance = map(np.concatenate, zip(*found, strict=True))
    close = np.zeros(len(end), bool)
    for side, count in ((end, len(ended)), (start, len(begun))):
        nearest = np.full(count, np.inf, np.float32)
        np.minimum.at(nearest, side, distance)
        close |= distance < nearest[side].clip(0) * 1.3 + _MARGIN
    return end[close], start[close]


def _outline(paths: Paths, ends: Ends) -> np.ndarray:
    """`[11, N]` frame, time, centre, half the velocity a frame, size, height, class, the tracker's id and row."""
    at, velocity = ends.rows, ends.velocity[1] / (2 * paths.frame_rate)
    motion = *paths.centres(at), velocity[X], (velocity[TOP] + velocity[BOTTOM]) / 2
    marks = paths.rows.take(at, 0).T[[LABEL, TRACKER_ID, TRACKER_ROW]]
    return np.array([paths.frames[at], paths.times[at], *motion, paths.sizes[at], paths.heights[at], *marks])


def _distances(paths: Paths, leaving: np.ndarray, arriving: np.ndarray, horizon: float) -> np.ndarray:
    """`[N, M]` between outlines: infinite where no link is possible, and -1 where the tracker made one."""
    both = np.concatenate([leaving, arriving], 1)
    both[2:4] += paths.camera.shift(both[0], leaving[0, -1:], both[2:4])
    both[1] -= leaving[1, -1]
    both[6:8] = both[6] ** -0.5, np.log(both[7] * both[6] / both[6, 0] ** 2)
    end, start = np.split(both[1:8].astype(np.float32), [leaving.shape[1]], 1)
    end, start = end[:, :, None], start[:, None]
    gap, moved = start[0] - end[0], start[1:3] - end[1:3]
    missed = moved - gap * (end[3:5] + start[3:5])
    far = np.sqrt(np.minimum((moved * moved).sum(0), (missed * missed).sum(0))) * end[5] * start[5]
    far += 1.5 * np.abs(start[6] - end[6]) + 0.3 * np.log(gap.clip(paths.stride) / paths.stride)
    far[leaving[8, :, None] != arriving[8]] = np.inf
    far[(leaving[10, :, None] + 1 == arriving[10]) & (leaving[9, :, None] == arriving[9])] = -1
    far[(gap <= 0) | (gap > horizon)] = np.inf
    return far
