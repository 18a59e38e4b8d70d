"""Joining whole tracks by appearance alone, for people who leave and come back within `return_window`."""

import numpy as np
import torch
from torch.nn.functional import normalize

from mpt_torch.offline.link.matching import Links, joined, predecessors
from mpt_torch.offline.link.paths import Paths
from mpt_torch.offline.rows import LABEL, SOURCE
from mpt_torch.tracking.settings import Settings

_LOOKS = 16  # embeddings read from each half of a track
_KNOWN = 0.5  # seconds; a shorter track is more often a stray box than somebody who can be recognised
_BLOCK = 256  # tracks compared at once
_USUAL_SIMILARITIES = (0.88, 0.58)  # of one person and of two; they count as one sample each


def join_returns(paths: Paths, embeddings: np.ndarray, settings: Settings) -> np.ndarray:
    """The rows by track, after each track has taken the id of an earlier one that looks as a track does like itself."""
    firsts, lasts = paths.starts, paths.lasts
    halves = _halves(paths, embeddings)
    looks, (same, other) = _unit(halves.sum(1)), _similarities(halves, paths.times[firsts], paths.times[lasts])
    looks[paths.lengths < _KNOWN * paths.frame_rate] = 0
    least = same - settings.max_return_distance * (same - other)
    window, labels = settings.return_window * paths.frame_rate, paths.rows[firsts, LABEL]
    ends, starts = np.argsort(paths.times[lasts], kind="stable"), np.argsort(paths.times[firsts], kind="stable")
    found, begins = [], paths.times[firsts[starts]]
    for block in np.split(ends, range(_BLOCK, len(ends), _BLOCK)):
        left = paths.times[lasts[block]]
        later = starts[slice(*begins.searchsorted([left[0], left[-1] + window], "right"))]
        gap, gain = paths.times[firsts[later]] - left[:, None], looks[block] @ looks[later].T - least
        possible = (gap > 0) & (gap <= window) & (gain > 0) & np.outer(looks[block].any(1), looks[later].any(1))
        end, start = np.nonzero(possible & ((labels[block, None] == labels[later]) | (not settings.class_aware)))
        found.append((block[end], later[start], 10 * gain[end, start] * (same > other)))
    links = Links(*(np.concatenate(part) for part in zip(*found, strict=True)))
    return joined(paths, predecessors(links, paths.times[lasts], window))


def _unit(vectors: np.ndarray) -> np.ndarray:
    return normalize(torch.from_numpy(vectors), dim=-1).nan_to_num(0, 0, 0).numpy()


def _halves(paths: Paths, embeddings: np.ndarray) -> np.ndarray:
    """`[T, 2, D]` the unit mean embedding of each half of each track; zero for none."""
    halves = np.zeros((len(paths.starts), 2, embeddings.shape[1]), np.float32)
    for track, sources in enumerate(np.split(paths.rows[:, SOURCE].astype(np.int64), paths.starts[1:])):
        sources = sources[sources >= 0]
        sources = sources[embeddings[sources, 0] != 0]  # many detections are not embedded
        for half, own in enumerate(np.array_split(sources, 2)):
            halves[track, half] = _unit(np.array(embeddings[own[:: len(own) // _LOOKS + 1]], np.float32)).sum(0)
    return _unit(halves)


def _similarities(halves: np.ndarray, first: np.ndarray, last: np.ndarray) -> tuple[float, float]:
    """The usual similarity between the halves of one track, and between two that were in view together."""
    known = np.flatnonzero(np.abs(halves).max(2).min(1) > 0)
    known = known[np.argsort(first[known], kind="stable")]
    together = first[known[1:]] <= last[known[:-1]]
    same = (halves[known, 0] * halves[known, 1]).sum(1)
    other = (halves[known[:-1], 0] * halves[known[1:], 1]).sum(1)[together]
    own, theirs = (
        np.median(np.append(found, usual)) for found, usual in zip((same, other), _USUAL_SIMILARITIES, strict=True)
    )
    return float(own), float(theirs)
