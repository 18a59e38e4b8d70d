"""Which piece of a track may follow which, and how well their motions agree."""

from typing import NamedTuple

import numpy as np

from mpt_torch.offline.link.paths import BOTTOM, TOP, WIDTH, Heading, Paths, X
from mpt_torch.offline.rows import LABEL

HORIZON = 3.0  # seconds
MEMORY = 0.4
MEMORY_POWER = 0.0
PRIOR = 14.0
KEPT = 1.7
DELAY = 0.7
TURNOVER = 1.5
TAIL = 4.0
NX, NT, NB, NW = 0.07, 0.037, 0.033, 0.125
BEND = 2.1
GROWTH = 0.3
CARRY_Y = 0.5
SHARP = 0.0
_BLOCK = 64  # ends compared at once


class Links(NamedTuple):
    """P pairs of pieces, in the order of the frames in which the earlier ones end."""

    earlier: np.ndarray
    later: np.ndarray
    gain: np.ndarray  # the log odds of the link against two different people


def candidate_links(paths: Paths, firsts: np.ndarray, lasts: np.ndarray, slack: float = 0) -> Links:
    """The links with a gain above `-slack` between the pieces that run from rows `firsts` to `lasts` `[T]`."""
    rate = paths.frame_rate
    bend = paths.bend
    memory = max(MEMORY * rate * (bend[X] / 0.1) ** -MEMORY_POWER, 2 * paths.stride)
    leaving, arriving = paths.heading(lasts, -1, memory), paths.heading(firsts, 1, memory)
    noise, bend = np.array([NX, NT, NB, NW])[:, None] ** 2, (BEND * bend[:, None]) ** 2
    # Where newcomers are rare, a piece is more likely to be somebody who was seen before.
    stay = (len(paths.frames) * paths.stride / rate + 50) / (len(paths.starts) + 10)
    prior = PRIOR + TURNOVER * np.log(min(stay, 30) / 7.4)

    earlier, later = _nearby(paths, firsts, lasts, leaving, arriving, np.sqrt(noise + bend)[:, 0])
    last, first = lasts[earlier], firsts[later]
    gap = paths.frames[first] - paths.frames[last]
    moved = arriving.place.take(later, 1) - leaving.place.take(earlier, 1)
    middle = (paths.centres.take(last, 1) + paths.centres.take(first, 1)) / 2
    moved[:WIDTH] -= paths.camera.shift(paths.frames[last], paths.frames[first], middle)[[0, 1, 1]]
    span = (gap + arriving.time[later] - leaving.time[earlier]) * np.array([1, CARRY_Y, CARRY_Y, 0])[:, None]
    forward = moved - span * leaving.velocity.take(earlier, 1)
    backward = moved - span * arriving.velocity.take(later, 1)
    variance = noise + bend * (gap / rate) ** GROWTH
    misfit = ((forward**2 + backward**2) / variance).sum(0) / (2 * paths.heights[last] * paths.heights[first])
    kept = (first == last + 1) & (paths.track[first] == paths.track[last])
    gain = prior + KEPT * kept - DELAY * np.log(gap / paths.stride) - TAIL * np.log1p(misfit)
    gain -= SHARP * np.log(variance * 300).sum(0)
    worth = np.flatnonzero(gain > -slack)
    return Links(earlier[worth], later[worth], gain[worth])


GATE = 4.0


def _nearby(
    paths: Paths, firsts: np.ndarray, lasts: np.ndarray, leaving: Heading, arriving: Heading, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of pieces `[P]` of one class that are close enough in time and place to be worth scoring."""
    ends, starts = np.argsort(paths.frames[lasts], kind="stable"), np.argsort(paths.frames[firsts], kind="stable")
    last, first = lasts[ends], firsts[starts]
    end_frames, start_frames = paths.frames[last], paths.frames[first]
    low = np.searchsorted(start_frames, end_frames, "right")
    high = np.searchsorted(start_frames, end_frames + max(HORIZON * paths.frame_rate, 3 * paths.stride), "right")
    labels = paths.rows[:, LABEL]
    pairs = []
    for begin in range(0, len(ends), _BLOCK):
        own = slice(begin, begin + _BLOCK)
        theirs = slice(low[begin], high[own][-1])
        now = end_frames[own][-1:]
        sides = []
        for heading, pieces, rows in ((leaving, ends[own], last[own]), (arriving, starts[theirs], first[theirs])):
            place = heading.place.take(pieces, 1)
            place[:WIDTH] += paths.camera.shift(paths.frames[rows], now, paths.centres.take(rows, 1))[[0, 1, 1]]
            time = paths.frames[rows] - now + heading.time[pieces]
            sides.append(np.array([place[X], place[BOTTOM] - place[TOP], time, heading.velocity[X, pieces]], "f"))
        (x, height, time, speed), (next_x, next_height, next_time, next_speed) = sides[0][:, :, None], sides[1]
        miss = next_x - x - (next_time - time) * (speed + next_speed) / 2
        close = np.abs(miss) < height * np.float32(GATE * scale[X])
        close &= np.abs(next_height - height) < height * np.float32(GATE * (scale[TOP] + scale[BOTTOM]))
        end, start = np.divmod(np.flatnonzero(close), close.shape[1] or 1)
        end, start = end + begin, start + theirs.start
        timely = (start >= low[end]) & (start < high[end]) & (labels[last[end]] == labels[first[start]])
        pairs.append((ends[end[timely]], starts[start[timely]]))
    earlier, later = zip(*pairs, strict=True)
    return np.concatenate(earlier), np.concatenate(later)
