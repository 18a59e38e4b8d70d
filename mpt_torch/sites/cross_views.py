"""The evidence that simultaneous sightings in two cameras are one object."""

from typing import NamedTuple

import numpy as np
import torch

from mpt_torch.offline.rows import run_lengths, spread
from mpt_torch.sites.agreement import Agreement, Pairs, chances, pair_number, pair_up, reach
from mpt_torch.sites.footprints import Foot
from mpt_torch.sites.likeness import Likeness
from mpt_torch.sites.sightings import Sightings

_CHUNK = 1 << 15  # pairs that are handled at once
_SAMPLE = 600  # sightings for each pair of cameras that the agreement is fitted to
_ROUNDS = 12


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
    numbers = pair_number(*(torch.from_numpy(sightings.cameras[side]) for side in (first, second))).numpy()
    cameras = np.unique(numbers, return_inverse=True)[1]
    feet = sightings.feet.copy()
    feet[:, Foot.PLACE] -= np.nanmedian(feet[:, Foot.PLACE], 0)  # map coordinates would not fit into float32
    sample, share = _sample(cameras, first)
    origins = np.zeros((len(share), 3))
    for number, own in enumerate(np.split(sample, np.flatnonzero(np.diff(cameras[sample])) + 1)):
        origins[number] = np.median(feet[first[own]][:, [0, 1, Foot.SIZE]], 0)
    table, centres = torch.from_numpy(feet).float(), torch.from_numpy(origins).float()

    def describe(chosen: np.ndarray | slice) -> Pairs:
        own = torch.from_numpy(cameras[chosen])
        return pair_up(table[first[chosen]], table[second[chosen]], own, centres[own])

    agreement, pairs = Agreement(len(share)), describe(sample)
    rivals = [
        torch.from_numpy(np.unique(side[sample] * len(share) + cameras[sample], return_inverse=True)[1])
        for side in (first, second)
    ]
    seconds = torch.from_numpy(tick / share[cameras[sample]]).float()
    for _ in range(_ROUNDS):
        fit = agreement.judge(pairs)
        agreement.learn(pairs, fit, chances(fit.log_odds, *rivals), seconds)
    chunks = (slice(start, start + _CHUNK) for start in range(0, len(first), _CHUNK))
    return torch.cat([agreement.judge(describe(chunk)).log_odds for chunk in chunks]).nan_to_num(-np.inf).numpy()


def log_odds_of_looks(looks: np.ndarray, pairs: Candidates, by_place: np.ndarray) -> np.ndarray:
    """Learn how alike one object looks from two cameras, given the log odds `by_place` `[P]`, and weigh each pair."""
    chunks = np.array_split(np.stack(pairs), len(by_place) * 16 // _CHUNK + 1, 1)
    similarity = torch.from_numpy(np.concatenate([np.einsum("pd,pd->p", looks[a], looks[b]) for a, b in chunks]))
    likeness = Likeness()
    likeness.learn(similarity, torch.from_numpy(by_place).sigmoid())
    return likeness.log_odds(similarity).numpy()


def _sample(cameras: np.ndarray, first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Choose an even sample of sightings, with all their pairs. Gives those by cameras, and the share `[K]` chosen."""
    order = np.argsort(cameras * (first.max() + 1) + first, kind="stable")
    counts = np.cumsum(np.append(False, (np.diff(first[order]) != 0) | (np.diff(cameras[order]) != 0)))
    starts, lengths = run_lengths(np.diff(cameras[order]) != 0)
    every = (counts[starts + lengths - 1] - counts[starts]) // _SAMPLE + 1
    return order[(counts - np.repeat(counts[starts], lengths)) % np.repeat(every, lengths) == 0], 1 / every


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
