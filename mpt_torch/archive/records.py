"""What each result was made from: a small JSON file in the output's hidden folder, and reading a result with it.

Files are told apart by samples, since reading them through would take as long as decoding them.
"""

import hashlib
import json
import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt, PositiveFloat, PositiveInt

from mpt_torch.io.sources.discovery import Source
from mpt_torch.io.tables.mot import Result, read_result, read_times
from mpt_torch.io.video.frames import IMAGE_SUFFIXES
from mpt_torch.io.video.pieces import Recording
from mpt_torch.system.listing import children
from mpt_torch.system.replacing import HIDDEN
from mpt_torch.tracking.columns import Track

FORMAT_VERSION = 1  # keys that a reader can do without are added within a version
SAMPLE = 1 << 15  # bytes read at each end of a file


def digest(value: Any) -> str:
    """Hash anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]


def sampled(path: Path) -> list[int | str]:
    """Give a file's size, and a digest of its two ends."""
    with path.open("rb") as file:
        size, sample = os.fstat(file.fileno()).st_size, file.read(SAMPLE)
        file.seek(max(size - SAMPLE, 0))
        return [size, hashlib.sha256(sample + file.read(SAMPLE)).hexdigest()[:32]]


def stamp(path: Path, suffixes: set[str] = IMAGE_SUFFIXES) -> tuple[int, Any]:
    """Measure a file, or such files in a folder, and give what tells it from another. A moved one is the same."""
    if path.is_dir():
        files = [(file.name, file.stat()) for file in children(path, suffixes)]
        listing = [(name, status.st_size, status.st_mtime_ns) for name, status in files]
        return sum(size for _, size, _ in listing), digest(listing)
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not a regular file")
    status = path.stat()
    return status.st_size, [status.st_mtime_ns, *sampled(path)]


def stamps_of(source: Source) -> dict[Path, tuple[int, Any]]:
    """Stamp each of a source's files. A folder holds its frames, or else a text file of labels for each."""
    return {path: stamp(path, IMAGE_SUFFIXES if path == source.frames else {".txt"}) for path in source.files}


def origins_of(source: Source, inputs: str | None = None) -> tuple[str, str]:
    """Name the origins of a source's results for `system.replacing`: its place, and its files' digest, `inputs`.

    A source stays the same if it is changed where it lies, or moved unchanged. But a video that begins otherwise is
    another recording, as when each day's memory card is mounted at the same path.
    """
    place = str(source.path.resolve())
    if recording := source.recording:
        first = recording.pieces[0]
        place += f" {Path(first.path).name} {first.mark * recording.is_video}"
    if source.frames == source.path and source.path.is_file():
        with source.path.open("rb") as file:
            place += " " + hashlib.sha256(file.read(SAMPLE)).hexdigest()
    return place, inputs or digest([mark for _, mark in stamps_of(source).values()])


class Provenance(BaseModel):
    """A result's source, and how it was read."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    source: str  # the path of the video, folder or detection file
    frames: str | None = None  # that of its video or its images
    detections: str | None = None  # that of the stored detections that were tracked
    frame_rate: PositiveFloat | None = None  # None if it was only assumed
    size: tuple[PositiveInt, PositiveInt] | None = None  # height and width
    first_frame: int = 1
    last_frame: int = 0
    stride: PositiveInt = 1
    class_names: dict[int, str] = {}
    ids_by_class: dict[int, list[int]] | None = None  # for formats without class numbers; class 0 is left out
    skip_damaged: bool = False
    start: float | None = None  # the seconds of --start and --end
    end: float | None = None
    relative: dict[str, str] = {}  # those two paths from the result's folder, for a source that moves with it
    clock_start: float | None = None  # the Unix time of the first frame; the result's times are then Unix times
    clock_origin: str | None = None  # "site file", "names" or "metadata"
    timezone: str | None = None  # the site file's
    recording: Recording | None = None
    lost: list[tuple[float, float]] = []  # the seconds of a recording between which frames were damaged
    shared_ids: bool = False  # its ids are those of the site
    networks: dict[str, Any] | None = None  # the options that its detections were found with, if they can be told

    def coverage(self) -> np.ndarray | None:
        """Give `[N, 2]` the start and the end of each stretch of a recording that has data, on the result's clock."""
        if self.recording is None:
            return None
        spans = self.recording.coverage().clip(self.start, np.inf if self.end is None else self.end)
        for start, end in (one for one in self.lost if one[1] > one[0]):
            spans = np.stack([spans.clip(None, start), spans.clip(end, None)], 1).reshape(-1, 2)
            spans = spans[spans[:, 1] > spans[:, 0]]
        return spans[spans[:, 1] > spans[:, 0]] + (self.clock_start or 0)

    def times(self, frames: np.ndarray) -> np.ndarray | None:
        """Give the times of `frames` on the result's clock, if it is of a recording or has a known start."""
        if self.recording:
            return self.recording.times(frames) + (self.clock_start or 0)
        if self.clock_start is None or self.frame_rate is None:
            return None
        return self.clock_start + (frames - self.first_frame) / self.frame_rate

    def with_recording(self, source: Source) -> Source:
        """Give `source` the pieces that the result was made from, if it is of a recording."""
        if (recording := self.recording) is None:
            return source
        about = {"recording": recording, "size": recording.size, "detections": None, "error": None}
        if recording.is_video:
            return replace(source, frames=recording.first_file, **about)  # type: ignore[arg-type]
        return replace(source, frames=None, frame_rate=recording.frame_rate, **about)  # type: ignore[arg-type]

    @classmethod
    def of(cls, source: Source, output: Path, **reading: Any) -> "Provenance":
        """Describe a result of `source` in the folder `output`."""
        paths = {"source": source.path, "frames": source.frames}
        absolute = {name: str(path.absolute()) for name, path in paths.items() if path}
        relative = {}
        with suppress(ValueError):  # on another drive
            relative = {name: os.path.relpath(path, output) for name, path in absolute.items()}
        return cls.model_validate(absolute | reading | {"relative": relative})


class Record(BaseModel):
    """What is known of one result."""

    version: int = FORMAT_VERSION
    release: str | None = None  # the package's version; 0.1.0 wrote none
    recipe: str  # `Request.asked`
    resolved: str | None = None
    inputs: str
    results: dict[str, list[int | str]] = Field(min_length=1)  # each file's sample, by its path in the output
    count: NonNegativeInt  # of tracks; of detections for `mpt detect`
    notes: list[str] = []
    provenance: Provenance | None = None  # the first release wrote none
    source_notes: NonNegativeInt = 0  # how many of the notes are on its pieces and its clock; they come first
    blurred: bool = False  # its drawn video hides people
    joined: str | None = None  # a digest of all the results that it shares its ids with


class NewerFormatError(ValueError):
    """Unlike damage, this is no reason to do the work again."""


def check_version(version: Any, path: Path) -> None:
    """Refuse a record or a checkpoint of a later release."""
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise NewerFormatError(
            f"{path} has version {version}, and this release of mpt_torch reads version {FORMAT_VERSION}; "
            "upgrade it, or start afresh with --force"
        )


def load_record(path: Path) -> Record:
    """Read a record. Raises a ValueError if it is damaged."""
    try:
        content = json.loads(path.read_bytes())
        check_version(content["version"], path)
    except (LookupError, TypeError, RecursionError):
        raise ValueError(f"{path} is no record") from None
    return Record.model_validate(content)


def record_file(result: Path, name: str) -> Path:
    """Name the record of the source `name`'s `result`: short enough for any file system, and apart by format."""
    return result.parent / HIDDEN / "records" / f"{name[:40]}-{digest(result.name)[:12]}.json"


def provenance_of(result: Path) -> Provenance | None:
    """Read a result's provenance, unless it has none or is no longer the file that was recorded."""
    try:
        record = json.loads(record_file(result, result.stem).read_bytes())
        if record["results"][result.name] != sampled(result):
            return None
        found = Provenance.model_validate(record["provenance"])
        return found.model_copy(update=_moved(found, result.parent))
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        return None


def keep_provenance(result: Path, aside: Path) -> None:
    """Give a result that was set aside a copy of its record, before the next result's takes its place."""
    with suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
        record = json.loads(record_file(result, result.stem).read_bytes())
        record["results"] = {aside.name: record["results"][result.name]}
        record_file(aside, aside.stem).write_text(json.dumps(record))


def _moved(found: Provenance, folder: Path) -> dict[str, Any]:
    """Find a source that is gone from its place, but lies as it did relative to the result."""
    if "source" not in found.relative or Path(found.source).exists():
        return {}
    paths = {name: (folder / found.relative[name]).resolve() for name in found.relative.keys() & {"source", "frames"}}
    return {name: str(path) for name, path in paths.items()} if paths["source"].exists() else {}


def read_recorded(path: Path, record: Provenance | None) -> Result:
    """Read the result in `path`, with the classes that it was tracked with if it has a `record`.

    MOTChallenge text has no classes, and CVAT's XML has only their names.
    """
    tracks, times, names = read_result(path)
    if record is None or record.ids_by_class is None:
        return Result(tracks, times, names)
    tracks[:, Track.LABEL] = 0
    for label, ids in record.ids_by_class.items():
        tracks[np.isin(tracks[:, Track.ID], ids), Track.LABEL] = label
    return Result(tracks, times, dict(record.class_names))


def frame_times(
    positions: np.ndarray,
    source: Source | None,
    footage: Path | None,
    recorded: float | None,
    footage_rate: float | None,
) -> tuple[np.ndarray | None, list[str]]:
    """Work out the seconds of the frames at `positions` `[R]` from 0, if they can be told, and notes for the user.

    They come from a sequence folder's times, else from the `recorded` rate that was tracked at, else from the
    `footage_rate` of the `footage`, whose time stamps are used if it does not keep to that rate.
    """
    stated = source.frame_rate if source else None
    rate, stamps = recorded or stated or footage_rate, None
    if source and source.times:
        stamps = read_times(source.times)
    elif footage and footage_rate and rate == footage_rate and not stated:
        from mpt_torch.io.video.clock import uneven_times  # only now, as it loads FFmpeg

        stamps = uneven_times(footage, footage_rate)
    if stamps is not None and ((positions >= 0) & (positions < len(stamps))).all():
        return stamps[positions], []
    notes = [] if stamps is None else ["the result has more frames than its source has times, so those were not used"]
    return positions / rate if rate else None, notes
