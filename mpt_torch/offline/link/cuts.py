"""Where a track may have changed its person."""

import numpy as np

from mpt_torch.offline.link.overlaps import BoxIndex
from mpt_torch.offline.link.paths import Paths

NEAR = 0.3
ACROSS = 1
JUMP = 0.0


def doubtful_joints(paths: Paths) -> np.ndarray:
    """`[R - 1]`: between tracks, at every gap, and wherever somebody appears or vanishes on top of a track."""
    frames, boxes = paths.frames, paths.boxes
    gaps = np.flatnonzero(paths.breaks | (np.diff(frames) > paths.stride))
    lasts, firsts = np.append(gaps, len(frames) - 1), np.append(0, gaps + 1)
    edges = np.concatenate([lasts, firsts])
    index = BoxIndex(frames, boxes)
    ending = np.arange(len(edges)) < len(lasts)
    before = np.zeros(len(frames) + 1, bool)
    for across in ([0], [1], [0, 1])[ACROSS]:
        when = frames[edges] + across * np.where(ending, paths.stride, -paths.stride)
        query, other, _ = index.overlaps(when, boxes.take(edges, 1), NEAR)
        before[other + (ending[query] ^ bool(across))] = True
    if JUMP:
        jolt = (np.abs(np.diff(paths.steady, 2)) / paths.heights[1:-1]).sum(0)
        jolt *= ~(paths.breaks[1:] | paths.breaks[:-1])
        before[2:-2] |= np.minimum(jolt[1:], jolt[:-1]) > JUMP * jolt.mean()
    before[firsts] = True
    return before[1:-1]
