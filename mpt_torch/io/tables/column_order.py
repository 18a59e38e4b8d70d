"""Noticing that the rows of a table without a header cannot be in MOTChallenge's order."""

import re
from pathlib import Path

import numpy as np

from mpt_torch.io.tables.dialect import readings, split
from mpt_torch.io.tables.reading import Table
from mpt_torch.system.text import open_text

OUR_ROW = re.compile(r"-?\d+,[1-9]\d*(,-?\d+\.(\d\d|\d{6})){4},\d\.\d{3},-1,-1,-1")
_HEAD = 1 << 16  # characters that are looked at
_SAMPLE = 60  # lines, spread over them
_FEWEST = 8  # rows, to judge by how their values vary
_BOX = {2: "left", 3: "top", 4: "width", 5: "height"}


def check_column_order(table: Table, example: str) -> None:
    """Refuse a table whose values contradict `frame, id, left, top, width, height, score`. `example` is a header."""
    if table.width < 6 or not table.layout.first_row or OUR_ROW.fullmatch(",".join(table.layout.first_row)):
        return
    rows = _sample(table)
    with np.errstate(all="ignore"):
        if len(rows) and (reason := _contradiction(rows)) and not _is_ours(table.path):
            raise ValueError(
                f"{table.path} has no header that names its columns, so they would be frame, id, left, top, width, "
                f"height, score; but {reason}. Add a first line that names them in their true order, such as {example}"
            )


def _sample(table: Table) -> np.ndarray:
    """`[rows, width]`, with NaN for what is no number. Rows without a frame and a box are left out."""
    layout = table.layout
    with open_text(table.path) as file:
        lines = file.read(_HEAD).split("\n")[layout.skipped :]
    rows = []
    for line in lines[:: len(lines) // _SAMPLE + 1]:
        cells = split(line, layout.delimiter)[layout.margin :][: table.width]
        if len(cells) == table.width:
            rows.append([_value(cell, layout.decimal or ".") for cell in cells])
    sample = np.array(rows).reshape(-1, table.width)
    return sample[np.isfinite(sample[:, [0, *_BOX]]).all(1)]


def _value(cell: str, decimal: str) -> float:
    try:
        return float(cell) if decimal == "." else readings(cell)[decimal]
    except (ValueError, KeyError):
        return readings(cell).get(decimal, np.nan)


def _contradiction(rows: np.ndarray) -> str | None:
    in_pixels = np.median(np.abs(rows[:, 2:6]), axis=0).max() > 8
    for index, name in _BOX.items():
        column, other = rows[:, index], rows[:, 9 - index if index > 3 else 4]
        flat = index > 3 and (np.abs(column) <= 1).all() and np.median(other) > 8 and (len(rows) > 1 or column[0] > 0)
        if flat or (in_pixels and index <= 3 and len(rows) >= _FEWEST and _are_scores(column) and np.median(other) > 8):
            return f"then no box has a {name} of more than one pixel (column {index + 1})"
    if _are_coordinates(rows[:, 1], rows[:, 0]):
        return "the ids (column 2) are not whole numbers"
    for first in (2, 1, 3):
        if first + 4 <= rows.shape[1] and _are_corners(rows[:, first : first + 4]):
            return f"columns {first + 1} to {first + 4} look like two corners, x1, y1, x2, y2"
    if rows.shape[1] > 7 and len(rows) >= _FEWEST and (rows[:, 6] > 1).all() and _are_scores(rows[:, 7]):
        return "the scores seem to be in column 8, not in column 7"
    heights = rows[:, 5]
    if len(rows) >= _FEWEST and not (heights % 1).any() and np.median(rows[:, 4]) > 10 * np.median(heights) <= 100:
        return "the heights (column 6) are small whole numbers, as classes are"
    return None


def _are_scores(column: np.ndarray) -> bool:
    return bool(((column >= 0) & (column <= 1)).all() and np.median(column % 1) > 0)


def _are_coordinates(column: np.ndarray, frames: np.ndarray) -> bool:
    """Fractions, unless they are time stamps: one for each frame, and rising with it."""
    if not np.mean(column % 1 > 0) > 0.5:
        return False
    order = np.argsort(frames, kind="stable")
    steps, later = np.diff(column[order]), np.diff(frames[order]) > 0
    return bool((steps[later] <= 0).any() or (steps[~later] != 0).any())


def _are_corners(boxes: np.ndarray) -> bool:
    """A far corner lies beyond the near one and moves with it. A size does not."""
    near, far = boxes[:, :2], boxes[:, 2:]
    if len(boxes) < _FEWEST or not np.mean((far > near).all(1)) > 0.95:
        return False
    return bool((far - near).var(0).sum() < 0.4 * far.var(0).sum() and near[:, 0].var() > 0)


def _is_ours(path: Path) -> bool:
    """`mpt detect` writes its columns in the right order, whatever they hold."""
    info = path.parent.parent / "seqinfo.ini"
    return path.name == "det.txt" and info.is_file() and b"\n[mpt]" in info.read_bytes()
