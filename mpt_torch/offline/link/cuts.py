"""Where a track may have changed its person."""

import numpy as np

from mpt_torch.offline.link.candidates import horizon
from mpt_torch.offline.link.overlaps import BoxIndex
from mpt_torch.offline.link.paths import Paths

_NEAR = 0.3  # IoU
_JOLT = 4.0  # times the video's mean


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
