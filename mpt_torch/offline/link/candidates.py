"""Which piece of a track may follow which, and the rough log odds that the network corrects."""

import math
from typing import NamedTuple

import numpy as np

from mpt_torch.offline.link.matching import Links
from mpt_torch.offline.link.paths import AXES, BOTTOM, TOP, WIDTH, Heading, Paths, X
from mpt_torch.offline.rows import LABEL

# The terms of a link's log odds.
_PRIOR = 9.5
_STAY = 1.75  # for the logarithm of a track's mean life in seconds: where newcomers are rare, links are likely
_KEPT = 2.6  # for the link that the tracker made
_DELAY = 0.7  # against the logarithm of the gap in steps
_TAIL = 4.0  # against the logarithm of 1 + misfit: Student's t, since boxes next to an occlusion can be far off

# The misfit's scale, in heights.
_NOISE = np.array([0.08, 0.035, 0.035, 0.11])
_BEND = 2.2  # times the video's bend, after a gap of a second
_GROWTH = 0.25  # the variance grows as this power of the gap

_LEAST = -4.0  # log odds under which the network is not asked
_GATE = 4.0  # scales within which a pair is scored at all
_BLOCK = 96  # ends compared at once


class _Side(NamedTuple):
    """The first or the last row of every piece, in the order of their frames."""

    pieces: np.ndarray
    rows: np.ndarray
    frames: np.ndarray
    times: np.ndarray
    centres: np.ndarray
    heading: Heading


def candidate_links(paths: Paths, firsts: np.ndarray, lasts: np.ndarray, horizon: float) -> Links:
    """The likely links across up to `horizon` frames, between the pieces from rows `firsts` to `lasts` `[T]`."""
    ends, starts = _side(paths, lasts, -1), _side(paths, firsts, 1)
    # Ten tracks of five seconds stand in for what a short clip cannot tell.
    life = (len(paths.frames) * paths.stride / paths.frame_rate + 50) / (len(paths.starts) + 10)
    prior = _PRIOR + _STAY * math.log(min(life, 30))
    labels, found = paths.rows[:, LABEL], []
    for begin in range(0, len(lasts), _BLOCK):
        end, start = _nearby(paths, ends, starts, slice(begin, begin + _BLOCK), horizon)
        last, first = ends.rows[end], starts.rows[start]
        kept = (first == last + 1) & (paths.track[first] == paths.track[last])
        gain = prior + _KEPT * kept - _cost(paths, ends, starts, end, start)
        worth = ((gain > _LEAST) & (kept | (labels[last] == labels[first]))).nonzero()[0]
        found.append((ends.pieces[end[worth]], starts.pieces[start[worth]], gain[worth]))
    return Links(*(np.concatenate(part) for part in zip(*found, strict=True)))


def _side(paths: Paths, rows: np.ndarray, direction: int) -> _Side:
    pieces = np.argsort(paths.frames[rows], kind="stable")
    rows = rows[pieces]
    return _Side(
        pieces, rows, paths.frames[rows], paths.times[rows], paths.centres(rows), paths.heading(rows, direction)
    )


def _nearby(paths: Paths, ends: _Side, starts: _Side, own: slice, horizon: float) -> tuple[np.ndarray, np.ndarray]:
    """Pairs `[P]` of the `own` ends and of starts that are close enough in time, place and size to be worth scoring."""
    low = starts.times.searchsorted(ends.times[own], "right")
    high = starts.times.searchsorted(ends.times[own] + horizon, "right")
    now = ends.frames[own][-1:]
    x, height, time, speed = _outline(paths, ends, own, now)[:, :, None]
    next_x, next_height, next_time, next_speed = _outline(paths, starts, slice(low[0], high[-1]), now)
    reach = (_GATE * np.hypot(_NOISE, _BEND * paths.bend)).astype(np.float32)
    close = np.abs(next_x - x - (next_time - time) * (speed + next_speed)) < height * reach[X]
    close &= np.abs(next_height - height) < height * (reach[TOP] + reach[BOTTOM])
    end, start = np.divmod(close.ravel().nonzero()[0], len(next_x) or 1)
    start += low[0]
    timely = (start >= low[end]) & (start < high[end])
    return end[timely] + own.start, start[timely]


def _outline(paths: Paths, side: _Side, part: slice, now: np.ndarray) -> np.ndarray:
    """`[4, N]` x in the image of frame `now`, height, frames since then, and half the velocity along x."""
    place, time, velocity = side.heading
    x = place[X, part] + paths.camera.shift(side.frames[part], now, side.centres[:, part])[0]
    height = place[BOTTOM, part] - place[TOP, part]
    return np.array(
        [x, height, side.times[part] - paths.evidence.times(now) + time[part], velocity[X, part] / 2], np.float32
    )


def _cost(paths: Paths, ends: _Side, starts: _Side, end: np.ndarray, start: np.ndarray) -> np.ndarray:
    """`[P]` how badly each `end` carried forward, and its `start` carried back, miss the other."""
    leaving, arriving = ends.heading, starts.heading
    gap = starts.times[start] - ends.times[end]
    moved = arriving.place.take(start, 1) - leaving.place.take(end, 1)
    if paths.camera.moves:
        middle = (ends.centres.take(end, 1) + starts.centres.take(start, 1)) / 2
        moved[:WIDTH] -= paths.camera.shift(ends.frames[end], starts.frames[start], middle)[AXES]
    span = gap + arriving.time[start] - leaving.time[end]
    forward = moved - span * leaving.velocity.take(end, 1)
    backward = moved - span * arriving.velocity.take(start, 1)
    variance = _NOISE[:, None] ** 2 + (_BEND * paths.bend[:, None]) ** 2 * (gap / paths.frame_rate) ** _GROWTH
    squared_height = paths.heights[ends.rows[end]] * paths.heights[starts.rows[start]]
    misfit = ((forward**2 + backward**2) / variance).sum(0) / (2 * squared_height)
    return _DELAY * np.log(gap / paths.stride) + _TAIL * np.log1p(misfit)
