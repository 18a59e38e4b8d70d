"""Sequence folders with ground truth."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mpt_torch.io.sources.discovery import Source, find_sources
from mpt_torch.io.tables.mot import read_tracks


def labelled_sequences(paths: Sequence[str | Path]) -> list[tuple[Source, np.ndarray]]:
    """Each sequence in `paths` with its truth, `[K, 7]`: frame, id, x1, y1, x2, y2, and 0 if it is to be ignored."""
    sequences = []
    for source in find_sources([Path(path) for path in paths]):
        if not (file := source.path / "gt/gt.txt").is_file():
            raise FileNotFoundError(f"training needs sequence folders with ground truth, and there is no {file}")
        truth = read_tracks(file)[:, :7]
        truth = np.pad(truth, ((0, 0), (0, 7 - truth.shape[1])), constant_values=1)
        truth = truth[np.isfinite(truth).all(1) & (truth[:, 4:6] > truth[:, 2:4]).all(1)]
        if not truth[:, 6].any():
            raise ValueError(f"{file} holds no box to learn from: it is empty, or its seventh column is all 0")
        sequences.append((source, truth))
    return sequences
