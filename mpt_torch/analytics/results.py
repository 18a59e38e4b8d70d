"""Finding the results to count, and reading each with its times and its picture."""

import os
import unicodedata
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from mpt_torch.analytics.tables import is_count_table, readable
from mpt_torch.archive.records import frame_times, provenance_of, read_recorded
from mpt_torch.io.sources.discovery import Source, find_sources, read_sequence
from mpt_torch.io.sources.source import table_kind
from mpt_torch.io.tables import mot
from mpt_torch.io.tables.results import NAME_FIELD, SUFFIXES
from mpt_torch.system.listing import children
from mpt_torch.system.messages import why_missing
from mpt_torch.tracking.columns import Track

NO_TIME = "no time is known, so frames are counted; for seconds, give --frame-rate or name the video with --videos"
NO_VIDEO = "the video is gone or cannot be read; if it has moved, name it with --videos"
_FAR = 1e9  # pixels
_SUFFIXES = {*SUFFIXES.values(), ".tsv"}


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
        read = mot.Result(
            read.tracks[read.tracks[:, Track.SCORE] != 0], None, read.class_names
        )  # the rows to be considered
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
    if len(tracks) and (tracks[:, Track.ID] < 0).all():
        raise ValueError("its rows have no ids, so they are detections; run `mpt track` on them first")
    sound = (np.abs(tracks[:, Track.BOX]) < _FAR).all(1) & (np.abs(tracks[:, [0, 1, 7]]) < 2**53).all(1)
    rows = np.flatnonzero(sound & (tracks[:, Track.ID] >= 0))
    if len(rows) < len(tracks):
        notes.append("rows without an id or without a finite box were left out")
    rows = rows[np.lexsort((tracks[rows, Track.FRAME], tracks[rows, Track.ID]))]
    if (repeated := ~np.diff(tracks[rows, :2], axis=0, prepend=np.nan).astype(bool).any(1)).any():
        notes.append("an id has two boxes in one frame, and only the first was used")
        rows = rows[~repeated]
    frames, ids, classes = (tracks[rows, column].astype(np.int64) for column in (0, 1, 7))
    times = None if read.times is None else read.times[rows]
    return Result(name, frames, ids, tracks[rows, Track.BOX], classes, times, dict(read.class_names), notes=notes)


def find_results(paths: Sequence[Path]) -> list[Entry]:
    """The files `paths`, and the results that lie directly in the folders among them, each with a name of its own."""
    found: dict[Path, Path] = {}
    for given in paths:
        if not given.exists():
            raise FileNotFoundError(why_missing(given))
        for path in _results_in(given) if given.is_dir() else [given]:
            found.setdefault(path.resolve(), path)
    kept = _newest_formats(list(found.values()))
    return [Entry(_spelt(name), path) for name, path in zip(_names(kept), kept, strict=True)]


def with_videos(entries: list[Entry], videos: Sequence[Path]) -> list[Entry]:
    """Give each entry the source of its name among `videos`. One result and one source need not share a name."""
    sources = {_spelt(source.name): source for source in find_sources(videos)}
    if len(entries) == len(sources) == 1:
        return [entries[0]._replace(source=sources.popitem()[1])]
    paired = [entry._replace(source=sources.get(entry.name)) for entry in entries]
    _warn("no video has the name of", [entry.name for entry in paired if entry.source is None])
    return paired


def _spelt(name: str) -> str:
    """macOS stores an accent apart from its letter, and a user types them as one."""
    return unicodedata.normalize("NFC", readable(name))


def _warn(what: str, names: list[str]) -> None:
    if names:
        more = f" and {len(names) - 3} more" if len(names) > 3 else ""
        warnings.warn(f"{what} {', '.join(names[:3])}{more}", stacklevel=4)


def _results_in(folder: Path) -> list[Path]:
    tables = [path for path in children(folder, _SUFFIXES) if path.is_file() and not is_count_table(path)]
    strays = {path for path in tables if path.suffix != ".xml" and path.stem != "gt" and table_kind(path) == "stray"}
    if not (results := [path for path in tables if path not in strays]):
        raise ValueError(f"{folder} holds no results; name the folder that `mpt track` wrote to, or its files")
    _warn("skipped what is no result:", sorted(path.name for path in strays))
    return results


def _newest_formats(paths: list[Path]) -> list[Path]:
    """A source that was tracked twice, to two formats, must not count twice."""
    newest: dict[Path, Path] = {}
    for path in paths:
        other = newest.setdefault(key := path.absolute().with_suffix(""), path)
        if path is not other and path.stat().st_mtime_ns > other.stat().st_mtime_ns:
            newest[key] = path
    kept = set(newest.values())
    _warn("a newer result in another format is counted in place of", [path.name for path in paths if path not in kept])
    return list(newest.values())


def _names(paths: list[Path]) -> list[str]:
    """Their stems. Where those collide, as many folders stand in front as tell them apart."""
    places = [Path(os.path.abspath(path)) for path in paths]  # noqa: PTH100 (links keep their own names)
    parts = [(place.parents[1] if is_truth(place) else place.with_suffix("")).parts[1:] for place in places]
    names = [own[-1] for own in parts]
    for depth in range(2, max(map(len, parts)) + 1):
        counts = Counter(names)
        names = ["_".join(own[-depth:]) if counts[name] > 1 else name for name, own in zip(names, parts, strict=True)]
    counts = Counter(names)
    return [str(path) if counts[name] > 1 else name for name, path in zip(names, paths, strict=True)]
