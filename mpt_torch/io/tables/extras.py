"""The columns of a result that follow its usual ones: a number for each row, or nested lists of numbers."""

import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice

import numpy as np
import pyarrow as pa

from mpt_torch.io.tables.columns import find_columns, header_of
from mpt_torch.io.tables.reading import Column, Table


def to_column(extra: np.ndarray) -> pa.Array:
    """Turn `[rows, ...]` into a column of numbers or of lists, with nulls for NaN."""
    # Metres on a national grid need more digits than float32 has.
    column = pa.array(extra.astype(np.float32 if extra.ndim > 1 else np.float64).ravel(), from_pandas=True)
    for size in extra.shape[:0:-1]:
        column = pa.FixedSizeListArray.from_arrays(column, size)
    return column


def with_json_extras(text: bytes, extras: Mapping[str, np.ndarray]) -> bytes:
    """Add to each line of JSON its row of each of the `extras` `[rows, ...]`."""
    rows = zip(*(extra.astype(float).round(3).tolist() for extra in extras.values()), strict=True)
    ends = (json.dumps(dict(zip(extras, row, strict=True)), separators=(",", ":")) for row in rows)
    ends = (re.sub(r"NaN|-?Infinity", "null", end) for end in ends)
    return b"".join(line[:-1] + f",{end[1:]}\n".encode() for line, end in zip(text.splitlines(), ends, strict=True))


def with_csv_extras(text: bytes, extras: Mapping[str, np.ndarray]) -> bytes:
    """Add to each line of CSV its value of each of the `extras` `[rows]`."""
    columns = [
        [b"%.3f" % value if math.isfinite(value) else b"" for value in (extra.astype(float).round(3) + 0).tolist()]
        for extra in extras.values()
    ]
    return b"".join(b",".join(cells) + b"\n" for cells in zip(text.splitlines(), *columns, strict=True))


def read_columns(table: Table, names: Iterable[str]) -> dict[str, np.ndarray]:
    """Read those of the columns `names` that a table has, each as `[rows, ...]` with NaN for what is empty."""
    header = ["_".join(name.lower().split()) for name in header_of(table)]
    return {name: _read_column(table, header.index(name.lower()), name) for name in names if name.lower() in header}


def _read_column(table: Table, index: int, name: str) -> np.ndarray:
    parts: list[np.ndarray] = []
    if table.layout.first_row:  # without its frame, a row of empty cells would count
        columns = [Column(index, blank=np.nan), Column(find_columns(table, ("frame",))[0]["frame"])]
        return np.concatenate([np.zeros(0), *(rows[:, 0] for rows in table.chunks(columns))])
    cells = table.cells(index)
    try:
        while chunk := list(islice(cells, 4096)):
            parts += _arrays(chunk)
        shape = max((part.shape[1:] for part in parts), key=len, default=())
        parts = [np.full((len(part), *shape), np.nan) if np.isnan(part).all() else part for part in parts]
        return np.concatenate([np.zeros((0, *shape), np.float32 if shape else float), *parts])
    except (ValueError, TypeError):
        raise ValueError(f"{table.path}: the column {name!r} does not hold numbers in one shape") from None


def _arrays(cells: list) -> Iterator[np.ndarray]:
    """Rows that lack the value altogether go by themselves, as they have no shape."""
    try:
        yield np.array(cells, np.float32 if isinstance(cells[0], list) else float)
    except (ValueError, TypeError):
        yield from (np.array([cell], np.float32 if isinstance(cell, list) else float) for cell in cells)
