"""The columns of the counts, as CSV files and as Arrow tables."""

import csv
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa

from mpt_torch.system.replacing import replacing

_KIND = "class class_name what name direction count mean_seconds mean_frames"
_PERIOD = "source clock start end covered class class_name what name direction count mean_seconds"
COLUMNS = {
    name: columns.split()
    for name, columns in {
        "tracks": "source id class first_frame last_frame seconds frames class_name first_time last_time "
        "first_x first_y last_x last_y metres mean_speed clock",
        "crossings": "source line id frame time direction clock",
        "visits": "source zone id first_frame last_frame seconds first_time last_time clock",
        "totals": f"source {_KIND} mean_metres mean_speed",
        "intervals": f"source start end unit {_KIND} clock covered",
        "sources": "source tracks crossings visits most_present unit error clock clock_from covered missing",
        "occupancy": "source zone clock start end unit covered mean_present most_present",
        "hours": _PERIOD,
        "days": _PERIOD,
        "gaps": "source clock start end seconds",
        "site": "id class class_name first_time last_time seconds metres mean_speed clock",
    }.items()
}
_FEWEST_COLUMNS = 5  # an earlier release's tables lack some of the last
_TEXT = {"source", "class_name", "line", "zone", "direction", "what", "name", "unit", "error", "clock", "clock_from"}
_WHOLE = {"id", "class", "frame", "first_frame", "last_frame", "frames", "count"}
_WHOLE |= {"tracks", "crossings", "visits", "most_present"}
# A spreadsheet runs a cell that begins so. Where its separator is `;` or a tab, a cell also begins after those.
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])""")

Rows = Mapping[str, Sequence[Mapping[str, Any]]]  # by the name of their table


def is_count_table(path: Path) -> bool:
    """Whether a file begins as one of these tables does."""
    if path.suffix != ".csv":
        return False
    with path.open("rb") as file:
        header = file.readline(512).decode("utf-8-sig", "replace").strip().split(",")
    return len(header) >= _FEWEST_COLUMNS and any(header == columns[: len(header)] for columns in COLUMNS.values())


def readable(text: str) -> str:
    """Text that UTF-8 can hold. A file's name may have bytes that are no letters."""
    return text.encode(errors="backslashreplace").decode()


def arrow_table(name: str, rows: Sequence[Mapping[str, Any]]) -> pa.Table:
    """The table `name` with these rows."""
    types = {
        own: pa.string() if own in _TEXT else pa.int64() if own in _WHOLE else pa.float64() for own in COLUMNS[name]
    }
    return pa.Table.from_pylist(list(rows), pa.schema(types))


@contextmanager
def csv_tables(folder: Path, origins: Sequence[str]) -> Iterator[Callable[[Rows], None]]:
    """A function that adds rows to the tables. The files appear in `folder` when the block ends without an error."""
    with ExitStack() as stack:
        writers = {}
        for name, columns in COLUMNS.items():
            partial = stack.enter_context(replacing(folder / f"{name}.csv", *origins))
            writers[name] = csv.writer(stack.enter_context(partial.open("w", encoding="utf-8", newline="")))
            writers[name].writerow(columns)

        def write(rows: Rows) -> None:
            for name, own in rows.items():
                writers[name].writerows([_cell(row.get(column)) for column in COLUMNS[name]] for row in own)

        yield write


def _cell(value: Any) -> Any:
    return _FORMULA.sub(r"\1'", value) if isinstance(value, str) else value
