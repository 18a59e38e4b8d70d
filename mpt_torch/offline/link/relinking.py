"""Cutting tracks where they are in doubt, and joining the pieces anew."""

import numpy as np

from mpt_torch.offline.link import candidates
from mpt_torch.offline.link.cuts import doubtful_joints
from mpt_torch.offline.link.looks import Looks
from mpt_torch.offline.link.matching import predecessors
from mpt_torch.offline.link.paths import Paths
from mpt_torch.offline.rows import ID, run_lengths, spread


def relink(paths: Paths, embeddings: np.ndarray | None) -> np.ndarray:
    """The same rows with new ids, by track."""
    firsts, lengths = run_lengths(doubtful_joints(paths))
    lasts = firsts + lengths - 1
    links = candidates.candidate_links(paths, firsts, lasts, 0 if embeddings is None else 4)
    if embeddings is not None:
        links.gain[:] += Looks(paths, embeddings).log_odds(lasts[links.earlier], firsts[links.later])
    roots = predecessors(links, paths.frames[lasts], candidates.HORIZON * paths.frame_rate)
    while ((above := roots[roots]) != roots).any():
        roots = above
    order = np.lexsort((paths.frames[firsts], roots))
    piece, place = spread(lengths[order])
    rows = paths.rows.take(firsts[order][piece] + place, 0)
    rows[:, ID] = roots[order][piece] + 1
    return rows
