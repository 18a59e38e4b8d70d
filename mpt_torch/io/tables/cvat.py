"""Tracks in the XML that CVAT calls "CVAT for video 1.1"."""

import math
import re
import sqlite3
import warnings
from array import array
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from itertools import chain, groupby, pairwise
from operator import itemgetter
from pathlib import Path
from typing import BinaryIO
from xml.parsers import expat
from xml.sax.saxutils import escape, quoteattr

import numpy as np

from mpt_torch.io.tables.dialect import number, whole_number
from mpt_torch.io.tables.vocabulary import Vocabulary
from mpt_torch.system.text import open_text
from mpt_torch.tracking.columns import Track

Point = tuple[float, ...]
_BOX = (
    '    <box frame="{:.0f}" keyframe="1" outside="{}" occluded="0" '
    'xtl="{:.2f}" ytl="{:.2f}" xbr="{:.2f}" ybr="{:.2f}" z_order="0"/>\n'
)


class CvatWriter:
    """Keeps rows in a temporary database on the disk, since they come frame by frame and go out track by track."""

    def __init__(self) -> None:
        self._rows = sqlite3.connect("", check_same_thread=False)
        self._rows.execute("create table boxes (frame, id, x1, y1, x2, y2, class)")
        self._reach = -1.0  # the largest coordinate

    def add(self, tracks: np.ndarray) -> None:
        """Take `tracks` `[rows, 8]` frame, id, x1, y1, x2, y2, score, class."""
        tracks = tracks[np.isfinite(tracks[:, :6]).all(1)]
        self._reach = np.abs(tracks[:, Track.BOX]).max(initial=self._reach)
        with _as_disk_error():
            self._rows.executemany(
                "insert into boxes values (?,?,?,?,?,?,?)", np.delete(tracks, Track.SCORE, 1).tolist()
            )

    def write(
        self, file: BinaryIO, class_names: Mapping[int, str], frames: range | None, size: tuple[int, int] | None
    ) -> None:
        """Write the file, and forget the rows. The arguments are as for `TrackWriter`."""
        with _as_disk_error(), closing(self._rows) as rows:
            if 0 <= self._reach <= 2:
                raise ValueError(
                    "CVAT needs boxes in pixels, and these lie in 0..1; name the video, and them with --detections"
                )
            if frames is None:
                first, last = rows.execute("select min(frame), max(frame) from boxes").fetchone()
                frames = range(int(min(first, 1)), int(last) + 1) if last is not None else range(1, 1)
            # A track in CVAT has one label, so it gets its most frequent class, which comes last here.
            counted = rows.execute("select id, class from boxes group by id, class order by count(*), class desc")
            labels = {track: _label(int(label), class_names) for track, label in counted}
            file.write(_head(sorted(set(labels.values())), len(range(frames.start, frames.stop)), size).encode())
            for track, boxes in groupby(rows.execute("select * from boxes order by id, frame"), itemgetter(Track.ID)):
                file.write(f'  <track id="{track:.0f}" label={quoteattr(labels[track])} source="auto">\n'.encode())
                file.writelines(line.encode() for line in _boxes(boxes, frames))
                file.write(b"  </track>\n")
            file.write(b"</annotations>\n")


@contextmanager
def _as_disk_error() -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        raise OSError(f"the rows for CVAT's file cannot be kept in the temporary folder: {error}") from None


def _head(labels: list[str], length: int, size: tuple[int, int] | None) -> str:
    height, width = size or (0, 0)  # Datumaro, which converts CVAT's files, needs a size, and takes 0 for unknown
    listed = "".join(f"        <label><name>{escape(label)}</name><attributes/></label>\n" for label in labels)
    return (
        '<?xml version="1.0" encoding="utf-8"?>\n<annotations>\n  <version>1.1</version>\n  <meta>\n    <task>\n'
        f"      <size>{length}</size>\n      <mode>interpolation</mode>\n"
        f"      <labels>\n{listed}      </labels>\n"
        f"      <original_size><width>{width}</width><height>{height}</height></original_size>\n"
        "    </task>\n  </meta>\n"
    )


def _label(label: int, names: Mapping[int, str]) -> str:
    name = "".join(letter if letter.isprintable() else " " for letter in names.get(label, ""))
    return name or ("person" if label == 0 and not names else str(label))


def _boxes(rows: Iterable[tuple[float, ...]], frames: range) -> Iterator[str]:
    """CVAT shows a box until one marked `outside` follows, and refuses a frame beyond the video."""
    for (frame, _, *box, _), (after, *_) in pairwise(chain(rows, [(math.inf,)])):
        yield _BOX.format(frame - frames.start, 0, *box)
        if after > frame + frames.step and frame + 1 < frames.stop:
            yield _BOX.format(frame + 1 - frames.start, 1, *box)


def is_cvat(path: Path) -> bool:
    """Whether an XML file begins as CVAT's do."""
    with open_text(path) as file:
        return "<annotations" in file.read(1 << 12).lower()


def read_cvat(path: Path) -> tuple[np.ndarray, dict[int, str]]:
    """`[rows, 8]` frame from 1, id, x1, y1, x2, y2, 1, class, round each tracked shape; and the classes' names."""
    reader, parser = _Reader(path), expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = reader.start, reader.end
    parser.StartDoctypeDeclHandler = _refuse_doctype
    with open_text(path) as file:
        try:
            parser.Parse(file.read(1 << 20).lstrip())
            while text := file.read(1 << 20):
                parser.Parse(text)
            parser.Parse("", True)
        except KeyError as error:
            raise ValueError(f"{path}, line {parser.CurrentLineNumber}: the attribute {error} is missing") from None
        except ValueError as error:
            raise ValueError(f"{path}, line {parser.CurrentLineNumber}: {error}") from None
        except expat.ExpatError as error:
            raise ValueError(f"{path} cannot be read as XML: {error}") from None
    if reader.flat:
        warnings.warn(
            f"{path}: {reader.flat} shapes have no area, as single points do, and were left out", stacklevel=2
        )
    rows = np.array(reader.values).reshape(-1, 8)
    return rows[np.lexsort((rows[:, 1], rows[:, 0]))], reader.classes.names


def _refuse_doctype(*_: object) -> None:
    raise ValueError("CVAT's files have no DOCTYPE")  # its entities could fill the memory


class _Reader:
    """Collects the rows as the parser meets their elements."""

    def __init__(self, path: Path) -> None:
        self.values, self.classes = array("d"), Vocabulary(path, {"person": 0})
        self.flat = 0  # shapes that were left out for having no area
        self._track: tuple[float, int] | None = None
        self._skeleton: tuple[str, list[Point]] | None = None  # its frame, and its points so far
        self._began = False

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        tag, attributes = tag.lower(), {name.lower(): value for name, value in attributes.items()}
        if (not self._began and tag != "annotations") or tag == "image":
            raise ValueError('it holds no tracks as CVAT writes them; export the task as "CVAT for video"')
        self._began = True
        if tag == "track":
            self._track = whole_number(attributes["id"], "."), self.classes.number(attributes["label"])
        elif tag == "skeleton" and self._track:
            self._skeleton = attributes["frame"], []
        elif self._track and attributes.get("outside", "").lower() not in ("1", "true"):
            points = _outline(tag, attributes)
            if self._skeleton:
                self._skeleton[1].extend(points)
            elif points:
                self._add(attributes["frame"], points, tag)

    def end(self, tag: str) -> None:
        if tag.lower() == "track":
            self._track = None
        elif tag.lower() == "skeleton" and self._skeleton:
            if self._skeleton[1]:
                self._add(*self._skeleton, tag)
            self._skeleton = None

    def _add(self, frame: str, points: list[Point], tag: str) -> None:
        assert self._track is not None
        xs, ys = zip(*points, strict=True)
        if tag != "box" and (min(xs) == max(xs) or min(ys) == max(ys)):
            self.flat += 1
            return
        box = min(xs), min(ys), max(xs), max(ys)
        self.values.extend([whole_number(frame, ".") + 1, self._track[0], *box, 1, self._track[1]])


def _outline(tag: str, attributes: dict[str, str]) -> list[Point]:
    """Give points that span the same upright box as a shape; none for an element that is no shape."""

    def values(*names: str) -> list[float]:
        return [number(attributes[name].strip(), ".") for name in names]

    if tag in ("polygon", "polyline", "points"):
        cells = [number(cell, ".") for cell in re.findall(r"[^,;\s]+", attributes["points"])]
        if len(cells) % 2:
            raise ValueError("its points are not pairs of x and y")
        return list(zip(cells[::2], cells[1::2], strict=True))
    if tag == "cuboid":
        corners = (corner + face for corner in ("tl", "bl", "tr", "br") for face in "12")
        return [tuple(values(f"x{corner}", f"y{corner}")) for corner in corners]
    if tag == "mask":
        left, top, width, height = values("left", "top", "width", "height")
        return [(left, top), (left + width, top + height)]
    if tag not in ("box", "ellipse"):
        return []
    angle = math.radians(*values("rotation")) if "rotation" in attributes else 0
    cos, sin = abs(math.cos(angle)), abs(math.sin(angle))
    if tag == "ellipse":
        x, y, across, down = values("cx", "cy", "rx", "ry")
        across, down = math.hypot(across * cos, down * sin), math.hypot(across * sin, down * cos)
    else:
        left, top, right, bottom = values("xtl", "ytl", "xbr", "ybr")
        if not angle:
            return [(left, top), (right, bottom)]
        x, y, across, down = (left + right) / 2, (top + bottom) / 2, (right - left) / 2, (bottom - top) / 2
        across, down = across * cos + down * sin, across * sin + down * cos
    return [(x - across, y - down), (x + across, y + down)]
