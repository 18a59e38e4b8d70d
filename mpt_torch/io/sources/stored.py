"""A source's stored detections, whatever their format, in the pixels of its frames."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa

from mpt_torch.io.sources.pairing import label_sources
from mpt_torch.io.sources.source import Source
from mpt_torch.io.tables import coco, mot, yolo
from mpt_torch.io.tables.frame_names import Labels, Subject
from mpt_torch.io.tables.results import NAME_FIELD
from mpt_torch.io.video.frames import IMAGE_SUFFIXES
from mpt_torch.system.listing import children

_RELATIVE = 2  # boxes that reach no further are in 0..1 of the image


class StoredDetections:
    """Gives rows `[R, 6 or 7]` of frame, x1, y1, x2, y2, score, class. Reading them fills the attributes.

    Args:
        class_names: the user's, which count for more than the file's unless a table's rows hold the names.

    Attributes:
        notes: sentences about what had to be assumed.
    """

    def __init__(self, source: Source, class_names: Mapping[int, str] | None = None) -> None:
        assert source.detections is not None
        self.source, self.path = source, source.detections
        self.notes: list[str] = []
        self.names_in_rows: dict[int, str] = {}  # a table's, which are only those of the classes that it holds
        self._names = dict(class_names or source.class_names)
        is_json = self.path.suffix.lower() == ".json" and not self.path.is_dir()
        self.is_coco = is_json and not (self.path.is_file() and coco.is_json_table(self.path))
        self.is_table = not self.is_coco and not self.path.is_dir()
        self._first_frame: int | None = None

    @property
    def class_names(self) -> dict[int, str]:
        """By number; empty if they are unknown."""
        return self.names_in_rows or self._names

    @property
    def first_frame(self) -> int:
        """The number that the video's first frame has here: 1, unless the file has a lower one."""
        if self._first_frame is None and self.is_table:
            self._first_frame = min(mot.survey_detections(self.path).first_frame, 1)
        return self._labels.first_frame if self._first_frame is None else self._first_frame

    def whole(self) -> np.ndarray:
        """All rows, in the file's order."""
        if self.is_table:
            rows = mot.read_detections(self.path, self.source.classes, self.names_in_rows)
            self._first_frame = int(rows[:, 0].min(initial=1))
            return next(self._in_pixels([rows]))
        rows, _, names, size, _ = self._labels
        if not self._names:
            self._names = yolo.read_class_names(self.source.class_list) if self.source.class_list else names
        if _are_relative(rows):
            size = (1, 1)
        elif size and self._size and size != self._size:
            self.notes.append(
                f"its boxes were scaled from images of {size[1]:g}x{size[0]:g} "
                f"to the video's {self._size[1]}x{self._size[0]}"
            )
        rows = _scaled(rows, np.divide(self._size, size)) if size and self._size else rows
        self._check_fit(rows)
        return rows

    def chunks(self) -> Iterator[np.ndarray]:
        """A table's rows, whole frames at a time. Raises `mot.UnsortedError` where only `whole` will do."""
        return self._in_pixels(mot.detection_chunks(self.path, self.source.classes, self.names_in_rows))

    def _in_pixels(self, chunks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        relative = None
        for rows in chunks:
            if relative is None and len(rows):
                relative = self.source.paired and _are_relative(rows)
                self._check_fit(rows)
            yield _scaled(rows, np.array(self._size)) if relative else rows

    def _check_fit(self, rows: np.ndarray) -> None:
        """Boxes from a larger copy of the video would be drawn, and their appearance cut out, in the wrong places."""
        if self.source.paired and self._size and len(rows):
            height, width = self._size
            note = (
                f"many of its boxes lie outside the video's {width}x{height} pixels; were they found in a larger copy?"
            )
            if np.mean((rows[:, 1] > width) | (rows[:, 2] > height)) > 0.1 and note not in self.notes:
                self.notes.append(note)

    @cached_property
    def _labels(self) -> Labels:
        frames = self.source.frames
        images = [path.stem for path in children(frames, IMAGE_SUFFIXES)] if frames and frames.is_dir() else []
        return (coco.read_coco if self.is_coco else yolo.read_labels)(self.path, Subject(self.source.aliases, images))

    @cached_property
    def _size(self) -> tuple[int, int] | None:
        if self.source.frames is None:
            return self.source.size
        from mpt_torch.io.video.decoding import probe  # only now, as it loads FFmpeg

        return probe(self.source.frames).size


def label_tracks(folder: Path) -> dict[str, pa.Table]:
    """Read YOLO labels that have ids as a table of tracks for each video, with boxes in 0..1."""
    tables = {}
    for source in label_sources(folder):
        rows, _, _, _, ids = yolo.read_labels(folder, Subject(source.aliases))
        assert ids is not None
        if ids.max(initial=0) == 1 and len(np.unique(rows[ids == 1, 0])) < (ids == 1).sum():
            ids = np.full_like(ids, mot.NO_ID)  # they are scores of 1
        names = yolo.read_class_names(source.class_list) if source.class_list else {}
        columns = dict(zip(("frame", "x1", "y1", "x2", "y2", "score", "class"), rows.T, strict=True))
        named = pa.array([names.get(label) for label in rows[:, 6].tolist()], pa.string())
        tables[source.name] = pa.table(columns | {"id": ids, NAME_FIELD: named})
    return tables


def _are_relative(rows: np.ndarray) -> bool:
    return bool(np.fmax.reduce(np.abs(rows[:, 1:5]), None, initial=0) <= _RELATIVE)


def _scaled(rows: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """`factors` `[2]` are for y and x."""
    rows = rows.copy()
    rows[:, 1:5] *= np.tile(factors[::-1], 2)
    return rows
