"""One path on the ground for each group of sightings."""

from typing import NamedTuple

import numpy as np
import torch

from mpt_torch.sites.footprints import Foot, certainty
from mpt_torch.sites.sightings import Sightings

_STIFFNESS = 4.0  # in squared ticks: how slowly a path follows the cameras' places when the cameras change


class Paths(NamedTuple):
    """M places of groups, sorted by group and tick."""

    groups: np.ndarray  # [M]
    ticks: np.ndarray  # [M]
    places: np.ndarray  # [M, 2]
    sizes: np.ndarray  # [M] of the object
    cameras: np.ndarray  # [M] how many see it
    looks: np.ndarray | None  # [M, D] the mean of their embeddings


def fuse(sightings: Sightings, groups: np.ndarray) -> Paths:
    """Average the sightings of each of the `groups` `[N]` at each tick, each by its certainty.

    Cameras disagree, so a plain average would jump whenever one joins or leaves. A path therefore takes its steps
    from the cameras that see both ends of a step, and only drifts towards the average.
    """
    from scipy.linalg import solve_banded
    from scipy.sparse import csr_array

    placed = np.flatnonzero(sightings.placed)
    feet, ticks = sightings.feet[placed], sightings.ticks[placed]
    width = int(ticks.max(initial=0)) + 1
    keys, cell = np.unique(groups[placed] * width + ticks, return_inverse=True)
    count, places = len(keys), feet[:, Foot.PLACE]
    if not count:
        return Paths(keys, keys, places, feet[:, Foot.SIZE], keys, None)
    weight = certainty(torch.from_numpy(feet)).numpy()
    mean = _mean(np.column_stack([places, feet[:, Foot.SIZE]]), weight, cell, count)

    goes_on = (np.diff(sightings.tracks[placed]) == 0) & (np.diff(ticks) == 1) & (np.diff(cell) == 1)
    both = np.minimum(weight[1:], weight[:-1])[goes_on]
    steps = _mean(np.diff(places, axis=0)[goes_on], both, cell[:-1][goes_on], count)
    tie = _STIFFNESS * (np.bincount(cell[:-1][goes_on], minlength=count) > 0)  # of each cell to the next
    before, pull = np.roll(tie, 1), tie[:, None] * steps
    smooth = solve_banded((1, 1), [-before, 1 + tie + before, -tie], mean[:, :2] - pull + np.roll(pull, 1, 0))

    seen_by = np.unique(sightings.cameras[placed] * count + cell) % count
    looks = None
    if sightings.looks is not None:
        has_look = np.count_nonzero(sightings.looks, 1)[placed] > 0
        share = has_look / np.bincount(cell, has_look).clip(1)[cell]
        looks = csr_array((share.astype(np.float32), (cell, placed)), (count, len(groups))) @ sightings.looks
    return Paths(keys // width, keys % width, smooth, mean[:, 2], np.bincount(seen_by), looks)


def _mean(values: np.ndarray, weights: np.ndarray, cells: np.ndarray, count: int) -> np.ndarray:
    """`[count, K]` the weighted mean of the `values` `[N, K]` in each cell, or 0."""
    sums = np.column_stack([np.bincount(cells, column * weights, count) for column in values.T])
    return sums / np.bincount(cells, weights, count).clip(1e-300)[:, None]
