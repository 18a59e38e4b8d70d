"""Finished tracks: float64 `[rows, 9]`, in the order of the frames."""

import numpy as np

FRAME, ID, SCORE, LABEL, SOURCE = 0, 1, 6, 7, 8  # SOURCE is the detection's row in the input, or -1
BOX = slice(2, 6)  # x1, y1, x2, y2


def by_track(rows: np.ndarray) -> np.ndarray:
    """The rows sorted by id, then frame."""
    return rows[np.lexsort((rows[:, FRAME], rows[:, ID]))]


def by_frame(rows: np.ndarray) -> np.ndarray:
    """Rows from `by_track`, sorted by frame, then id."""
    return rows[np.argsort(rows[:, FRAME], kind="stable")]


def run_lengths(breaks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Starts and lengths of the runs of R rows, given `breaks` `[R - 1]` between neighbours."""
    starts = np.concatenate([[0], np.flatnonzero(breaks) + 1])
    return starts, np.diff(starts, append=len(breaks) + 1)


def spread(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For groups of `counts` `[G]` members: each member's group, and its place in it from 0."""
    groups = np.repeat(np.arange(len(counts)), counts)
    return groups, np.arange(len(groups)) - np.repeat(np.cumsum(counts) - counts, counts)


def new_track(rows: np.ndarray) -> np.ndarray:
    """`[R - 1]`: whether the next of the rows from `by_track` has another id."""
    return rows[1:, ID] != rows[:-1, ID]
