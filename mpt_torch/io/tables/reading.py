"""Tables of numbers, in chunks: delimited text, Parquet and JSON Lines."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from mpt_torch.io.tables.dialect import MAX_WHOLE, Layout, is_comment, number, read_layout, split, trimmed, whole_number
from mpt_torch.io.tables.last_row import without_cut_row
from mpt_torch.io.tables.vocabulary import Vocabulary
from mpt_torch.system.text import PLAIN, one_line, open_text

BLOCK = 1 << 20  # characters parsed at a time, and the longest line
PARQUET_VERSION = (b"mpt_torch.version", 1)


@dataclass
class Column:
    """A column to read."""

    index: int
    whole: bool = False
    words: Vocabulary | None = None  # where cells may be names
    blank: float | None = None  # the value of an empty cell, where one is allowed

    def value(self, cell: str, decimal: str | None) -> float:
        """One cell, the slow and forgiving way."""
        if not cell and self.blank is not None:
            return self.blank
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
            reader = {".parquet": _parquet_chunks, ".jsonl": _json_chunks}.get(self.path.suffix.lower(), _text_chunks)
            yield from (chunk for chunk in reader(self, columns) if len(chunk))

    def cells(self, index: int) -> Iterator[object]:
        """A column of Parquet or JSON Lines, as Python's values."""
        if self.width and self.path.suffix.lower() == ".parquet":
            with _naming_damage(self.path), _open_parquet(self.path) as file:
                for batch in file.iter_batches(4096, columns=[self.header[index]], use_threads=False):
                    yield from batch.column(0).to_pylist()
        elif self.width:
            for first_line, block in _blocks(self):
                lines = (pair for pair in enumerate(block.split("\n"), first_line) if pair[1].strip())
                yield from (_record(text, f"{self.path}, line {line}").get(self.header[index]) for line, text in lines)

    def begins_blank(self, index: int) -> bool:
        """Whether the first row has nothing in a column of numbers."""
        if self.layout.first_row:
            return not any(self.layout.first_row[self.layout.margin + index :][:1])
        return any(np.isnan(rows[0, 0]) for rows in islice(self.chunks([Column(index, blank=np.nan)]), 1))


def open_table(path: Path, min_numbers: int = 3, may_be_cut: bool = False) -> Table:
    """Read the head of a table. Text begins at the first line with `min_numbers` numbers."""
    if path.suffix.lower() == ".parquet":
        with _naming_damage(path), _open_parquet(path) as file:
            names = file.schema_arrow.names
        return Table(path, [names], len(names))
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
        if cells.null_count or not (pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type)):
            return None
        row[:] = np.asarray(cells)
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
    from pyarrow.json import ReadOptions, read_json

    names = [table.headings[0][column.index] for column in columns]
    for first_line, block in _blocks(table):
        try:
            rows = _stack(
                read_json(pa.py_buffer(block.encode()), ReadOptions(use_threads=False, block_size=8 * BLOCK)).select(
                    names
                ),
                columns,
            )
        except (pa.ArrowException, KeyError):
            rows = None
        if rows is None:
            lines = ((f"{table.path}, line {line}", text) for line, text in enumerate(block.split("\n"), first_line))
            rows = np.array([_from_record(_record(text, at), table, columns, at) for at, text in lines if text.strip()])
        yield rows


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


def _parquet_chunks(table: Table, columns: Sequence[Column]) -> Iterator[np.ndarray]:
    names, done = [table.headings[0][column.index] for column in columns], 0
    with _naming_damage(table.path), _open_parquet(table.path) as file:
        for batch in file.iter_batches(columns=names, use_threads=False):
            rows = _stack(batch.select(names), columns)
            if rows is None:
                records = enumerate(batch.to_pylist(), done + 1)
                rows = np.array([_from_record(own, table, columns, f"{table.path}, row {at}") for at, own in records])
            done += len(batch)
            yield rows
