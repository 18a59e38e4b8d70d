"""Which column of a table of boxes is which: by its header, or else in MOTChallenge's order."""

import re
from collections.abc import Sequence

import numpy as np

from mpt_torch.io.tables.column_order import check_column_order
from mpt_torch.io.tables.reading import Table
from mpt_torch.io.tables.times import stated_unit
from mpt_torch.system.text import one_line

MOT_ORDER = ("frame", "id", "left", "top", "width", "height", "score")
# Where a header has two names for one thing, the earlier counts: `bb_left` is a box's, and `x` then the world's.
_NAMES = {
    "frame": "frame frameid frameidx frameindex framenumber framenum frameno framenr frames fr fn f imageid",
    "id": "trackid trackerid id identity objectid objid targetid personid track tid",
    "left": "left x1 xmin minx xtl tlx topleftx x0 l x",
    "top": "top y1 ymin miny ytl tly toplefty y0 t y",
    "right": "right x2 xmax maxx xbr brx bottomrightx r",
    "bottom": "bottom y2 ymax maxy ybr bry bottomrighty b",
    "centre x": "cx xc xcenter xcentre centerx centrex xmid midx",
    "centre y": "cy yc ycenter ycentre centery centrey ymid midy",
    "width": "width w",
    "height": "height h",
    "score": "score confidence conf scores confidencescore detscore detconf prob probability consider flag",
    "class": "classid class cls categoryid category label classname",
    "class name": "classname categoryname labelname name label category class",
    "time": "time timestamp datetime seconds milliseconds ms",
}
_PLACED = _NAMES.keys() - {"class", "class name", "time"}  # the others may follow MOTChallenge's columns
_AXES = (("left", "right", "centre x", "width"), ("top", "bottom", "centre y", "height"))


def _plain(name: str) -> str:
    """`BB_Left (px)` is `left`."""
    name = re.sub(r"[^a-z0-9]", "", re.sub(r"(?<=\w)\s*(\(.*\)|\[.*\])|[_ ]px$", "", name[:100].lower()))
    if name.startswith("time") and stated_unit(name):
        return "timestamp" if name.startswith("timestamp") else "time"
    return re.sub(r"^(boundingbox|bbox|box|bb)(?=.)", "", name)


def named_columns(header: Sequence[str]) -> dict[str, int]:
    """The index of each column whose name is known."""
    names = [_plain(name) for name in header]
    if {"x0", "y0", "x1", "y1"} <= set(names):
        names = [{"x1": "x2", "y1": "y2"}.get(name, name) for name in names]
    if not {"l", "t"} <= set(names):  # alone, t is more likely a time, and r and b colours
        names = ["" if name in ("l", "t", "r", "b") else name for name in names]
    found: dict[str, int] = {}
    for meaning, spellings in _NAMES.items():
        free = (name for name in spellings.split() if name in names and names.index(name) not in found.values())
        if name := next(free, None):
            found[meaning] = names.index(name)
    if "class" not in found:  # alone, `name` is as likely an image's
        found.pop("class name", None)
    return found


def header_of(table: Table) -> Sequence[str]:
    """Choose the line above the rows that names the most columns."""
    return max(table.headings, key=lambda cells: len(named_columns(cells)), default=())


def _box_columns(found: dict[str, int]) -> list[str] | None:
    """Two for x and y each, in the order of a box."""
    pairs = []
    for low, high, centre, size in _AXES:
        forms = ((low, high), (centre, size), (low, size))
        if not (pair := next((form for form in forms if set(form) <= set(found)), None)):
            return None
        pairs.append(pair)
    return [pairs[0][0], pairs[1][0], pairs[0][1], pairs[1][1]]


def find_columns(table: Table, needed: Sequence[str]) -> tuple[dict[str, int], list[str], bool]:
    """Each column's index, the four that hold the box, and whether the order is MOTChallenge's.

    `needed` are those besides the box without which the table is refused.
    """
    header = header_of(table)
    found = named_columns(header)
    if len(found) < (2 if len(header) >= table.width > 0 else 3):  # a title, or names in another language
        found = {}
    while found and header and not header[-1]:
        header = header[:-1]
    if found and table.width and not table.width <= len(header) <= max(len(table.layout.first_row), table.width):
        raise ValueError(f"{table.path}: the header names {len(header)} columns, but the rows have {table.width}")
    names = [_plain(name) for name in header]
    single = [index for name, index in found.items() if name != "time"]  # a time may be given in two units
    if twice := [header[index] for index in single if names[: len(MOT_ORDER)].count(names[index]) > 1]:
        raise ValueError(f"{table.path}: two columns are named {twice[0][:40]!r}")
    if not table.width and not found and any(len(cells) for cells in table.headings) and not _only_remarks(table):
        raise ValueError(f"{table.path} holds no rows of numbers")

    placed = {name: index for name, index in found.items() if name in _PLACED or index < len(MOT_ORDER)}
    if all(MOT_ORDER[index : index + 1] == (name,) for name, index in placed.items()):
        least = 1 + max(MOT_ORDER.index(name) for name in (*needed, "height"))
        if 0 < table.width < least:
            raise ValueError(
                f"{table.path}, line {table.layout.skipped + 1}: expected {least} or more values "
                f"({', '.join(MOT_ORDER[:least])}), found {table.width}. For other columns, name them in a header, "
                "such as frame,x1,y1,x2,y2,score"
            )
        if not set(MOT_ORDER[2:6]) <= found.keys():
            check_column_order(table, "frame,id,x1,y1,x2,y2" if "id" in needed else "frame,x1,y1,x2,y2,score,class")
        known = MOT_ORDER[: table.width or None]
        placed = {name: index for index, name in enumerate(known) if index not in found.values()}
        return found | placed, list(MOT_ORDER[2:6]), True
    box = _box_columns(found)
    if missing := [name for name in needed if name not in found] + ([] if box else ["the box"]):
        raise ValueError(
            f"{table.path}: the header ({one_line(', '.join(header))}) has no column for {' or '.join(missing)}; "
            f"name them as in {','.join(needed)},x1,y1,x2,y2 or {','.join(needed)},left,top,width,height"
        )
    return found, box or [], False


def _only_remarks(table: Table) -> bool:
    """A file of comments, or a header in another language, is a video in which nothing was detected."""
    return table.layout.remarks or (len(table.headings) == 1 and len(table.headings[0]) >= len(MOT_ORDER) - 1)


def to_corners(boxes: np.ndarray, names: Sequence[str]) -> None:
    """Turn `boxes` `[rows, 4]`, whose columns have these `names`, into x1, y1, x2, y2 in place."""
    with np.errstate(invalid="ignore", over="ignore"):
        for axis, (_, _, centre, size) in enumerate(_AXES):
            if names[axis] == centre:
                boxes[:, axis] -= boxes[:, axis + 2] / 2
            if names[axis + 2] == size:
                boxes[:, axis + 2] += boxes[:, axis]
