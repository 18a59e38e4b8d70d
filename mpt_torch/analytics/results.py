"""Reading a result with its times, its clock, its places on the ground and its picture."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from pathlib import Path

import numpy as np
import pyarrow as pa

from mpt_torch.analytics.finding import Entry, is_truth
from mpt_torch.analytics.timeline import Timeline, merged
from mpt_torch.archive.records import Provenance, frame_times, provenance_of, read_recorded
from mpt_torch.archive.showing import recorded_source
from mpt_torch.io.sources.discovery import Source, read_sequence
from mpt_torch.io.tables import mot
from mpt_torch.io.tables.results import NAME_FIELD
from mpt_torch.io.tables.times import row_times
from mpt_torch.io.tables.yolo import read_class_names
from mpt_torch.sites.clocks import zone_named
from mpt_torch.sites.ground import Ground
from mpt_torch.sites.site_file import Site
from mpt_torch.sites.site_tracks import read_site_tracks
from mpt_torch.streams.stored_cameras import StoredCamera
from mpt_torch.system.messages import explain
from mpt_torch.tracking.columns import Track

NO_TIME = "no time is known, so frames are counted; for seconds, give --frame-rate or name the video with --videos"
NO_VIDEO = "the video is gone or cannot be read; if it has moved, name it with --videos"
WHOLE_SITE = "whole site"
_FAR = 1e9  # pixels
_UNIX = (1e9, 1e11)  # times between these are dates
_PLACES = ("x_m", "y_m")
_FOOTPRINT = 1.2  # metres: the side of a box around a place on the plan, whose margin is that of a standing person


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
    places: np.ndarray | None = None  # [R, 2] metres, as they were stored
    ground: Ground | None = None  # the site file's, which counts for more
    coverage: np.ndarray | None = None  # [N, 2] the stretches in which there were frames, if that is known
    clock_origin: str | None = None  # where the times are Unix times: what they are from
    zone: tzinfo | None = None
    source: Source | None = None  # whose frames were tracked
    record: Provenance | None = None
    size: tuple[int, int] | None = None  # height and width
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
    def is_relative(self) -> bool:
        """Whether the boxes are in 0..1 of the image."""
        return bool(len(self.boxes) and np.abs(self.boxes).max() <= 2)

    @property
    def shares_ids(self) -> bool:
        """Whether its ids are those of a site."""
        return bool(self.record and self.record.shared_ids)

    def timeline(self) -> Timeline:
        """Tell when it has data. Where nothing else is known, that is from its first row to its last."""
        known = np.zeros((0, 2)) if self.coverage is None else self.coverage
        if len(self.frames):
            first, last = float(self.moments.min()), float(self.moments.max()) + (self.times is None)
            ends = [[first, known[0, 0]], [known[-1, 1], last]] if len(known) else [[first, last]]
            known = merged(np.vstack([known, *(span for span in ends if span[0] <= span[1])]))
        has_clock = self.clock_origin is not None and bool((np.abs(known) < _UNIX[1]).all())
        return Timeline(known, self.first_frame if self.times is None else 0, has_clock, self.zone)


def load_result(entry: Entry, site: Site, frame_rate: float | None = None) -> Result:
    """Read a result once. A `frame_rate` overrules its times. Its video is opened only if there is a need."""
    camera = site.camera(entry.camera or entry.name)
    result = _read_runs(entry) if entry.earlier else _read(entry.name, entry.tracks, not camera.ground)
    record, path = result.record, entry.tracks if isinstance(entry.tracks, Path) else None
    result.source = source = entry.source or _source_of(path, record)
    result.first_frame = record.first_frame if record else 0 if (result.frames == 0).any() else 1
    result.size = result.size or (record and record.size) or (source and source.size) or None
    result.ground, result.zone = camera.ground, site.timezone or _zone_of(record)
    if frame_rate:
        result.times = (result.frames - result.first_frame) / frame_rate + ((record and record.clock_start) or 0)
        result.coverage = result.clock_origin = None
    elif result.times is None:
        _find_times(result)
    elif record:
        result.coverage = _coverage_of(record)
    if result.times is not None:
        _set_clock(result, camera.start)
    elif len(result.frames):
        result.notes.append(NO_TIME)
    return result


def load_site_tracks(path: Path, cameras: Timeline, class_names: Mapping[int, str]) -> Result:
    """Read the site's own tracks, as boxes in metres. `cameras` tells when any camera has data."""
    times, ids, classes, places, _ = (tracks := read_site_tracks(path)).take(np.lexsort((tracks.times, tracks.ids)))
    boxes = np.hstack([places - _FOOTPRINT / 2, places + _FOOTPRINT / 2])
    frames = np.unique(times, return_inverse=True)[1] + 1
    result = Result(WHOLE_SITE, frames, ids, boxes, classes, times, dict(class_names), places, zone=cameras.zone)
    result.clock_origin = "results" if _are_dates(times) else None
    result.coverage = cameras.coverage if cameras.has_clock == bool(result.clock_origin) else None
    return result


def _read(name: str, tracks: Path | pa.Table | StoredCamera, with_places: bool = False) -> Result:
    if isinstance(tracks, StoredCamera):
        rows = tracks.read()
        result = _sorted(name, mot.Result(rows.tracks, rows.times, rows.class_names))
        return replace(result, coverage=rows.coverage, clock_origin="camera", size=tracks.size)
    if not isinstance(tracks, Path):
        return _from_arrow(name, tracks)
    if is_truth(tracks):
        return _sorted(name, _read_truth(tracks))
    read = read_recorded(tracks, record := provenance_of(tracks))
    return replace(_sorted(name, read, mot.read_extras(tracks, _PLACES) if with_places else {}), record=record)


def _read_truth(path: Path) -> mot.Result:
    """Read the rows to be considered. CVAT names its classes, from 1, in a `labels.txt` beside them."""
    tracks, _, names = mot.read_result(path)
    if not names and (labels := path.with_name("labels.txt")).is_file():
        names = {number + 1: name for number, name in read_class_names(labels).items()}
        if (whole := mot.read_tracks(path)).shape[1] > Track.LABEL:
            tracks[:, Track.LABEL] = whole[:, Track.LABEL]
    return mot.Result(tracks[tracks[:, Track.SCORE] != 0], None, names)


def _read_runs(entry: Entry) -> Result:
    """Read the runs of a camera as one result. Ids and frames that a later run uses again are raised."""
    runs, notes = [], []
    for part in (*entry.earlier, entry.tracks):
        try:
            runs.append(_read(entry.name, part))
        except (ValueError, OSError) as error:
            notes.append(f"a run is left out: {explain(error)}")
    if not runs:
        raise ValueError(notes[-1].partition(": ")[2])
    latest, runs = runs[-1], [run for run in runs if len(run.ids) or run.coverage is not None] or runs[-1:]
    if is_timed := all(run.times is not None and (run.clock_origin or _are_dates(run.times)) for run in runs):
        runs.sort(key=lambda run: run.timeline().coverage.min(initial=np.inf))
    last_frame, last_id = -1, -1
    for run in runs:
        run.frames += max(last_frame + 1 - run.frames.min(initial=last_frame + 1), 0)
        last_frame = run.frames.max(initial=last_frame)
    for run in sorted(runs, key=lambda run: run.coverage is None):  # a journal's ids are in its events, and stay
        run.ids += max(last_id + 1 - run.ids.min(initial=last_id + 1), 0)
        last_id = run.ids.max(initial=last_id)
    runs.sort(key=lambda run: run.ids.max(initial=0))
    columns = ("frames", "ids", "boxes", "classes", *["times"] * is_timed)
    joined = {"times": None} | {name: np.concatenate([getattr(run, name) for run in runs]) for name in columns}
    notes.append("the files that restarts set aside are counted as earlier runs of this camera, with ids of their own")
    return replace(
        latest,
        class_names={label: name for run in runs for label, name in run.class_names.items()},
        coverage=merged(np.vstack([run.timeline().coverage for run in runs])) if is_timed else None,
        notes=list(dict.fromkeys([*notes, *(note for run in runs for note in run.notes)])),
        **joined,  # type: ignore[arg-type]
    )


def _source_of(path: Path | None, record: Provenance | None) -> Source | None:
    if path and is_truth(path):
        return read_sequence(path.absolute().parents[1])
    return recorded_source(record, path.stem) if path and record else None


def _zone_of(record: Provenance | None) -> tzinfo | None:
    with suppress(ValueError):
        return zone_named(record.timezone) if record and record.timezone else None
    return None


def _coverage_of(record: Provenance) -> np.ndarray | None:
    if record.recording or not record.frame_rate:
        return record.coverage()
    span = [record.start or 0.0, (record.last_frame + 1 - record.first_frame) / record.frame_rate]
    return np.array([span]) + (record.clock_start or 0) if span[1] > span[0] else None


def _find_times(result: Result) -> None:
    """Give times to a result whose format has none, if its record or its source tells them."""
    record, source, own_rate = result.record, result.source, None
    if record and record.recording:
        result.times, result.coverage = record.times(result.frames), record.coverage()
        return
    if footage := source.frames if source else None:
        from mpt_torch.io.video.decoding import probe  # only now, as it loads FFmpeg

        try:
            own_rate, _, result.size = probe(footage, skip_damaged=True)
        except (ValueError, OSError):
            result.notes.append(NO_VIDEO)
    positions, recorded = result.frames - result.first_frame, record.frame_rate if record else None
    result.times, notes = frame_times(positions, source, footage, recorded, own_rate)
    result.notes += notes
    if record and result.times is not None:
        result.times += record.clock_start or 0
        result.coverage = _coverage_of(record)


def _set_clock(result: Result, start: float | None) -> None:
    """Make the times Unix times, if the record or the site file's `start` tells when the first frame was."""
    assert result.times is not None
    recorded = result.record.clock_start if result.record else None
    if result.clock_origin or (recorded is None and _are_dates(result.times)):
        result.clock_origin = result.clock_origin or "results"
    elif start is not None:
        result.times, result.clock_origin = result.times + (shift := start - (recorded or 0)), "site file"
        result.coverage = None if result.coverage is None else result.coverage + shift
    elif result.record and recorded is not None:
        result.clock_origin = result.record.clock_origin or "results"


def _are_dates(times: np.ndarray) -> bool:
    return bool(len(times) and _UNIX[0] < times.min() <= times.max() < _UNIX[1])


def _from_arrow(source: str, table: pa.Table) -> Result:
    needed = ("frame", "id", "x1", "y1", "x2", "y2")
    if not isinstance(table, pa.Table) or not set(needed) <= set(table.column_names):
        raise ValueError(f"it must be a pyarrow.Table with the columns {', '.join(needed)}")

    def column(name: str, absent: float = np.nan) -> np.ndarray:
        return table[name].cast(pa.float64()).to_numpy() if name in table.column_names else np.full(len(table), absent)

    tracks = np.column_stack([*map(column, needed), column("score", 1), column("class", 0)])
    times, names = column("time"), {}
    if {"class", NAME_FIELD} <= set(table.column_names):
        pairs = table.group_by(["class", NAME_FIELD]).aggregate([]).drop_null().to_pylist()
        names = {int(pair["class"]): str(pair[NAME_FIELD]) for pair in pairs}
    known = row_times(times.copy(), tracks[:, Track.FRAME], "seconds", Path(source)) if len(times) else None
    places = {name: column(name) for name in _PLACES if name in table.column_names}
    return _sorted(source, mot.Result(tracks, known, names), places)


def _sorted(name: str, read: mot.Result, extras: Mapping[str, np.ndarray] | None = None) -> Result:
    tracks, notes = read.tracks, []
    if len(tracks) and (tracks[:, Track.ID] < 0).all():
        raise ValueError("its rows have no ids, so they are detections; run `mpt track` on them first")
    numbers = tracks[:, [Track.FRAME, Track.ID, Track.LABEL]]
    sound = (np.abs(tracks[:, Track.BOX]) < _FAR).all(1) & (np.abs(numbers) < 2**53).all(1)
    rows = np.flatnonzero(sound & (tracks[:, Track.ID] >= 0))
    if len(rows) < len(tracks):
        notes.append("rows without an id or without a finite box were left out")
    rows = rows[np.lexsort((tracks[rows, Track.FRAME], tracks[rows, Track.ID]))]
    if (repeated := ~np.diff(numbers[rows, :2], axis=0, prepend=np.nan).astype(bool).any(1)).any():
        notes.append("an id has two boxes in one frame, and only the first was used")
        rows = rows[~repeated]
    frames, ids, classes = (column.astype(np.int64) for column in numbers[rows].T)
    times = None if read.times is None else read.times[rows]
    # A file that grows has more rows by the time that its places are read.
    has_places = extras is not None and all(len(extras.get(axis, ())) >= max(len(tracks), 1) for axis in _PLACES)
    places = np.column_stack([extras[axis][rows] for axis in _PLACES]) if extras and has_places else None
    return Result(
        name, frames, ids, tracks[rows, Track.BOX], classes, times, dict(read.class_names), places, notes=notes
    )
