"""MOTChallenge's text files, and the camera motion and embeddings kept beside them."""

from pathlib import Path

import numpy as np

from mpt_torch.io.atomic import atomic_path
from mpt_torch.io.tables import read_table


def _corners(table: np.ndarray) -> np.ndarray:
    return np.concatenate([table[:, 2:4], table[:, 2:4] + table[:, 4:6]], 1)


def read_detections(path: Path) -> np.ndarray:
    """`[rows, 6]` frame, x1, y1, x2, y2, score, in the file's order."""
    table = read_table(path, 7)
    return np.column_stack([table[:, 0], _corners(table), table[:, 6]])


def read_tracks(path: Path) -> np.ndarray:
    """`[rows, 6 or more]` frame, id, x1, y1, x2, y2 and the file's other columns, from results or ground truth."""
    table = read_table(path, 6)
    return np.column_stack([table[:, :2], _corners(table), table[:, 6:]])


def read_warps(path: Path) -> np.ndarray:
    """`[frames, 3, 3]` from BoT-SORT's format: an index, which is not used, and an affine warp a row."""
    table = read_table(path, 7)
    warps = np.tile(np.eye(3), (len(table), 1, 1))
    warps[:, :2] = table[:, 1:7].reshape(-1, 2, 3)
    return warps


def read_embeddings(path: Path) -> np.ndarray:
    """`[rows, D]`, mapped rather than loaded."""
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise ValueError(f"{path} is not a NumPy array of numbers: {error}") from None


def write_tracks(path: Path, tracks: np.ndarray) -> None:
    """Write `tracks` `[rows, 7 or more]` frame, id, x1, y1, x2, y2, score."""
    table = np.column_stack([tracks[:, :4], tracks[:, 4:6] - tracks[:, 2:4], tracks[:, 6]])
    number = "%.2f" if np.abs(table[:, 2:6]).max(initial=0) > 10 else "%.6f"  # boxes in 0..1 need more digits
    with atomic_path(path) as partial:
        np.savetxt(partial, table, fmt=",".join(["%d", "%d", *[number] * 4, "%.3f", "-1,-1,-1"]))
