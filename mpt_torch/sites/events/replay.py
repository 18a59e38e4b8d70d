"""Crossings and visits of whole tracks, by the watches that count live.

A watch takes rows one by one, which is slow. So it is shown only those rows that can change what it finds.
"""

import heapq
import math

import numpy as np

from mpt_torch.sites.events.crossings import Crossing, LineWatch
from mpt_torch.sites.events.sightings import Paths, Sighting
from mpt_torch.sites.events.visits import Visit, ZoneWatch

_ROWS_AT_ONCE = 1 << 14


def find_crossings(paths: Paths, line: np.ndarray) -> list[Crossing]:
    """Find the crossings of `line` `[2, 2]`."""
    _replay(paths, watch := LineWatch(line))
    return watch.found


def find_visits(paths: Paths, zone: np.ndarray) -> list[Visit]:
    """Find the visits to `zone` `[corners, 2]`."""
    _replay(paths, watch := ZoneWatch(zone))
    return watch.found


def _replay(paths: Paths, watch: LineWatch | ZoneWatch) -> None:
    measures, begins = watch.measure(paths.points, paths.margins), paths.begins
    eventful, ends = watch.eventful(paths, measures), np.roll(begins, -1)
    shown = begins | ends | eventful | np.roll(eventful, 1) | np.roll(eventful, -1)
    rows = np.flatnonzero(shown)
    rows = rows[np.argsort(paths.frames[rows], kind="stable")]
    waiting: list[tuple[int, int, Sighting]] = []  # a heap by frame and row

    def show_frames_before(stop: float) -> None:
        while waiting and (number := waiting[0][0]) < stop:
            frame = []
            while waiting and waiting[0][0] == number:
                frame.append(heapq.heappop(waiting))
            for _, row, now in frame:
                if not begins[row] and not shown[row - 1]:
                    watch.skip(now.id)
            watch.see([(now, measures.item(row)) for _, row, now in frame])
            for _, row, now in frame:
                if ends[row]:
                    watch.end(now.id)
                elif not shown[row + 1] and watch.in_doubt(now.id):
                    shown[row + 1] = True
                    (following,) = paths.sightings(slice(row + 1, row + 2))
                    heapq.heappush(waiting, (following.frame, row + 1, following))

    for first in range(0, len(rows), _ROWS_AT_ONCE):
        chunk = rows[first : first + _ROWS_AT_ONCE]
        for row, now in zip(chunk.tolist(), paths.sightings(chunk), strict=True):
            show_frames_before(now.frame)
            heapq.heappush(waiting, (now.frame, row, now))
    show_frames_before(math.inf)
    watch.expire(math.inf)
