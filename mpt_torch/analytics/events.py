"""Crossings of lines and visits to zones, for all tracks of a source at once.

A box trembles in proportion to its size. So each row has a margin, a share of its box's size, and what a track does
without getting further than that from a line or a zone is wavering.
"""

from typing import Literal, NamedTuple

import numpy as np

Anchor = Literal["feet", "centre"]
MARGIN = 0.25  # of the square root of a box's area: about 30 cm for somebody who stands


class Paths(NamedTuple):
    """Where tracks went. The rows are sorted by track, and within a track by frame."""

    track: np.ndarray  # [R] the index of the row's track
    points: np.ndarray  # [R, 2]
    margins: np.ndarray  # [R]


def paths_of(ids: np.ndarray, boxes: np.ndarray, anchor: Anchor = "feet", margin: float = MARGIN) -> Paths:
    """From `ids` `[R]` and `boxes` `[R, 4]` x1, y1, x2, y2, sorted by id and then by frame."""
    x1, y1, x2, y2 = boxes.T
    points = np.column_stack([(x1 + x2) / 2, y2 if anchor == "feet" else (y1 + y2) / 2])
    track = np.cumsum(np.diff(ids, prepend=ids[:1]) != 0)
    return Paths(track, points, margin * np.sqrt(np.abs((x2 - x1) * (y2 - y1))))


def find_crossings(paths: Paths, line: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each crossing of `line` `[2, 2]`, the first row on the new side, and whether that is the right-hand side.

    A track's side is settled where it is clear of the line, and where it begins and ends. It has crossed when the
    settled side changes and its way there led through the segment, not around an end.
    """
    direction, offsets = line[1] - line[0], paths.points - line[0]
    # y grows downward on a screen, which makes this positive on the right.
    across = (direction[0] * offsets[:, 1] - direction[1] * offsets[:, 0]) / np.hypot(*direction)
    along = offsets @ direction / (direction @ direction)
    rows = np.flatnonzero(across)  # a row exactly on the line is on neither side
    side, track = np.sign(across[rows]).astype(np.int64), paths.track[rows]
    begins = np.diff(track, prepend=-1) != 0

    steps = np.flatnonzero((side != np.roll(side, 1)) & ~begins)
    before, after = rows[steps] - 1, rows[steps]
    meets = along[before] + (along[after] - along[before]) * across[before] / (across[before] - across[after])
    passes = np.zeros(len(rows), np.int64)  # +1 or -1 for a step through the segment
    passes[steps] = side[steps] * (np.abs(meets - 0.5) <= 0.5 + 1e-9)

    distance, margins = np.abs(across[rows]), paths.margins[rows]
    settled = np.flatnonzero((distance > margins) | begins | np.roll(begins, -1))
    old, new, net = settled[:-1], settled[1:], np.cumsum(passes)
    crossed = (track[old] == track[new]) & (side[old] != side[new]) & ((net[new] - net[old]) * side[new] > 0)
    crossed &= distance[old] + distance[new] > np.minimum(margins[old], margins[new])  # else it only stood there
    new = new[crossed]

    rightward = side[new] > 0
    last_right, last_left = (np.maximum.accumulate(np.arange(len(rows)) * (passes == way)) for way in (1, -1))
    return rows[np.where(rightward, last_right[new], last_left[new])], rightward


def find_visits(paths: Paths, zone: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last row of each visit to `zone` `[corners, 2]`, which includes its edge.

    A visit is over once the track has been clear of the zone.
    """
    reach = paths.margins[:, None]
    near = np.flatnonzero(((paths.points >= zone.min(0) - reach) & (paths.points <= zone.max(0) + reach)).all(1))
    distance = np.full(len(paths.points), np.inf)
    distance[near] = _distance_to(zone, paths.points[near])
    inside, departures = np.flatnonzero(distance == 0), np.cumsum(distance > paths.margins)
    begins = (np.diff(paths.track[inside], prepend=-1) != 0) | (np.diff(departures[inside], prepend=-1) != 0)
    return inside[begins], inside[np.roll(begins, -1)]


def _distance_to(zone: np.ndarray, points: np.ndarray) -> np.ndarray:
    """`[P]`, and 0 inside the zone, by the even-odd rule."""
    x, y = points.T
    inside, distance = np.zeros(len(points), bool), np.full(len(points), np.inf)
    for (x1, y1), (x2, y2) in zip(zone, np.roll(zone, -1, 0), strict=True):
        dx, dy = x2 - x1, y2 - y1
        share = (((x - x1) * dx + (y - y1) * dy) / (dx * dx + dy * dy)).clip(0, 1)
        distance = np.minimum(distance, np.hypot(x - x1 - share * dx, y - y1 - share * dy))
        if dy:
            inside ^= ((y1 > y) != (y2 > y)) & (x < x1 + (y - y1) * dx / dy)
    return np.where(inside | (distance < 1e-9), 0, distance)
