"""The evidence that simultaneous sightings in two cameras are one object."""

from typing import NamedTuple

import numpy as np
import torch

from mpt_torch.offline.rows import run_lengths, spread
from mpt_torch.sites.agreement import GOLDEN, SAMPLE, Agreement, reach
from mpt_torch.sites.footprints import Foot
from mpt_torch.sites.likeness import Likeness
from mpt_torch.sites.sightings import Sightings

_CHUNK = 1 << 13  # pairs that are handled at once


class Candidates(NamedTuple):
    """P pairs of simultaneous sightings within reach, sorted by tick. The first is from the earlier camera."""

    first: np.ndarray  # [P]
    second: np.ndarray  # [P]


def find_candidates(sightings: Sightings) -> Candidates:
    """Pair the sightings of one class that are near each other, those of one camera too."""
    order = np.flatnonzero(sightings.placed)
    order = order[np.lexsort((sightings.labels[order], sightings.ticks[order]))]
    starts, lengths = run_lengths((np.diff(sightings.ticks[order]) != 0) | (np.diff(sightings.labels[order]) != 0))
    later = np.repeat(starts + lengths, lengths)[: len(order)] - np.arange(len(order)) - 1
    x, y = sightings.feet[order, Foot.PLACE].T.copy()
    limit = reach(torch.from_numpy(sightings.feet[order])).numpy()
    found = [np.zeros((2, 0), np.int64)]
    for chunk in np.split(np.arange(len(order)), np.flatnonzero(np.diff(np.cumsum(later) // (8 * _CHUNK))) + 1):
        first, step = spread(later[chunk])
        first = chunk[first]
        second = first + step + 1
        near = (x[first] - x[second]) ** 2 + (y[first] - y[second]) ** 2 < limit[first] + limit[second]
        found.append(order[np.stack([first[near], second[near]])])
    return Candidates(*np.concatenate(found, 1))


def log_odds_of_places(sightings: Sightings, first: np.ndarray, second: np.ndarray, tick: float) -> np.ndarray:
    """Learn how the cameras agree, and give the log odds `[P]` that each pair from two cameras is one object."""
    if not len(first):
        return np.zeros(0)
    feet, cameras, *sides = map(torch.from_numpy, (sightings.feet, sightings.cameras, first, second))
    agreement = Agreement()
    links = agreement.links(feet, cameras, *sides)
    # Whole ticks are sampled, since a pair is judged against its rivals.
    share = (0.9 * SAMPLE / torch.bincount(links)).clamp(max=1)[links]
    chosen = (torch.from_numpy((sightings.ticks[first] - sightings.ticks[first[0]]) * GOLDEN % 1) < share).nonzero()[
        :, 0
    ]
    agreement.store(feet, sides[0][chosen], sides[1][chosen], links[chosen], tick / share[chosen])
    agreement.learn()
    chunks = zip(*(column.split(_CHUNK) for column in (*sides, links)), strict=True)
    return torch.cat([agreement.log_odds(feet, *chunk) for chunk in chunks]).numpy()


def log_odds_of_looks(looks: np.ndarray, pairs: Candidates, by_place: np.ndarray) -> np.ndarray:
    """Learn how alike one object looks from two cameras, given the log odds `by_place` `[P]`, and weigh each pair."""
    chunks = np.array_split(np.stack(pairs), len(by_place) * 4 // _CHUNK + 1, 1)
    similarity = torch.from_numpy(np.concatenate([np.einsum("pd,pd->p", looks[a], looks[b]) for a, b in chunks]))
    likeness = Likeness()
    likeness.learn(similarity, torch.from_numpy(by_place).sigmoid())
    return likeness.log_odds(similarity).numpy()


def pool_over_time(sightings: Sightings, pairs: Candidates, evidence: np.ndarray, most: float) -> np.ndarray:
    """Add to the `evidence` `[P]` of each pair that of the same two tracks at earlier and at later ticks.

    A track may switch to another object at any time, so either direction adds no more than `most`, for or against.
    """
    tracks, ticks = sightings.tracks, sightings.ticks
    order = np.lexsort((pairs.first, tracks[pairs.second], tracks[pairs.first]))
    first, second, own = pairs.first[order], pairs.second[order], evidence[order]
    follows = (np.diff(tracks[first]) == 0) & (np.diff(tracks[second]) == 0) & (np.diff(ticks[first]) <= 2)
    goes_on = (np.diff(tracks) == 0) & (np.diff(ticks) == 1) & sightings.placed[1:] & sightings.placed[:-1]
    has_past, has_future = np.append(False, goes_on), np.append(goes_on, False)
    # Two tracks that were both seen, but were no pair, were out of reach.
    past = _carried(own, np.append(False, follows), -most * (has_past[first] & has_past[second]), most)
    outset = -most * (has_future[first] & has_future[second])
    future = _carried(own[::-1], np.append(False, follows[::-1]), outset[::-1], most)[::-1]
    pooled = np.empty_like(evidence)
    pooled[order] = past + own + future
    return pooled


def _carried(evidence: np.ndarray, follows: np.ndarray, outset: np.ndarray, most: float) -> np.ndarray:
    """`[P]` the running sum before each item, held within `most`. It starts at `outset` unless an item `follows`.

    Functions that add and then clip compose to one of the same kind, so the sum is a scan by doubling.
    """
    add = np.roll(evidence, 1).astype(np.float32)
    low, high = (np.where(follows, bound, outset).astype(np.float32) for bound in (-most, most))
    for step in 2 ** np.arange(6):  # evidence from 64 ticks away has long been clipped
        own = add[step:], low[step:], high[step:]
        low[step:], high[step:], add[step:] = (
            (low[:-step] + own[0]).clip(*own[1:]),
            (high[:-step] + own[0]).clip(*own[1:]),
            add[:-step] + own[0],
        )
    return add.clip(low, high)
