"""Tracks in the XML that CVAT calls "CVAT for video 1.1"."""

from collections.abc import Iterator, Mapping
from typing import BinaryIO
from xml.sax.saxutils import escape, quoteattr

import numpy as np

_BOX = (
    '    <box frame="{:.0f}" keyframe="1" outside="{}" occluded="0" '
    'xtl="{:.2f}" ytl="{:.2f}" xbr="{:.2f}" ybr="{:.2f}" z_order="0"/>\n'
)


def write_cvat(file: BinaryIO, tracks: np.ndarray, class_names: Mapping[int, str], frames: range | None = None) -> None:
    """Write `tracks` `[rows, 8]` frame, id, x1, y1, x2, y2, score, class. `frames` are those that were looked at."""
    tracks = tracks[np.isfinite(tracks[:, :6]).all(1)]
    if frames is None:
        frames = range(int(tracks[:, 0].min(initial=1)), int(tracks[:, 0].max(initial=0)) + 1)
    tracks = tracks[np.lexsort((tracks[:, 0], tracks[:, 1]))]
    parts = np.split(tracks, np.flatnonzero(np.diff(tracks[:, 1])) + 1) if len(tracks) else []
    labels = [_label(rows[:, 7], class_names) for rows in parts]
    listed = "".join(f"        <label><name>{escape(label)}</name></label>\n" for label in sorted(set(labels)))
    file.write(
        '<?xml version="1.0" encoding="utf-8"?>\n<annotations>\n  <version>1.1</version>\n  <meta>\n    <task>\n'
        f"      <size>{frames.stop - frames.start}</size>\n      <mode>interpolation</mode>\n"
        f"      <labels>\n{listed}      </labels>\n    </task>\n  </meta>\n".encode()
    )
    for rows, label in zip(parts, labels, strict=True):
        file.write(f'  <track id="{rows[0, 1]:.0f}" label={quoteattr(label)} source="auto">\n'.encode())
        file.write("".join([*_boxes(rows, frames), "  </track>\n"]).encode())
    file.write(b"</annotations>\n")


def _label(classes: np.ndarray, names: Mapping[int, str]) -> str:
    """A track in CVAT has one label, so it gets its most frequent class."""
    values, counts = np.unique(classes, return_counts=True)
    number = int(values[counts.argmax()])
    name = "".join(letter if letter.isprintable() else " " for letter in names.get(number, ""))
    return name or ("person" if number == 0 and not names else str(number))


def _boxes(rows: np.ndarray, frames: range) -> Iterator[str]:
    """CVAT shows a box until one marked `outside` follows, and refuses a frame beyond the video."""
    following = [*rows[1:, 0].tolist(), np.inf]
    for (frame, _, *box), after in zip(rows[:, :6].tolist(), following, strict=True):
        yield _BOX.format(frame - frames.start, 0, *box)
        if after > frame + frames.step and frame + 1 < frames.stop:
            yield _BOX.format(frame + 1 - frames.start, 1, *box)
