"""How a text file of numbers is laid out: its delimiter, decimal mark, header and first row."""

import csv
import math
import re
from dataclasses import dataclass
from pathlib import Path

from mpt_torch.io.tables.last_row import without_cut_row
from mpt_torch.system.text import PLAIN, open_text

MAX_WHOLE = 2.0**53
_HEAD = 1 << 16  # characters that are looked at
_SAMPLE = 200  # lines of them
_DELIMITERS = (",", ";", "\t", "|", " ")
_CLEAN = re.compile(r"-?[\d.]+([,\t])(?:-?[\d.]+\1){3,}-?[\d.]+\1?")
_SURE_POINT = re.compile(r",|\b0\.|\.(\d{1,2}|\d{4,})\b")
_PLAIN = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|nan|inf|infinity)", re.IGNORECASE | re.ASCII)
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([,' \u2019]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([.' \u2019]\d{3})+(,\d*)?"),
}


@dataclass(frozen=True)
class Layout:
    """What the head of a file shows."""

    delimiter: str = ","  # a space stands for any white space
    decimal: str | None = "."  # None where the head does not tell
    skipped: int = 0  # lines before the first row
    headings: tuple[tuple[str, ...], ...] = ()  # the cells of those that are not blank
    first_row: tuple[str, ...] = ()  # empty if the file has none
    margin: int = 0  # empty cells at the left of every row
    remarks: bool = False  # every line before the first row is a comment

    @property
    def width(self) -> int:
        """The cells of a row, without empty ones at its ends."""
        return len(trimmed(self.first_row)) - self.margin


def split(line: str, delimiter: str) -> tuple[str, ...]:
    """The cells of a line, without quotes and padding."""
    line = line if line.isascii() and "\x1a" not in line else line.translate(PLAIN)
    if '"' not in line:
        cells = line.split(None if delimiter == " " else delimiter)
    else:
        line = " ".join(line.split()) if delimiter == " " else line
        cells = next(csv.reader([line[:_HEAD]], delimiter=delimiter, skipinitialspace=True))
        if len(cells) == 1 and delimiter in cells[0] and cells[0] != line:  # a spreadsheet's single column
            return split(cells[0], delimiter)
    return tuple(cell.strip() for cell in cells)


def trimmed(cells: tuple[str, ...]) -> tuple[str, ...]:
    """Without the empty cells at the end."""
    while cells and not cells[-1]:
        cells = cells[:-1]
    return cells


def readings(cell: str) -> dict[str, float]:
    """The value of a cell under each decimal mark that makes it a number."""
    cell = cell.removeprefix("=").strip("'\"")  # how spreadsheets keep a number as text
    scale = 100 if cell.endswith("%") else 1
    cell = cell.removesuffix("%").rstrip()
    values = {}
    for mark, other in (".,", ",."):
        digits = re.sub(f"[{other}' \u2019]", "", cell) if _GROUPED[mark].fullmatch(cell) else cell
        if other not in digits and _PLAIN.fullmatch(digits := digits.replace(mark, ".")):
            values[mark] = float(digits) / scale
    return values


def number(cell: str, decimal: str | None) -> float:
    """The value of a cell. `decimal` settles whether 1,234 is a thousand times 1.234."""
    if decimal == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    values = readings(cell)
    if not values:
        raise ValueError(f"{cell[:40]!r} is not a number" if cell else "a value is missing")
    if decimal in values:
        return values[decimal]
    if len(values) == 2 and abs(values["."] - values[","]) > 0:
        raise ValueError(f"{cell[:40]} may be {values['.']:g} or {values[',']:g}; save it without thousands separators")
    return next(iter(values.values()))


def whole_number(cell: str, decimal: str | None) -> float:
    """The value of a cell that holds a frame, an id or a class."""
    value = number(cell, decimal)
    if not (math.isfinite(value) and value.is_integer() and abs(value) < MAX_WHOLE):
        raise ValueError(f"{cell[:40]} is not a whole number" + (" below 2^53" if value >= MAX_WHOLE else ""))
    return value


def read_layout(path: Path, min_numbers: int = 3, may_be_cut: bool = False) -> Layout:
    """Look at a file's head. Its rows begin at the first line with `min_numbers` numbers, or with little else."""
    with open_text(path) as file:
        head = file.readline(_HEAD)
        first = head.rstrip("\n")
        clean = _CLEAN.fullmatch(first) if _SURE_POINT.search(first) else None
        if clean and (head != first or not may_be_cut) and not _counts_up(row := split(first, clean[1])):
            return Layout(clean[1], first_row=row)
        head += file.read(_HEAD)
        head = without_cut_row(head, path, first) if may_be_cut and not file.read(1) else head
        lines = head.split("\n")[:_SAMPLE]
    if any("\0" in line for line in lines[:2]):
        raise ValueError(f"{path} is not a text file")
    delimiter = _delimiter(lines)
    rows = [split(line, delimiter) for line in lines]
    start = next((index for index, row in enumerate(rows) if _is_data(row, min_numbers)), len(rows))
    headings = tuple(split(line.lstrip("#%/ "), delimiter) for line in lines[:start] if any(split(line, delimiter)))
    data = [row for row in rows[start:] if _is_data(row, min_numbers)]
    margin = min((next(index for index, cell in enumerate(row) if cell) for row in data), default=0)
    if data and headings and _counts_up(headings[-1][1:]) and len(headings[-1]) == len(data[0]):
        margin = max(margin, 1)  # pandas' index
    remarks = all(is_comment(row) for row in rows[:start] if any(row))
    return Layout(delimiter, _decimal(data, delimiter), start, headings, data[0] if data else (), margin, remarks)


def is_comment(cells: tuple[str, ...]) -> bool:
    """Whether a line that is not blank is a remark."""
    return cells[0].startswith(("#", "//", "%")) and not re.match(r"#[A-Z/0]+[!?]?$", cells[0])  # not #N/A or #REF!


def _counts_up(cells: tuple[str, ...]) -> bool:
    """pandas heads unnamed columns 0, 1, 2, ..."""
    return len(cells) > 4 and cells == tuple(map(str, range(len(cells))))


def _is_data(cells: tuple[str, ...], min_numbers: int) -> bool:
    """A damaged first row counts too, so that it is refused and not skipped as a title."""
    filled = tuple(cell for cell in cells if cell)
    if not filled or is_comment(filled) or _counts_up(filled):
        return False
    numbers = sum(bool(readings(cell)) for cell in filled)
    return (numbers >= min_numbers and 2 * numbers >= len(filled)) or (numbers == len(filled) and numbers > 1)


def _delimiter(lines: list[str]) -> str:
    """The one that yields the most numbers; for a header alone, the most cells."""
    sample = [line for line in lines if line.strip()][:30]

    def merit(delimiter: str) -> tuple[int, int]:
        rows = [trimmed(split(line, delimiter)) for line in sample]
        numbers = [sum(bool(readings(cell)) for cell in row) for row in rows]
        rich = [row for row, count in zip(rows, numbers, strict=True) if count > 2]
        if delimiter == "\t" and rich:  # tabs are either cells, which may hold spaces, or only line things up
            spaced = [
                cell for cell in rich[-1] if " " in cell and not readings(cell)
            ]  # names, dates, or several numbers
            cells = all(":" in cell or not any(map(readings, cell.split())) for cell in spaced)
            cells &= bool(spaced) or len(set(map(len, rich))) == 1
            return (2 * sum(numbers) if cells else sum(numbers) - any("" in row for row in rich)), 0
        whole = sum(count for row, count in zip(rows, numbers, strict=True) if 2 * count > len(row) - row.count(""))
        return whole, 0 if whole or delimiter == " " else max(map(len, rows), default=0)

    return max(_DELIMITERS, key=merit)


def _decimal(rows: list[tuple[str, ...]], delimiter: str) -> str | None:
    values = [readings(cell) for row in rows for cell in row if "," in cell or "." in cell]
    marks = {mark for own in values if len(own) == 1 for mark in own}
    if not marks and not any("," in cell for row in rows for cell in row):
        return "." if delimiter == "," or (values and delimiter != ";") else None
    return marks.pop() if len(marks) == 1 else None
