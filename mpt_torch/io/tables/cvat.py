"""Tracks in the XML that CVAT calls "CVAT for video 1.1"."""

from array import array
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import BinaryIO
from xml.parsers import expat
from xml.sax.saxutils import escape, quoteattr

import numpy as np

from mpt_torch.io.tables.dialect import number, whole_number
from mpt_torch.io.tables.vocabulary import Vocabulary
from mpt_torch.system.text import open_text
from mpt_torch.tracking.columns import Track

_BOX = (
    '    <box frame="{:.0f}" keyframe="1" outside="{}" occluded="0" '
    'xtl="{:.2f}" ytl="{:.2f}" xbr="{:.2f}" ybr="{:.2f}" z_order="0"/>\n'
)


def write_cvat(
    file: BinaryIO,
    tracks: np.ndarray,
    class_names: Mapping[int, str],
    frames: range | None,
    size: tuple[int, int] | None,
) -> None:
    """Write `tracks` `[rows, 8]` frame, id, x1, y1, x2, y2, score, class. The rest is as for `TrackWriter`."""
    tracks = tracks[np.isfinite(tracks[:, :6]).all(1)]
    if len(tracks) and np.abs(tracks[:, Track.BOX]).max() <= 2:
        raise ValueError(
            "CVAT needs boxes in pixels, and these lie in 0..1; name the video, and them with --detections"
        )
    # Datumaro, which converts CVAT's files, needs a size, and takes 0 for an unknown one.
    height, width = size or (0, 0)
    if frames is None:
        frames = range(int(tracks[:, Track.FRAME].min(initial=1)), int(tracks[:, Track.FRAME].max(initial=0)) + 1)
    tracks = tracks[np.lexsort((tracks[:, Track.FRAME], tracks[:, Track.ID]))]
    parts = np.split(tracks, np.flatnonzero(np.diff(tracks[:, Track.ID])) + 1) if len(tracks) else []
    labels = [_label(rows[:, 7], class_names) for rows in parts]
    listed = "".join(
        f"        <label><name>{escape(label)}</name><attributes/></label>\n" for label in sorted(set(labels))
    )
    file.write(
        '<?xml version="1.0" encoding="utf-8"?>\n<annotations>\n  <version>1.1</version>\n  <meta>\n    <task>\n'
        f"      <size>{frames.stop - frames.start}</size>\n      <mode>interpolation</mode>\n"
        f"      <labels>\n{listed}      </labels>\n"
        f"      <original_size><width>{width}</width><height>{height}</height></original_size>\n"
        "    </task>\n  </meta>\n".encode()
    )
    for rows, label in zip(parts, labels, strict=True):
        file.write(f'  <track id="{rows[0, 1]:.0f}" label={quoteattr(label)} source="auto">\n'.encode())
        file.write("".join([*_boxes(rows, frames), "  </track>\n"]).encode())
    file.write(b"</annotations>\n")


def _label(classes: np.ndarray, names: Mapping[int, str]) -> str:
    """A track in CVAT has one label, so it gets its most frequent class."""
    values, counts = np.unique(classes, return_counts=True)
    label = int(values[counts.argmax()])
    name = "".join(letter if letter.isprintable() else " " for letter in names.get(label, ""))
    return name or ("person" if label == 0 and not names else str(label))


def _boxes(rows: np.ndarray, frames: range) -> Iterator[str]:
    """CVAT shows a box until one marked `outside` follows, and refuses a frame beyond the video."""
    following = [*rows[1:, 0].tolist(), np.inf]
    for (frame, _, *box), after in zip(rows[:, :6].tolist(), following, strict=True):
        yield _BOX.format(frame - frames.start, 0, *box)
        if after > frame + frames.step and frame + 1 < frames.stop:
            yield _BOX.format(frame + 1 - frames.start, 1, *box)


def is_cvat(path: Path) -> bool:
    """Whether an XML file begins as CVAT's do."""
    with open_text(path) as file:
        return "<annotations" in file.read(1 << 12)


def read_cvat(path: Path) -> tuple[np.ndarray, dict[int, str]]:
    """`[rows, 8]` frame from 1, id, x1, y1, x2, y2, 1, class, of the boxes in tracks; and the classes' names."""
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
    rows = np.array(reader.values).reshape(-1, 8)
    return rows[np.lexsort((rows[:, 1], rows[:, 0]))], reader.classes.names


def _refuse_doctype(*_: object) -> None:
    raise ValueError("CVAT's files have no DOCTYPE")  # its entities could fill the memory


class _Reader:
    """Collects the rows as the parser meets their elements."""

    def __init__(self, path: Path) -> None:
        self.values, self.classes = array("d"), Vocabulary(path, {"person": 0})
        self._track: tuple[float, int] | None = None
        self._began = False

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        if (not self._began and tag != "annotations") or tag == "image":
            raise ValueError('it holds no tracks as CVAT writes them; export the task as "CVAT for video"')
        self._began = True
        if tag == "track":
            self._track = whole_number(attributes["id"], "."), self.classes.number(attributes["label"])
        elif tag == "box" and self._track and attributes.get("outside") != "1":
            box = [number(attributes[corner].strip(), ".") for corner in ("xtl", "ytl", "xbr", "ybr")]
            self.values.extend([whole_number(attributes["frame"], ".") + 1, self._track[0], *box, 1, self._track[1]])

    def end(self, tag: str) -> None:
        if tag == "track":
            self._track = None
