"""A result as counting needs it: sorted by track, with its times and its video where they can be found."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from mpt_torch.archive.provenance import provenance_of
from mpt_torch.archive.recorded import frame_times, read_recorded
from mpt_torch.io.sources.discovery import Source, read_sequence
from mpt_torch.io.tables import mot
from mpt_torch.io.tables.results import NAME_FIELD

NO_TIME = "no time is known, so frames are counted; for seconds, give --frame-rate or name the video with --videos"
NO_VIDEO = "the video is gone or cannot be read; if it has moved, name it with --videos"
_FAR = 1e9  # pixels


class Entry(NamedTuple):
    """A result that is yet to be read."""

    name: str
    tracks: Path | pa.Table
    source: Source | None = None  # where the user has named it


@dataclass
class Result:
    """The rows of one source, sorted by id and then by frame."""

    name: str
    frames: np.ndarray  # [R]
    ids: np.ndarray  # [R]
    boxes: np.ndarray  # [R, 4] x1, y1, x2, y2
    classes: np.ndarray  # [R]
    times: np.ndarray | None = None  # [R] seconds
    class_names: dict[int, str] = field(default_factory=dict)
    footage: Path | None = None
    size: tuple[int, int] | None = None  # height and width
    start: float = 0.0  # seconds into the footage at which tracking began
    first_frame: int = 1  # the number of the video's first frame; results keep those of detections that count from 0
    notes: list[str] = field(default_factory=list)  # for the user

    @property
    def unit(self) -> str:
        """That of `moments`."""
        return "frames" if self.times is None else "seconds"

    @property
    def moments(self) -> np.ndarray:
        """`[R]` the times, or else the frames."""
        return self.frames if self.times is None else self.times

    @property
    def origin(self) -> int:
        """The moment at which the video begins."""
        return self.first_frame if self.times is None else 0

    @property
    def is_relative(self) -> bool:
        """Whether the boxes are in 0..1 of the image."""
        return bool(len(self.boxes) and np.abs(self.boxes).max() <= 2)


def is_truth(path: Path) -> bool:
    """Whether `path` is the ground truth of a sequence folder."""
    return path.absolute().parts[-2:] == ("gt", "gt.txt")


def load_result(entry: Entry, frame_rate: float | None = None, for_drawing: bool = False) -> Result:
    """Read a result. A `frame_rate` overrules all other times. Its video is opened only if there is a need."""
    path = entry.tracks if isinstance(entry.tracks, Path) else None
    source, record = entry.source, provenance_of(path) if path else None
    read = read_recorded(path, record) if path else _from_arrow(entry.tracks)
    if path and is_truth(path):
        read = mot.Result(read.tracks[read.tracks[:, 6] != 0], None, read.class_names)  # the rows to be considered
        source = source or read_sequence(path.absolute().parents[1])
    elif record and not source and Path(record.source).is_dir():
        source = read_sequence(Path(record.source))
    result = _sorted(entry.name, read)
    result.first_frame = record.first_frame if record else 0 if (result.frames == 0).any() else 1
    result.start = (record and record.start) or 0.0
    result.size = (record and record.size) or (source and source.size) or None
    result.footage = (source and source.frames) or (Path(record.frames) if record and record.frames else None)

    timeless, own_rate = result.times is None and not frame_rate, None
    if result.footage and (for_drawing or timeless):
        from mpt_torch.io.video.decoding import probe  # only now, as it loads FFmpeg

        try:
            own_rate, _, result.size = probe(result.footage, skip_damaged=True)
        except (ValueError, OSError):
            result.notes.append(NO_VIDEO)
    if frame_rate:
        result.times = (result.frames - result.first_frame) / frame_rate
    elif timeless:
        positions, recorded = result.frames - result.first_frame, record.frame_rate if record else None
        result.times, notes = frame_times(positions, source, result.footage, recorded, own_rate)
        result.notes += notes
    if result.times is None and len(result.frames):
        result.notes.append(NO_TIME)
    return result


def _from_arrow(table: pa.Table) -> mot.Result:
    needed = ("frame", "id", "x1", "y1", "x2", "y2")
    if not isinstance(table, pa.Table) or not set(needed) <= set(table.column_names):
        raise ValueError(f"it must be a pyarrow.Table with the columns {', '.join(needed)}")

    def column(name: str, absent: float = np.nan) -> np.ndarray:
        return table[name].cast(pa.float64()).to_numpy() if name in table.column_names else np.full(len(table), absent)

    tracks, times = np.column_stack([*map(column, needed), column("score", 1), column("class", 0)]), column("time")
    names = {}
    if {"class", NAME_FIELD} <= set(table.column_names):
        pairs = table.group_by(["class", NAME_FIELD]).aggregate([]).drop_null().to_pylist()
        names = {int(pair["class"]): str(pair[NAME_FIELD]) for pair in pairs}
    return mot.Result(tracks, times if len(times) and np.isfinite(times).all() else None, names)


def _sorted(name: str, read: mot.Result) -> Result:
    tracks, notes = read.tracks, []
    if len(tracks) and (tracks[:, 1] < 0).all():
        raise ValueError("its rows have no ids, so they are detections; run `mpt track` on them first")
    sound = (np.abs(tracks[:, 2:6]) < _FAR).all(1) & (np.abs(tracks[:, [0, 1, 7]]) < 2**53).all(1)
    rows = np.flatnonzero(sound & (tracks[:, 1] >= 0))
    if len(rows) < len(tracks):
        notes.append("rows without an id or without a finite box were left out")
    rows = rows[np.lexsort((tracks[rows, 0], tracks[rows, 1]))]
    if (repeated := ~np.diff(tracks[rows, :2], axis=0, prepend=np.nan).astype(bool).any(1)).any():
        notes.append("an id has two boxes in one frame, and only the first was used")
        rows = rows[~repeated]
    frames, ids, classes = (tracks[rows, column].astype(np.int64) for column in (0, 1, 7))
    times = None if read.times is None else read.times[rows]
    return Result(name, frames, ids, tracks[rows, 2:6], classes, times, dict(read.class_names), notes=notes)
