"""Finished tracks: float64 `[rows, 9]`, in the order of the frames."""

import numpy as np

from mpt_torch.tracking.columns import Track

FRAME, ID, BOX, SCORE, LABEL, SOURCE = Track.FRAME, Track.ID, Track.BOX, Track.SCORE, Track.LABEL, Track.SOURCE


def by_track(rows: np.ndarray) -> np.ndarray:
    """The rows sorted by id, then frame."""
    return rows.take(np.lexsort((_sort_key(rows[:, FRAME]), _sort_key(rows[:, ID]))), 0)


def by_frame(rows: np.ndarray) -> np.ndarray:
    """Rows from `by_track`, sorted by frame, then id."""
    return rows.take(np.argsort(_sort_key(rows[:, FRAME]), kind="stable"), 0)


def _sort_key(numbers: np.ndarray) -> np.ndarray:
    """Whole numbers as 16 bits where they fit, which NumPy sorts by radix, several times as fast."""
    key = numbers - numbers[:1]
    return key.astype(np.int16) if np.abs(key).max(initial=0) < 2**15 else numbers


def run_lengths(breaks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Starts and lengths of the runs of R rows, given `breaks` `[R - 1]` between neighbours."""
    bounds = np.concatenate([[0], breaks.nonzero()[0] + 1, [len(breaks) + 1]])
    return bounds[:-1], bounds[1:] - bounds[:-1]


def spread(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For groups of `counts` `[G]` members: each member's group, and its place in it from 0."""
    groups = np.repeat(np.arange(len(counts)), counts)
    return groups, np.arange(len(groups)) - np.repeat(np.cumsum(counts) - counts, counts)


def new_track(rows: np.ndarray) -> np.ndarray:
    """`[R - 1]`: whether the next of the rows from `by_track` has another id."""
    return rows[1:, ID] != rows[:-1, ID]


def commonest(ids: np.ndarray, labels: np.ndarray, votes: np.ndarray | None = None) -> np.ndarray:
    """`[R]` each row's track's commonest label, or the lowest of those that tie. The rows are by track.

    A row has one vote, or its `votes` `[R]`.
    """
    known, index = np.unique(labels, return_inverse=True)
    tracks = np.cumsum(np.diff(ids, prepend=ids[:1]) != 0)
    pairs, pair = np.unique(tracks * len(known) + index, return_inverse=True)
    track, label = np.divmod(pairs, max(len(known), 1))
    order = np.lexsort((-np.bincount(pair, votes), track))
    return known[label[order][np.diff(track[order], prepend=-1) != 0]][tracks]
