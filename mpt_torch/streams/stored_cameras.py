"""Reading what `mpt track` and `mpt serve` have stored of a camera, also while they are running."""

import os
import re
import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from PIL import Image

from mpt_torch.io.tables.mot import Result, read_result
from mpt_torch.io.tables.results import NAME_FIELD, SUFFIXES
from mpt_torch.streams import journal
from mpt_torch.streams.journal import Description, read_description, read_pairs
from mpt_torch.streams.parts import list_parts
from mpt_torch.system.replacing import may_replace
from mpt_torch.tracking.columns import Track

OUTAGE = 10.0  # seconds without a frame that end a stretch of coverage, even if the connection holds
BLURRED = b"blurred"  # the comment in such a still
PARQUET_KEY = b"mpt_torch.camera"
_COLUMNS = ("frame", "id", "x1", "y1", "x2", "y2", "score", "class")
_LONGEST_ROW = 1 << 20
_ROUNDING = 1e-6  # seconds, of the times in a journal


class CameraRows(NamedTuple):
    """All runs of a camera, in the order of their frames."""

    tracks: np.ndarray  # [R, 8] as `Track`
    times: np.ndarray  # [R] Unix time
    class_names: dict[int, str]
    coverage: np.ndarray  # [N, 2] the first and last Unix time of each stretch in which frames came


@dataclass(frozen=True)
class StoredCamera:
    """A camera in an `output` folder, whose journal is `folder`."""

    output: Path
    folder: Path
    description: Description

    @property
    def name(self) -> str:
        """Its name as the user gave it."""
        return self.description.name

    @property
    def size(self) -> tuple[int, int] | None:
        """The height and width of its frames."""
        return self.description.size

    @property
    def still(self) -> Path | None:
        """One of its frames, as JPEG."""
        return path if (path := self.folder / journal.STILL).exists() else None

    @property
    def still_is_blurred(self) -> bool:
        """Whether the people in its still are hidden."""
        with suppress(OSError), Image.open(self.folder / journal.STILL) as image:
            return image.info.get("comment") == BLURRED
        return False

    @property
    def files(self) -> list[Path]:
        """The result files that it has written."""
        return [path for path in files_named(self.output, self.folder.name) if is_written_by(self.description, path)]

    def read(self) -> CameraRows:
        """Read its rows and its coverage."""
        # Each is read before what its writer completes first, so that a running camera's rows are never missed.
        coverage, pieces = read_pairs(self.folder / journal.COVERAGE), _read_parts(self.folder / journal.PARTS)
        now = StoredCamera(self.output, self.folder, read_description(self.folder))
        files = now.files
        joined = [_read_parquet(path) for path in files if path.suffix == SUFFIXES["parquet"]]
        last = max((piece.tracks[:, Track.FRAME].max(initial=0) for piece in joined), default=0)
        pieces = joined + [piece for piece in pieces if piece.tracks[:, Track.FRAME].max(initial=0) > last]
        texts = [path for path in files if path.suffix not in (SUFFIXES["parquet"], SUFFIXES["cvat"])]
        pieces += [self._with_times(read_result(path), path) for path in texts if first_row(path)]
        tracks = np.concatenate([np.zeros((0, len(_COLUMNS))), *(piece.tracks for piece in pieces)])
        times = np.concatenate([np.zeros(0), *(piece.times for piece in pieces if piece.times is not None)])
        kept_from = now.description.kept_from
        order = np.argsort(tracks[:, Track.FRAME], kind="stable")
        order = order[times[order] >= kept_from]
        names = {label: name for piece in pieces for label, name in piece.class_names.items()}
        coverage = _covering(coverage[coverage[:, 1] >= kept_from].clip(kept_from), times[order])
        return CameraRows(tracks[order], times[order], names, coverage)

    def _with_times(self, read: Result, path: Path) -> Result:
        if read.times is not None:
            return read
        if not len(known := read_pairs(self.folder / journal.TIMES)):
            raise ValueError(f"the times of {path} are gone, with {self.folder / journal.TIMES}")
        return read._replace(times=np.interp(read.tracks[:, Track.FRAME], *known.T))


def find_cameras(folder: Path) -> list[StoredCamera]:
    """List the cameras that have given frames to this output folder, by name."""
    found = []
    for place in (journal.SERVED, journal.TRACKED):
        for path in sorted((folder / place).glob(f"*/{journal.DESCRIPTION}")):
            try:
                camera = StoredCamera(folder, path.parent, read_description(path.parent))
            except ValueError as error:
                warnings.warn(f"{error}, so that journal is left out", stacklevel=2)
                continue
            # Where the user has taken the results away, the journal alone would tell of an empty scene.
            if camera.size and (place == journal.SERVED or has_results(camera)):
                found.append(camera)
    return found


def camera_of(path: Path) -> StoredCamera | None:
    """Find the camera that has written this result file, if one has."""
    for name in dict.fromkeys([path.stem, re.sub(r"\.[0-9]+$", "", path.stem)]):
        if ((folder := path.parent / journal.TRACKED / name) / journal.DESCRIPTION).is_file():
            camera = StoredCamera(path.parent, folder, read_description(folder))
            if path.name in [own.name for own in camera.files]:
                return camera
    return None


def has_results(camera: StoredCamera) -> bool:
    """Whether any of its files or parts are there."""
    return bool(camera.files) or (camera.folder / journal.PARTS).is_dir()


def files_named(folder: Path, stem: str) -> list[Path]:
    """List `door.csv`, `door.1.csv` and their like in every format."""
    pattern = re.compile(rf"{re.escape(stem)}(\.[0-9]+)?({'|'.join(map(re.escape, SUFFIXES.values()))})")
    return [folder / name for name in sorted(os.listdir(folder)) if pattern.fullmatch(name)]  # noqa: PTH208


def first_row(path: Path) -> str | None:
    """The first whole row of a text result."""
    with path.open("rb") as file:
        if path.suffix == SUFFIXES["csv"]:
            file.readline(_LONGEST_ROW)
        line = file.readline(_LONGEST_ROW)
    return line.decode("utf-8-sig", "replace").strip() if line.endswith(b"\n") else None


def is_written_by(camera: Description, path: Path) -> bool:
    """Whether a file holds this camera's rows. That goes by its content, as another run may have set it aside."""
    try:
        if path.suffix == SUFFIXES["parquet"]:
            return (pq.read_schema(path).metadata or {}).get(PARQUET_KEY) == camera.key.encode()
        if path.suffix == SUFFIXES["cvat"]:
            return may_replace(path, [camera.key])
        if (row := first_row(path)) is not None:
            return row in camera.first_rows
        with path.open("rb") as file:
            start = file.read(_LONGEST_ROW)
    except (OSError, pa.ArrowInvalid):
        return False
    if path.suffix == SUFFIXES["csv"] and start.startswith(b"frame,time,"):
        start = start.partition(b"\n")[2]
    torn = start.rstrip(b"\0").decode(errors="replace")
    return not torn or any(row.startswith(torn) for row in camera.first_rows)


def _read_parquet(path: Path) -> Result:
    with pq.ParquetFile(path) as file:
        named = NAME_FIELD in file.schema_arrow.names
        table = file.read([*_COLUMNS, "time", *[NAME_FIELD] * named], use_threads=False)
    tracks = np.column_stack([table[name].to_numpy().astype(np.float64) for name in _COLUMNS])
    labels, rows = np.unique(tracks[:, Track.LABEL], return_index=True)
    names = zip(labels, table[NAME_FIELD].take(rows).to_pylist(), strict=True) if named else ()
    return Result(tracks, table["time"].to_numpy(), {int(label): name for label, name in names if name})


def _read_parts(folder: Path) -> list[Result]:
    """Parts may be joined meanwhile, so they are listed until all of one listing have been read."""
    read: dict[Path, Result | None] = {}
    while True:
        paths = [part.path for part in list_parts(folder)[0]]
        try:
            for path in paths:
                if path not in read:
                    read[path] = _read_part(path)
        except FileNotFoundError:
            if path.is_symlink():
                raise
            continue
        return [piece for path in paths if (piece := read[path]) is not None]


def _read_part(path: Path) -> Result | None:
    try:
        return _read_parquet(path)
    except (FileNotFoundError, PermissionError):
        raise
    except (pa.ArrowException, OSError, KeyError, ValueError):
        warnings.warn(f"{path} is damaged, and its rows are left out", stacklevel=2)
        return None


def _covering(spans: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Make `spans` `[N, 2]` disjoint, and extend them over the `times` of rows that came after they were stored."""
    merged: list[list[float]] = []
    for start, end in sorted(np.add(spans, [-_ROUNDING, _ROUNDING]).tolist()):
        if merged and start <= merged[-1][1]:
            merged[-1][1] = max(merged[-1][1], end)
        else:
            merged.append([start, end])
    starts, ends = np.array([[-np.inf, -np.inf], *merged]).T
    before = starts.searchsorted(times, "right") - 1
    late = times > ends[before]
    for place in np.unique(before[late]):
        span = merged[place - 1] if place else None
        for moment in np.unique(times[late & (before == place)]).tolist():
            if span is None or moment - span[1] > OUTAGE:
                merged.append(span := [moment, moment])
            span[1] = moment
    return np.array(sorted(merged)).reshape(-1, 2)
