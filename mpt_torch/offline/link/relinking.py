"""Cutting tracks where they are in doubt, and joining the pieces anew."""

import numpy as np

from mpt_torch.offline.link.appearance import MAX_LOG_ODDS, Appearance
from mpt_torch.offline.link.candidates import candidate_links, horizon
from mpt_torch.offline.link.cuts import doubtful_joints
from mpt_torch.offline.link.matching import predecessors
from mpt_torch.offline.link.paths import Paths
from mpt_torch.offline.rows import ID, run_lengths, spread


def relink(paths: Paths, embeddings: np.ndarray | None) -> np.ndarray:
    """The same rows by track, with ids from 1 in the order in which the new tracks begin."""
    firsts, lengths = run_lengths(doubtful_joints(paths))
    lasts = firsts + lengths - 1
    links = candidate_links(paths, firsts, lasts, 0 if embeddings is None else -MAX_LOG_ODDS)
    if embeddings is not None:
        links.gain[:] += Appearance(paths, embeddings).log_odds(lasts[links.earlier], firsts[links.later])
    roots = predecessors(links, paths.frames[lasts], horizon(paths))
    while ((above := roots[roots]) != roots).any():
        roots = above
    begins = paths.frames[firsts]
    order = np.lexsort((begins, roots, begins[roots]))
    piece, place = spread(lengths[order])
    rows = paths.rows.take(firsts[order][piece] + place, 0)
    rows[:, ID] = np.cumsum(roots[order] == order)[piece]
    return rows
