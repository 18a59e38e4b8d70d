"""The last row of a result whose writer is still at work, or was stopped in the middle of a line."""

import json
import re
import warnings
from pathlib import Path

_OUR_NUMBER = re.compile(r"-?\d+\.\d{3}")  # at the end of a row
_OUR_HEADER = "frame,time,id,class,x1,"


def without_cut_row(text: str, path: Path, first_line: str) -> str:
    """Drop the end of `text`, which is the end of the file, if it is only a part of a row."""
    start = text.rfind("\n") + 1
    last = text[start:]
    if not last.strip() or not _is_cut(last, text[:start].splitlines() or [first_line], path, first_line):
        return text
    warnings.warn(f"the last row of {path} is only half written, and was left out", stacklevel=2)
    return text[:start]


def _is_cut(last: str, before: list[str], path: Path, first_line: str) -> bool:
    """Editors also leave the last line without its end, so only what the line lacks can tell."""
    if last.endswith("\0"):  # what a power cut leaves
        return True
    if path.suffix.lower() == ".jsonl":
        try:
            json.loads(last)
        except (ValueError, RecursionError):
            return last.lstrip().startswith("{")
        return False
    if not re.match(r"-?\d*(,|$)", last):
        return False
    cells, full = last.split(","), before[-1].rstrip(", \n").split(",")
    if before[-1] == last:  # the only line
        return len(cells) < 6 and bool(re.fullmatch(r"\d+(,\d*(,-?[\d.]*)*)?", last)) and path.suffix == ".txt"
    if not first_line.startswith(_OUR_HEADER):
        return len(full) > 5 and (len(cells) < len(full) or cells[len(full) - 1] in ("", "-"))
    if '"' in last:  # a class name with a comma
        cells = re.sub(r'"[^"]*"', "name", last).split(",")
    if last.count('"') % 2 or len(cells) < len(first_line.split(",")):
        return True
    above = {line.rpartition(",")[2] for line in before[-1000:] if line[:1].isdigit()}
    if cells[-1] in above:
        return False
    if first_line.rstrip().endswith(",class_name"):
        return any(cell.startswith(cells[-1]) for cell in above)
    as_written = any(above) and all(map(_OUR_NUMBER.fullmatch, above - {""}))
    return cells[-1] in ("", "-") or (as_written and not _OUR_NUMBER.fullmatch(cells[-1]))
