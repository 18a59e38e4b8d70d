"""Cutting tracks where they are in doubt, and joining the pieces anew."""

import numpy as np

from mpt_torch.offline.link.appearance import MAX_LOG_ODDS, Appearance
from mpt_torch.offline.link.candidates import candidate_links, horizon
from mpt_torch.offline.link.matching import joined, predecessors
from mpt_torch.offline.link.overlaps import BoxIndex
from mpt_torch.offline.link.paths import Paths
from mpt_torch.offline.rows import run_lengths

_BRIEF = 0.6  # seconds
_NEAR = 0.3  # IoU
_JOLT = 4.0  # times the video's mean


def relink(paths: Paths, embeddings: np.ndarray | None) -> np.ndarray:
    """The same rows by track, with ids from 1 in the order in which the new tracks begin."""
    firsts, lengths = run_lengths(doubtful_joints(paths))
    lasts = firsts + lengths - 1
    links = candidate_links(paths, firsts, lasts, 0 if embeddings is None else -MAX_LOG_ODDS)
    if embeddings is not None:
        links.gain[:] += Appearance(paths, embeddings).log_odds(lasts[links.earlier], firsts[links.later])
    previous = predecessors(links, paths.times[lasts], horizon(paths))
    return joined(paths, firsts, lengths, _uncut(paths, firsts, previous))


def _uncut(paths: Paths, firsts: np.ndarray, previous: np.ndarray) -> np.ndarray:
    """`previous` `[T]`, with each cut mended after which neither side found another partner, if it spans no real gap.

    A box that jumps while nobody else is near is the same object, half hidden.
    """
    pieces = np.arange(len(firsts))
    followed = np.bincount(previous[previous != pieces], minlength=len(pieces)) > 0
    start = firsts[1:]
    brief = paths.times[start] - paths.times[start - 1] <= max(_BRIEF * paths.frame_rate, paths.stride)
    brief |= paths.frames[start] - paths.frames[start - 1] <= paths.stride
    alone = (previous[1:] == pieces[1:]) & ~followed[:-1] & ~paths.breaks[start - 1] & brief
    return np.append(previous[:1], np.where(alone, pieces[:-1], previous[1:]))


def doubtful_joints(paths: Paths) -> np.ndarray:
    """`[R - 1]`: between tracks, at gaps, at jumps, and where a track moves onto the place of one that has a gap."""
    frames, boxes = paths.frames, paths.boxes
    cut = np.ones(len(frames) + 1, bool)  # before each row, and after the last
    gaps = frames[1:] - frames[:-1]
    cut[1:-1] = paths.breaks | (gaps > paths.stride)
    firsts, lasts = cut[:-1].nonzero()[0], cut[1:].nonzero()[0]
    if len(frames) > 3:
        # A jump bends a path one way in the row before it, and back in the row after.
        moves = np.diff(paths.steady)
        if not paths.evidence.is_even:
            moves /= np.where(paths.breaks, 1, np.diff(paths.times))
        jolts = np.abs(np.diff(moves)).sum(0) / paths.heights[1:-1]
        jolts *= ~(cut[1:-2] | cut[2:-1])
        cut[2:-2] |= np.minimum(jolts[1:], jolts[:-1]) > _JOLT * jolts.mean() + 1e-6
    missed = np.concatenate([frames[lasts] + paths.stride, frames[firsts] - paths.stride])
    query, other, _ = BoxIndex(frames, boxes).overlaps(missed, boxes.take(np.append(lasts, firsts), 1), _NEAR)
    cut[other + (query >= len(lasts))] = True
    # Nothing would join what the tracker has joined across a longer gap than links span.
    return cut[1:-1] & (paths.breaks | (np.diff(paths.times) <= horizon(paths)))
