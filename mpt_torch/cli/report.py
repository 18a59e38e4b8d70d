"""Tables on the terminal."""

import sys
from collections.abc import Mapping


def print_table(first_column: str, rows: Mapping[str, Mapping[str, float | str]]) -> None:
    """A line for each entry of `rows`. Plain text, so that no terminal width cuts a figure short."""
    columns = list(next(iter(rows.values())))
    lines, encoding = [[first_column, *columns]], sys.stdout.encoding or "utf-8"
    for name, row in rows.items():
        name = name.encode(encoding, "backslashreplace").decode(encoding)  # a terminal may lack a user's letters
        lines.append([name, *(f"{row[key]:.2f}" if isinstance(row[key], float) else str(row[key]) for key in columns)])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for name, *cells in lines:
        padded = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True))
        print(name.ljust(widths[0]), *padded, sep="  ")
