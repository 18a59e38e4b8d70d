"""How far tracks went on the ground.

Summing the steps from frame to frame would add up a box's trembling, so that somebody who stands still walks for
miles. So a track is averaged over half seconds, and its way leads only through places that are clearly apart.
"""

import math
from itertools import pairwise

import numpy as np

from mpt_torch.sites.events.sightings import LONGEST_EXIT, Anchor, Paths, Sighting, hidden_height, places_of

_AVERAGED = 0.5  # seconds: about a step, and short beside a turn
_BENDS = 2.5  # a move must exceed the track's median second difference by this factor, which is about 5 sigma


def distances(paths: Paths, places: np.ndarray, anchor: Anchor = "feet") -> np.ndarray:
    """Give the metres `[tracks]` that each track went, from the `places` `[R, 2]` of its rows.

    Rows without a place are left out, and a track that has none gets NaN.
    """
    tracks = np.cumsum(paths.begins) - 1
    metres = np.full(tracks.max(initial=-1) + 1, np.nan)
    if not len(rows := np.flatnonzero(np.isfinite(places).all(1))):
        return metres
    tracks, times = tracks[rows], paths.times[rows]
    firsts = np.flatnonzero(np.diff(tracks, prepend=-1))
    sizes = np.diff(firsts, append=len(rows))
    since = times - np.repeat(times[firsts], sizes)
    lives = np.maximum(since[firsts + sizes - 1], 1e-9)
    parts = np.repeat(np.maximum(np.round(lives / _AVERAGED), 2), sizes)
    part = np.minimum(since / np.repeat(lives, sizes) * parts // 1, parts - 1)
    starts = np.flatnonzero(np.diff(tracks, prepend=-1) | (np.diff(part, prepend=-1) != 0))

    def means(values: np.ndarray) -> np.ndarray:
        return (np.add.reduceat(values, starts).T / np.diff(starts, append=len(rows))).T

    boxes, ground, first_rows = means(paths.boxes[rows]), means(places[rows]), rows[starts]
    ids, labels, frames = (column[first_rows] for column in paths[:3])
    coarse = Paths(ids, labels, frames, means(since), *places_of(boxes, anchor), boxes)
    bounds = [*np.flatnonzero(coarse.begins).tolist(), len(starts)]
    for track, life, (first, stop) in zip(tracks[firsts], lives, pairwise(bounds), strict=True):
        own = slice(first, stop)
        metres[track] = _length(coarse.sightings(own), coarse.points[own], ground[own], life)
    return metres


def _length(sightings: list[Sighting], points: np.ndarray, ground: np.ndarray, life: float) -> float:
    # Only a long track shows how much it trembles; in a short one, a turn would pass for that.
    tremble = _BENDS * float(np.median(np.hypot(*np.diff(points, 2, 0).T))) if len(points) > 8 else 0.0
    corners, whole = [0], 0
    for index, now in enumerate(sightings):
        last, lower = sightings[corners[-1]], hidden_height(sightings[corners[-1]], now)
        moved = min(math.hypot(now.x - last.x, now.y + shift - last.y) for shift in (0, lower))
        is_cut = hidden_height(sightings[whole], now) != 0
        whole = whole if is_cut else index
        # While the legs are hidden the place is wrong, so the way leads past it if they soon show again.
        is_doubtful = is_cut and now.time - sightings[whole].time < LONGEST_EXIT
        is_needed = now is sightings[-1] and len(corners) == 1
        if moved > max(now.margin, tremble) and (is_needed or not is_doubtful):
            corners.append(whole := index)
    if len(corners) == 1:
        return 0.0
    if whole > corners[-1]:
        corners.append(whole)
    steps, times = np.hypot(*np.diff(ground[corners], axis=0).T), [sightings[corner].time for corner in corners]
    paces = steps / np.maximum(np.diff(times), 1e-9)
    # The first and the last mean lie a little inside the track's life.
    return float(steps.sum() + paces[0] * times[0] + paces[-1] * (life - times[-1]))
