"""Tables of numbers, in chunks: delimited text, Parquet, JSON Lines and a JSON list of flat objects."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv

from mpt_torch.io.tables.dialect import MAX_WHOLE, Layout, is_comment, number, read_layout, split, trimmed, whole_number
from mpt_torch.io.tables.last_row import without_cut_row
from mpt_torch.io.tables.times import written_time
from mpt_torch.io.tables.vocabulary import Vocabulary
from mpt_torch.system.text import PLAIN, one_line, open_text, read_text

BLOCK = 1 << 20  # characters parsed at a time, and the longest line
PARQUET_VERSION = (b"mpt_torch.version", 1)
MAX_JSON = 1 << 30  # bytes; it is read whole
_NOTHING = ("nan", "none", "null", "na", "n/a", "<na>", "#n/a")


@dataclass
class Column:
    """A column to read."""

    index: int
    whole: bool = False
    words: Vocabulary | None = None  # where cells may be names
    blank: float | None = None  # the value of an empty cell, where one is allowed
    clock: bool = False  # cells may be dates or times of day, and one that makes no sense is NaN
    dated: bool = False  # such a cell has been read

    def value(self, cell: str, decimal: str | None) -> float:
        """One cell, the slow and forgiving way."""
        if self.blank is not None and (not cell or (self.whole and cell.lower() in _NOTHING)):
            return self.blank
        if self.clock:
            with suppress(ValueError):
                if ":" not in cell:
                    return number(cell, decimal)
            self.dated |= not np.isnan(seconds := written_time(cell))
            return seconds
        if self.words is not None:
            return self.words.number(cell, decimal)
        return whole_number(cell, decimal) if self.whole else number(cell, decimal)


@dataclass
class Table:
    """A file whose head has been read."""

    path: Path
    headings: Sequence[Sequence[str]]  # lines that may name the columns
    width: int  # 0 without rows
    layout: Layout = field(default_factory=Layout)
    may_be_cut: bool = False  # a half-written last row is left out

    @property
    def header(self) -> Sequence[str]:
        """The last line before the rows."""
        return self.headings[-1] if self.headings else ()

    def chunks(self, columns: Sequence[Column]) -> Iterator[np.ndarray]:
        """`[rows, len(columns)]` float64, in the file's order."""
        if self.width:
            readers = {".parquet": _parquet_chunks, ".jsonl": _json_chunks, ".json": _listed_chunks}
            reader = readers.get(self.path.suffix.lower(), _text_chunks)
            yield from (chunk for chunk in reader(self, columns) if len(chunk))

    def cells(self, index: int) -> Iterator[object]:
        """A column of Parquet or JSON, as Python's values."""
        if self.width and self.path.suffix.lower() == ".parquet":
            with _naming_damage(self.path), _open_parquet(self.path) as file:
                for batch in file.iter_batches(4096, columns=[self.header[index]], use_threads=False):
                    yield from _in_microseconds(batch).column(0).to_pylist()
        elif self.width and self.path.suffix.lower() == ".json":
            yield from (record.get(self.header[index]) for record in _listed(self.path))
        elif self.width:
            for first_line, block in _blocks(self):
                lines = (pair for pair in enumerate(block.split("\n"), first_line) if pair[1].strip())
                yield from (_record(text, f"{self.path}, line {line}").get(self.header[index]) for line, text in lines)

    def begins_blank(self, index: int) -> bool:
        """Whether the first row has nothing in a column."""
        if self.layout.first_row:
            return not any(self.layout.first_row[self.layout.margin + index :][:1])
        if self.path.suffix.lower() == ".json":
            return first_object(self.path).get(self.header[index]) in (None, "")
        return any(cell in (None, "") for cell in islice(self.cells(index), 1))


def open_table(path: Path, min_numbers: int = 3, may_be_cut: bool = False) -> Table:
    """Read the head of a table. Text begins at the first line with `min_numbers` numbers."""
    if path.suffix.lower() == ".parquet":
        with _naming_damage(path), _open_parquet(path) as file:
            names = file.schema_arrow.names
        return Table(path, [names], len(names))
    if path.suffix.lower() == ".json":
        names = list(first_object(path) or next(iter(_listed(path)), {}))
        return Table(path, [names] if names else [], len(names))
    if path.suffix.lower() == ".jsonl":
        with open_text(path) as file:
            line = next((line for line in iter(lambda: file.readline(BLOCK), "") if line.strip()), "{}")
        line = without_cut_row(line, path, line) if may_be_cut and len(line) < BLOCK else line
        names = list(_record(line or "{}", f"{path}, first line"))
        return Table(path, [names] if names else [], len(names), may_be_cut=may_be_cut)
    layout = read_layout(path, min_numbers, may_be_cut)
    return Table(path, [cells[layout.margin :] for cells in layout.headings], layout.width, layout, may_be_cut)


def _blocks(table: Table) -> Iterator[tuple[int, str]]:
    """Whole lines, with the number of the first."""
    path, skipped = table.path, table.layout.skipped
    with open_text(path) as file:
        first_line = file.readline(BLOCK)
        file.seek(0)
        for _ in range(skipped):
            file.readline(BLOCK)
        line = skipped + 1
        while block := file.read(BLOCK):
            rest = file.readline(BLOCK)
            if len(rest) == BLOCK and not rest.endswith("\n"):
                raise ValueError(f"{path} has a line of more than {BLOCK} characters")
            if table.may_be_cut and not (block + rest).endswith("\n"):
                yield line, without_cut_row(block + rest, path, first_line)
                return  # what a writer adds from here on would begin in the middle of a row
            yield line, block + rest
            line += block.count("\n") + 1 if rest else 0


def _classes(cells: pa.Array | pa.ChunkedArray, column: Column, decimal: str | None) -> np.ndarray:
    """`[rows]`, for the cost of reading each distinct cell once."""
    cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    coded = cells.cast(pa.string()).fill_null("").dictionary_encode()
    values = [column.value(cell.translate(PLAIN).strip(), decimal) for cell in coded.dictionary.to_pylist()]
    return np.array(values, np.float64)[np.asarray(coded.indices)]


def _stack(table: pa.Table | pa.RecordBatch, columns: Sequence[Column], decimal: str | None = ".") -> np.ndarray | None:
    """`[rows, columns]`, or None unless every cell is of the right kind."""
    rows = np.empty((len(columns), len(table)))
    for row, column, cells in zip(rows, columns, table.columns, strict=True):
        if column.words is not None:
            try:
                row[:] = _classes(cells, column, decimal)
            except (ValueError, pa.ArrowException):  # the slow way names the line
                return None
            continue
        if column.blank is not None and cells.null_count == len(cells):
            row[:] = column.blank
            continue
        numeric = pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type)
        if not numeric or (cells.null_count and column.blank is None):
            return None
        row[:] = np.asarray(cells.cast(pa.float64(), safe=False).fill_null(column.blank) if cells.null_count else cells)
        if column.whole and ((np.rint(row) != row).any() or np.abs(row).max(initial=0) >= MAX_WHOLE):
            return None
    return rows.T


def _text_chunks(table: Table, columns: Sequence[Column]) -> Iterator[np.ndarray]:
    for line, block in _blocks(table):
        rows = _parse_quickly(block, table.layout, columns)
        yield _parse_slowly(block, line, table, columns) if rows is None else rows


def _parse_quickly(block: str, layout: Layout, columns: Sequence[Column]) -> np.ndarray | None:
    """None for a block with anything unusual in it."""
    if (layout.decimal is None and "." in block) or "#" in block or '"' in block:
        return None
    if layout.delimiter == " ":
        block = "\n".join(" ".join(line.split()) for line in block.split("\n"))
    wanted = [str(column.index + layout.margin) for column in columns]
    types = [pa.float64() if column.words is None else pa.string() for column in columns]
    try:
        parsed = csv.read_csv(
            pa.py_buffer(block.encode()),
            csv.ReadOptions(
                use_threads=False, block_size=8 * BLOCK, column_names=list(map(str, range(len(layout.first_row))))
            ),
            csv.ParseOptions(delimiter=layout.delimiter, quote_char=False),
            csv.ConvertOptions(
                check_utf8=False,
                column_types=dict(zip(wanted, types, strict=True)),
                null_values=[""],
                decimal_point=layout.decimal or ".",
                include_columns=wanted,
            ),
        )
    except pa.ArrowException:
        return None
    return _stack(parsed, columns, layout.decimal)


def _parse_slowly(block: str, first_line: int, table: Table, columns: Sequence[Column]) -> np.ndarray:
    layout, rows = table.layout, []
    for line, text in enumerate(block.split("\n"), first_line):
        cells = split(text, layout.delimiter)
        if not any(cells) or is_comment(cells) or cells in layout.headings:  # joined files repeat their header
            continue
        try:
            found = len(trimmed(cells)) - layout.margin
            if found != layout.width and len(cells) != len(layout.first_row):
                raise ValueError(f"expected {layout.width} values, as in line {layout.skipped + 1}, found {found}")
            cells = (*cells[layout.margin :], *[""] * len(layout.first_row))
            rows.append([column.value(cells[column.index], layout.decimal) for column in columns])
        except ValueError as error:
            raise ValueError(f"{table.path}, line {line}: {error}") from None
    return np.array(rows, np.float64).reshape(-1, len(columns))


def _from_record(record: dict, table: Table, columns: Sequence[Column], where: str) -> list[float]:
    cells = (record.get(table.headings[0][column.index]) for column in columns)
    try:
        return [
            own.value("" if cell is None else str(cell).strip(), ".") for own, cell in zip(columns, cells, strict=True)
        ]
    except ValueError as error:
        raise ValueError(f"{where}: {error}") from None


def _record(line: str, where: str) -> dict:
    try:
        record = json.loads(line)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{where} is not JSON: {getattr(error, 'msg', error)}") from None
    if not isinstance(record, dict):
        raise ValueError(f"{where} is not a JSON object")
    return record


def _json_chunks(table: Table, columns: Sequence[Column]) -> Iterator[np.ndarray]:
    from pyarrow import json as arrow_json

    names = [table.headings[0][column.index] for column in columns]
    for first_line, block in _blocks(table):
        try:
            options = arrow_json.ReadOptions(use_threads=False, block_size=8 * BLOCK)
            rows = _stack(arrow_json.read_json(pa.py_buffer(block.encode()), options).select(names), columns)
        except (pa.ArrowException, KeyError):
            rows = None
        if rows is None:
            lines = ((f"{table.path}, line {line}", text) for line, text in enumerate(block.split("\n"), first_line))
            rows = np.array([_from_record(_record(text, at), table, columns, at) for at, text in lines if text.strip()])
        yield rows


def first_object(path: Path) -> dict:
    """Read the first object of a JSON list; it is empty if the file begins in another way."""
    with open_text(path) as file, suppress(ValueError, RecursionError):
        if (head := file.read(BLOCK).translate(PLAIN).lstrip()).startswith("["):
            first = json.JSONDecoder().raw_decode(head[1:].lstrip())[0]
            return first if isinstance(first, dict) else {}
    return {}


def read_json(path: Path) -> Any:
    """Read a whole JSON file."""
    try:
        return json.loads(read_text(path, MAX_JSON))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} cannot be read as JSON: {error}") from None


def _listed(path: Path) -> list[dict]:
    records = read_json(path)
    if not isinstance(records, list) or not all(isinstance(record, dict) for record in records):
        raise ValueError(f"{path} is not a JSON list with an object for each box")
    return records


def _listed_chunks(table: Table, columns: Sequence[Column]) -> Iterator[np.ndarray]:
    records = enumerate(_listed(table.path), 1)
    while chunk := list(islice(records, 1 << 14)):
        yield np.array([_from_record(record, table, columns, f"{table.path}, box {at}") for at, record in chunk])


@contextmanager
def _naming_damage(path: Path) -> Iterator[None]:
    """Arrow's errors name no file, and take several lines."""
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError) as error:
        if isinstance(error, OSError) and error.errno:
            raise
        raise ValueError(f"{path} cannot be read as Parquet: {one_line(error)}") from None


def _open_parquet(path: Path) -> "pa.parquet.ParquetFile":
    from pyarrow.parquet import ParquetFile

    file, (key, known) = ParquetFile(path), PARQUET_VERSION
    if (version := (file.schema_arrow.metadata or {}).get(key, b"1").decode()) != str(known):
        raise ValueError(f"{path} has format version {one_line(version, 20)}; this release reads version {known}")
    return file


def _in_microseconds(batch: pa.RecordBatch) -> pa.RecordBatch:
    """pandas stores nanoseconds, which Python's times cannot hold."""
    for index, (name, kind) in enumerate(zip(batch.schema.names, batch.schema.types, strict=True)):
        if pa.types.is_timestamp(kind) or pa.types.is_duration(kind):
            coarse = pa.timestamp("us", kind.tz) if pa.types.is_timestamp(kind) else pa.duration("us")
            batch = batch.set_column(index, name, batch.column(index).cast(coarse, safe=False))
    return batch


def _parquet_chunks(table: Table, columns: Sequence[Column]) -> Iterator[np.ndarray]:
    names, done = [table.headings[0][column.index] for column in columns], 0
    with _naming_damage(table.path), _open_parquet(table.path) as file:
        for batch in file.iter_batches(columns=names, use_threads=False):
            rows = _stack(batch.select(names), columns)
            if rows is None:
                records = enumerate(_in_microseconds(batch).to_pylist(), done + 1)
                rows = np.array([_from_record(own, table, columns, f"{table.path}, row {at}") for at, own in records])
            done += len(batch)
            yield rows
