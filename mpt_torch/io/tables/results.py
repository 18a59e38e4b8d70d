"""Writing tracks as MOTChallenge text, CSV, Parquet, JSON Lines or CVAT's XML."""

import json
import math
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np
import pyarrow as pa

from mpt_torch.io.tables.cvat import CvatWriter, is_cvat
from mpt_torch.io.tables.extras import to_column, with_csv_extras, with_json_extras
from mpt_torch.io.tables.reading import PARQUET_VERSION
from mpt_torch.io.tables.vocabulary import FORMULA_STARTS
from mpt_torch.system.atomic import atomic_path

SUFFIXES = {"mot": ".txt", "csv": ".csv", "parquet": ".parquet", "jsonl": ".jsonl", "cvat": ".xml"}
FIELDS = ("frame", "time", "id", "class", "x1", "y1", "x2", "y2", "score")
NAME_FIELD = "class_name"  # follows them where the classes have names

_BOX = ("x1", "y1", "x2", "y2")
_DECIMALS = {"frame": 0, "time": 6, "id": 0, "class": 0, **dict.fromkeys(_BOX, 2), "score": 3}
_SMALL, _SMALL_DECIMALS = 2, 6  # a box in 0..1 image coordinates needs more digits
_LINES = {  # names stand between $ signs
    "mot": "$frame$,$id$,$x1$,$y1$,$x2$,$y2$,$score$,-1,-1,-1\n",
    "csv": ",".join(f"${name}$" for name in FIELDS) + "\n",
    "jsonl": "{" + ",".join(f'"{name}":${name}$' for name in FIELDS) + "}\n",
}
_MISSING = {"mot": "nan", "csv": "", "jsonl": "null"}
_TEXT_ROWS = 4096  # formatted at once, so that the work stays in the processor's cache
_GROUP_ROWS = 1 << 14
_SCHEMA = pa.schema(
    {name: pa.float32() if _DECIMALS[name] else pa.int64() for name in FIELDS} | {"time": pa.float64()},
    {PARQUET_VERSION[0]: str(PARQUET_VERSION[1])},
)

LIMIT = 4e9  # of a value that `format_lines` takes: Unix time in microseconds still fits a float64
_GROUP = 1000


class TrackWriter(AbstractContextManager["TrackWriter"]):
    """Writes a result to `path` chunk by chunk. The bytes do not depend on where the chunks end.

    Args:
        class_names: by class number. If there are any, every format but `mot` has them.
        frames: those that were looked at, from the video's first. CVAT needs them to end its tracks.
        size: the frames' height and width, which CVAT's file states.
        extras: by name, an array `[any, ...]` like each that `write` will get. Parquet and JSON Lines hold
            those of floats, and CSV those with one float for each row.
        append: go on in a text file that has the same columns and ends with a whole row.
    """

    def __init__(
        self,
        path: Path,
        format: str = "mot",
        class_names: Mapping[int, str] | None = None,
        frames: range | None = None,
        size: tuple[int, int] | None = None,
        extras: Mapping[str, np.ndarray] | None = None,
        append: bool = False,
    ) -> None:
        if format not in SUFFIXES:
            raise ValueError(f"unknown format {format!r}; it is one of {', '.join(SUFFIXES)}")
        if append and format not in _LINES:
            raise ValueError(f"a file in the format {format} cannot be added to")
        self._format, self._file = format, path.open("ab" if append else "wb")
        self._names = {} if format == "mot" else dict(class_names or {})
        self._frames, self._size = frames, size
        self._shapes = {name: extra.shape[1:] for name, extra in (extras or {}).items() if extra.dtype.kind == "f"}
        if format not in ("parquet", "jsonl"):
            self._shapes = {name: shape for name, shape in self._shapes.items() if format == "csv" and not shape}
        self._waiting = np.zeros((0, len(FIELDS) + sum(map(math.prod, self._shapes.values()))))
        if format == "cvat":
            self._cvat = CvatWriter()
        elif format == "parquet":
            from pyarrow.parquet import ParquetWriter

            schema = _SCHEMA.append(pa.field(NAME_FIELD, pa.string())) if self._names else _SCHEMA
            for name, shape in self._shapes.items():
                schema = schema.append(pa.field(name, to_column(np.zeros((0, *shape))).type))
            repeated = ["frame", "time", "id", "class", NAME_FIELD]
            self._parquet = ParquetWriter(self._file, schema, use_dictionary=repeated)
        elif format == "csv" and not self._file.tell():
            header = [*FIELDS, *[NAME_FIELD] * bool(self._names), *self._shapes]
            self._file.write(f"{','.join(header)}\n".encode())

    def write(
        self, tracks: np.ndarray, times: np.ndarray | None = None, extras: Mapping[str, np.ndarray] | None = None
    ) -> None:
        """Add `tracks` `[rows, 7 or more]` as `Track`, at `times` `[rows]` in seconds, with `extras` `[rows, ...]`."""
        extras = {  # a detector may give none in some frames
            name: extras[name] if extras and name in extras else np.full((len(tracks), *shape), np.nan)
            for name, shape in self._shapes.items()
        }
        for start in range(0, len(tracks), _TEXT_ROWS):
            riders = {name: extra[start : start + _TEXT_ROWS] for name, extra in extras.items()}
            rows = np.array(tracks[start : start + _TEXT_ROWS, :8].T, np.float64, order="C")
            columns = dict(
                zip(("frame", "id", *_BOX, "score", "class"), [*rows, np.zeros(rows.shape[1])], strict=False)
            )
            if times is not None and self._format != "mot":
                columns["time"] = np.asarray(times[start : start + _TEXT_ROWS], np.float64)
            if self._format == "cvat":
                self._cvat.add(np.column_stack([columns[name] for name in ("frame", "id", *_BOX, "score", "class")]))
                continue
            if self._format != "parquet":
                text = _text(columns, self._format)
                text = _with_names(text, columns["class"], self._names, self._format) if self._names else text
                if riders:
                    text = (with_json_extras if self._format == "jsonl" else with_csv_extras)(text, riders)
                self._file.write(text)
                continue
            columns.setdefault("time", np.full(rows.shape[1], np.nan))
            parts = [*(columns[name] for name in FIELDS), *(extra.reshape(len(extra), -1) for extra in riders.values())]
            self._waiting = np.concatenate([self._waiting, np.column_stack(parts)])
            if len(self._waiting) >= _GROUP_ROWS:
                self._write_group()

    def _write_group(self) -> None:
        rows, self._waiting = self._waiting[:_GROUP_ROWS], self._waiting[_GROUP_ROWS:]
        arrays = [
            pa.array(column, from_pandas=True).cast(field.type) for column, field in zip(rows.T, _SCHEMA, strict=False)
        ]
        if self._names:
            arrays.append(pa.array(map(self._names.get, rows[:, FIELDS.index("class")].tolist()), pa.string()))
        start = len(FIELDS)
        for shape in self._shapes.values():
            arrays.append(to_column(rows[:, start : (start := start + math.prod(shape))].reshape(-1, *shape)))
        self._parquet.write_table(pa.Table.from_arrays(arrays, schema=self._parquet.schema))

    def flush(self) -> None:
        """Hand the text so far to the system. Parquet and CVAT's XML are readable only once they are closed."""
        self._file.flush()

    def close(self) -> None:
        """Complete the file."""
        with self._file:
            if self._format == "cvat":
                self._cvat.write(self._file, self._names, self._frames, self._size)
            elif self._format == "parquet":
                with self._parquet:
                    if len(self._waiting):
                        self._write_group()

    def __exit__(self, *_: object) -> None:
        self.close()


def _text(columns: Mapping[str, np.ndarray], format: str) -> bytes:
    small = np.max([np.abs(columns[name]) for name in _BOX], 0) <= _SMALL
    if format == "mot":
        columns = {**columns, "x2": columns["x2"] - columns["x1"], "y2": columns["y2"] - columns["y1"]}
    parts = (_LINES[format] if "time" in columns else _LINES[format].replace("$time$", _MISSING[format])).split("$")
    texts, names = parts[::2], parts[1::2]
    values = [columns[name] for name in names]
    usual = np.max(np.abs(values), 0) < LIMIT
    # Rows go by runs of one kind, so that the text of a row never depends on its neighbours.
    kinds = np.where(usual, small, 2)
    starts = [0, *np.flatnonzero(np.diff(kinds)) + 1, len(kinds)]
    lines = []
    for start, stop in pairwise(starts):
        if kinds[start] < 2:
            decimals = [_SMALL_DECIMALS if small[start] and name in _BOX else _DECIMALS[name] for name in names]
            lines.append(format_lines(texts, [column[start:stop] for column in values], decimals))
            continue
        for row in zip(*(column[start:stop] for column in values), strict=True):
            cells = (
                f"{value:.{_DECIMALS[name]}f}" if np.isfinite(value) else _MISSING[format]
                for name, value in zip(names, row, strict=True)
            )
            lines.append("".join(text + cell for text, cell in zip(texts, [*cells, ""], strict=True)).encode())
    return b"".join(lines)


def _with_names(text: bytes, classes: np.ndarray, names: Mapping[int, str], format: str) -> bytes:
    """Lines of CSV or JSON, each with the name of its class `[rows]` as a last value."""
    labels, ends = classes.tolist(), {}
    for label in set(labels):
        name = " ".join(names.get(label, "").split())
        if format == "jsonl":
            end = f',"{NAME_FIELD}":{json.dumps(name or None, ensure_ascii=False)}}}\n'
        else:
            name = f"'{name}" if name.startswith(FORMULA_STARTS) else name
            end = ',"{}"\n'.format(name.replace('"', '""')) if {",", ";", '"'} & set(name) else f",{name}\n"
        ends[label] = end.encode(errors="replace")
    lines = text.split(b"}\n" if format == "jsonl" else b"\n")
    return b"".join([line + ends[label] for line, label in zip(lines, labels, strict=False)])


def write_tracks(
    path: Path,
    tracks: np.ndarray,
    format: str = "mot",
    times: np.ndarray | None = None,
    class_names: Mapping[int, str] | None = None,
    extras: Mapping[str, np.ndarray] | None = None,
) -> None:
    """Write a whole result, or nothing. The arguments are `TrackWriter`'s."""
    with atomic_path(path) as partial, TrackWriter(partial, format, class_names, extras=extras) as writer:
        writer.write(tracks, times, extras)


def find_result(folder: Path, name: str) -> Path | None:
    """The result for the source `name` in any format; the newest, where there are several."""
    found = [path for suffix in SUFFIXES.values() if (path := folder / f"{name}{suffix}").is_file()]
    found = [path for path in found if path.suffix != ".xml" or is_cvat(path)]  # cameras leave XML beside videos
    return max(found, key=lambda path: path.stat().st_mtime_ns, default=None)


@cache
def _table(pattern: str, size: int, blank_zero: bool = False) -> np.ndarray:
    """`[size]` words of four bytes, padded with NUL."""
    texts = ["" if blank_zero and not value else pattern % value for value in range(size)]
    return np.array(texts, "S4").view(np.uint32)


@cache
def _groups(last: bool) -> np.ndarray:
    """Three digits: as they lead a number, as they lead a negative one, and inside one."""
    return np.concatenate([_table(pattern, _GROUP, not last) for pattern in ("%d", "-%d")] + [_table("%03d", _GROUP)])


def _words(values: np.ndarray, decimals: int) -> list[np.ndarray]:
    scaled = np.rint(values * 10**decimals).astype(np.int64)
    sign, scaled = (scaled < 0) * _GROUP, np.abs(scaled)
    words = []
    while decimals:
        count = min(decimals, 3)
        decimals -= count
        rest = scaled // 10**count
        words.append(_table(f"{'' if decimals else '.'}%0{count}d", 10**count)[scaled - rest * 10**count])
        scaled = rest
    last = True
    while scaled.max() >= _GROUP:
        rest = scaled // _GROUP
        words.append(_groups(last)[scaled - rest * _GROUP + np.where(rest > 0, 2 * _GROUP, sign)])
        scaled, last = rest, False
    return [_groups(last)[scaled + sign], *reversed(words)]


def format_lines(texts: Sequence[str], columns: Sequence[np.ndarray], decimals: Sequence[int]) -> bytes:
    """For each row of C `columns` `[rows]`, its values between the C + 1 `texts`. There is at least one row."""
    words: list[np.ndarray] = []
    for index, text in enumerate(texts):
        words += list(np.frombuffer(text.encode() + bytes(-len(text) % 4), np.uint32))
        if index < len(columns):
            words += _words(columns[index], decimals[index])
    lines = np.empty((len(words), len(columns[0])), np.uint32)
    for place, word in zip(lines, words, strict=True):
        place[:] = word
    return lines.T.tobytes().translate(None, b"\0")
