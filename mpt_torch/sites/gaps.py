"""The evidence that a path which begins on the ground continues one that has ended."""

import numpy as np
import torch

from mpt_torch.offline.rows import run_lengths, spread
from mpt_torch.sites.clustering import Edges
from mpt_torch.sites.likeness import Likeness
from mpt_torch.sites.paths import Paths

LONGEST_GAP = 8.0  # seconds
_USUAL_GAP = 2.0
_HEADING = 3  # ticks over which the velocity at an end is measured
_SAMPLE = 2000  # places from which the paths' predictability is measured
_LEAST_ERROR = 0.2  # in object sizes: an end is less exact than the middle of a path
_CELL = 3.0  # in object sizes: the squares by which the ground in use is measured


def bridges(paths: Paths, tick: float) -> Edges:
    """Weigh each end against each start soon after it, by how well the site's own paths can be predicted so far ahead.

    The edges are between groups, and their weights are log odds.
    """
    starts, lengths = run_lengths(np.diff(paths.groups) != 0)
    if len(starts) < 2:
        return Edges(starts[:0], starts[:0], np.zeros(0))
    ends, longest = starts + lengths - 1, max(round(LONGEST_GAP / tick), 1)
    index = np.arange(len(paths.ticks))
    before = np.maximum(index - _HEADING, np.repeat(starts, lengths))
    after = np.minimum(index + _HEADING, np.repeat(ends, lengths))
    arriving, leaving = _velocity(paths, before, index), _velocity(paths, index, after)

    def errors(end: np.ndarray, start: np.ndarray) -> np.ndarray:
        """`[2, E]` the squared errors of the place and of the velocity, in object sizes."""
        own = np.where((before[end] < end)[:, None], arriving[end], leaving[start])
        other = np.where((after[start] > start)[:, None], leaving[start], own)
        lag = (paths.ticks[start] - paths.ticks[end])[:, None]
        missed = paths.places[start] - paths.places[end] - lag * (own + other) / 2
        return np.square([missed, own - other]).sum(2) / (paths.sizes[end] * paths.sizes[start])

    sample = index[:: len(index) // _SAMPLE + 1]
    speed = np.mean(np.square(arriving[sample]).sum(1) / paths.sizes[sample] ** 2)
    variances = np.zeros((2, longest + 1))
    for lag in range(1, longest + 1):
        end = sample[sample + lag <= np.repeat(ends, lengths)[sample]]
        guess = (0.2 * lag) ** 2 * speed, 0.1 * speed
        measured = errors(end, end + lag).mean(1) / 2 if len(end) >= 10 else guess
        variances[:, lag] = np.maximum(measured, variances[:, lag - 1])
    variances += np.square([[_LEAST_ERROR], [_LEAST_ERROR / _HEADING]]) + 0.02 * speed

    by_tick = starts[np.argsort(paths.ticks[starts], kind="stable")]
    first, stop = (paths.ticks[by_tick].searchsorted(paths.ticks[ends] + lag, "right") for lag in (0, longest))
    end, step = spread(stop - first)
    end, start = ends[end], by_tick[first[end] + step]
    lag = paths.ticks[start] - paths.ticks[end]
    (missed, turned), (place_variance, turn_variance) = errors(end, start), variances[:, lag]
    has_velocities = (before[end] < end) & (after[start] > start)
    place_variance = place_variance + ((before[end] == end) & (after[start] == start)) * speed * lag**2 / 2
    weight = _log_density(missed, place_variance) - np.log(_birth_density(paths, len(starts), tick))
    weight += np.log(tick / _USUAL_GAP / 2) - (lag - 1) * tick / _USUAL_GAP
    weight += has_velocities * (_log_density(turned, turn_variance) - _log_density(turned, turn_variance + speed))
    if paths.looks is not None:
        weight += _log_odds_of_looks(paths, paths.looks, sample, before, after, end, start)
    return Edges(paths.groups[end], paths.groups[start], weight).where(weight > 0)


def _velocity(paths: Paths, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    return (paths.places[last] - paths.places[first]) / (paths.ticks[last] - paths.ticks[first]).clip(1)[:, None]


def _log_density(squared: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """That of Student's t in the plane, with four degrees of freedom."""
    return -np.log(2 * np.pi * variance) - 3 * np.log1p(squared / variance / 4)


def _birth_density(paths: Paths, births: int, tick: float) -> float:
    """The paths that begin in a square of an object's size in a tick, where and while the site is in use."""
    x, y = np.floor((paths.places - paths.places[0]) / (_CELL * np.median(paths.sizes))).T
    area = max(len(np.unique(x + 1j * y)), 10) * _CELL**2
    return births / area / max(len(np.unique(paths.ticks)), LONGEST_GAP / tick)


def _log_odds_of_looks(
    paths: Paths,
    looks: np.ndarray,
    sample: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    end: np.ndarray,
    start: np.ndarray,
) -> np.ndarray:
    """`[E]`. One path a few ticks apart shows how alike one object is, and paths of one tick how alike two are."""
    order = np.argsort(paths.ticks, kind="stable")
    rivals = np.flatnonzero(np.diff(paths.ticks[order]) == 0)[:: len(order) // _SAMPLE + 1]
    sample = sample[after[sample] > before[sample]]

    def similarity(first: np.ndarray, second: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(np.einsum("pd,pd->p", looks[first], looks[second]))

    same, other = similarity(before[sample], after[sample]), similarity(order[rivals], order[rivals + 1])
    likeness = Likeness()
    likeness.learn(torch.cat([same, other]), torch.cat([torch.ones_like(same), torch.zeros_like(other)]))
    # The very ends are often half hidden.
    chunks = np.array_split(np.stack([before[end], after[start]]), len(end) // _SAMPLE + 1, 1)
    return likeness.log_odds(torch.cat([similarity(*chunk) for chunk in chunks])).numpy()
