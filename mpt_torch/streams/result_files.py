"""The file that `mpt track` leaves for a camera. Each run goes on in the file of the last."""

import os
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from mpt_torch.io.tables.mot import read_tracks
from mpt_torch.io.tables.results import SUFFIXES, TrackWriter
from mpt_torch.streams.journal import PARTS, TIMES, Journal
from mpt_torch.streams.parts import Rows, join_files, list_parts, sound_parts
from mpt_torch.streams.stored_cameras import PARQUET_KEY, StoredCamera, files_named, first_row, is_written_by
from mpt_torch.system.atomic import sync_file
from mpt_torch.system.replacing import replacing, set_aside
from mpt_torch.tracking.columns import Track

_BLOCK = 1 << 16


class TextFile:
    """MOTChallenge text, CSV or JSON Lines, which get each frame's rows at once. `first` tells the columns."""

    def __init__(self, path: Path, format: str, journal: Journal, first: Rows) -> None:
        self._path, self._format, self._journal = path, format, journal
        names, known = journal.description.class_names, journal.description.first_rows
        self._columns = [] if format == "mot" else [*["class_name"] * bool(names), *first.extras]
        _make_way(path, journal)
        if path.exists() and _cut_torn_row(path):
            warnings.warn(f"{path} ended in a half-written row, which was dropped", stacklevel=2)
        if (row := first_row(path) if path.exists() else None) and known[row] != self._columns:
            set_aside(path, "has other columns")
        self._is_known = bool(row) and path.exists()
        self._writer = TrackWriter(path, format, names, extras=first.extras, append=self._is_known)
        self._writer.flush()
        self._times = None
        if format == "mot":
            (times := journal.folder / TIMES).touch()
            _cut_torn_row(times)
            self._times = times.open("ab", buffering=0)
        self._unsynced = False

    def write(self, rows: Rows) -> None:
        """Add a frame's rows, which are at least one."""
        if not self._is_known:
            self._introduce(rows)
        if self._times:
            self._times.write(f"{rows.tracks[0, Track.FRAME]:.0f},{rows.times[0]:.6f}\n".encode())
        self._writer.write(*rows)
        self._writer.flush()
        self._unsynced = True

    def _introduce(self, rows: Rows) -> None:
        """Note the first row in the journal before the file has it, so that no kill leaves the file a stranger."""
        trial, description = self._journal.folder / f".partial-first{self._path.suffix}", self._journal.description
        with TrackWriter(trial, self._format, description.class_names, extras=rows.extras) as writer:
            writer.write(*rows)
        description.first_rows = description.first_rows | {first_row(trial) or "": self._columns}
        trial.unlink()
        self._journal.save_description()
        self._is_known = True

    def sync(self) -> None:
        """Wait until the rows so far are on the disk. Another thread may be writing."""
        if self._unsynced:
            self._unsynced = False
            if self._times:
                os.fsync(self._times.fileno())
            with suppress(FileNotFoundError):  # the user has moved it
                sync_file(self._path)

    def close(self) -> None:
        """Complete the file."""
        if self._times:
            self._times.close()
        self._writer.close()


def finish_parquet(path: Path, journal: Journal, like: Rows) -> None:
    """Move the rows of the camera's parts to the end of its Parquet file. `like` tells the columns of an empty one."""
    _make_way(path, journal)
    folder, earlier = journal.folder / PARTS, [path] if path.exists() and path.stat().st_size else []
    new = [part.path for part in sound_parts(list_parts(folder)[0])]
    if not earlier and not new:
        new = [empty := journal.folder / ".partial-empty.parquet"]
        TrackWriter(empty, "parquet", journal.description.class_names, extras=like.extras).close()
    if new:
        join_files([*earlier, *new], path, {PARQUET_KEY: journal.description.key.encode()})
    for piece in [*(part.path for parts in reversed(list_parts(folder)) for part in parts), *new]:
        piece.unlink(missing_ok=True)
    with suppress(OSError):
        folder.rmdir()


def drop_moved_parts(camera: StoredCamera) -> None:
    """Delete the parts that `finish_parquet` had put into the file when it was killed."""
    last = max((_last_frame(path) for path in camera.files if path.suffix == SUFFIXES["parquet"]), default=0)
    for parts in reversed(list_parts(camera.folder / PARTS)):
        for part in parts:
            if part.last <= last:
                part.path.unlink()


def finish_cvat(path: Path, journal: Journal) -> None:
    """Write all of the camera's rows as CVAT's XML. The parts stay, since that has no times."""
    rows = StoredCamera(path.parent, journal.folder, journal.description).read()
    with replacing(path, journal.description.key) as partial, TrackWriter(partial, "cvat", rows.class_names) as writer:
        writer.write(rows.tracks)


def highest_id(output: Path, stem: str) -> int:
    """Find the highest id in the files that bear a camera's name and have no journal."""
    highest = 0
    for path in files_named(output, stem):
        with suppress(ValueError, OSError), warnings.catch_warnings(action="ignore"):
            ids = read_tracks(path)[:, Track.ID]
            highest = max(highest, int(ids[np.abs(ids) < 1e12].max(initial=0)))
    return highest


def result_path(output: Path, journal: Journal, format: str) -> Path:
    """Where a camera's file is."""
    return output / f"{journal.folder.name}{SUFFIXES[format]}"


def _make_way(path: Path, journal: Journal) -> None:
    if path.exists() and path.stat().st_size and not is_written_by(journal.description, path):
        set_aside(path, "is from an earlier run")


def _last_frame(path: Path) -> int:
    with pq.ParquetFile(path) as file:
        if not file.metadata.num_rows:
            return 0
        return int(file.read_row_group(file.num_row_groups - 1, ["frame"])["frame"][-1].as_py())


def _cut_torn_row(path: Path) -> bool:
    """Cut a file after its last line break, and tell whether anything was there."""
    with path.open("r+b") as file:
        size = end = file.seek(0, os.SEEK_END)
        while end:
            start = file.seek(max(end - _BLOCK, 0))
            end = start + (found := file.read(end - start).rfind(b"\n") + 1)
            if found:
                break
        file.truncate(end)
    return end < size
