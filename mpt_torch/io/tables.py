"""Text files of numbers."""

from pathlib import Path

import numpy as np


def read_table(path: Path, min_columns: int) -> np.ndarray:
    """`[rows, columns]` float64 from a file with commas or white space between its numbers."""
    rows: list[list[float]] = []
    for number, line in enumerate(path.read_text(encoding="utf-8-sig", errors="replace").splitlines(), 1):
        if not (fields := line.replace(",", " ").split()):
            continue
        try:
            rows.append([float(field) for field in fields])
        except ValueError as error:
            raise ValueError(f"{path}, line {number}: {error}") from None
        if len(fields) < min_columns or len(fields) != len(rows[0]):
            expected = max(min_columns, len(rows[0]))
            raise ValueError(f"{path}, line {number}: expected {expected} numbers, found {len(fields)}")
    return np.array(rows) if rows else np.zeros((0, min_columns))
