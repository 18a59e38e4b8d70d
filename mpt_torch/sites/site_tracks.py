"""The site's own tracks: one for each object, on the ground, however many cameras see it."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from mpt_torch.io.tables.reading import Column, open_table
from mpt_torch.system.atomic import atomic_path
from mpt_torch.system.messages import why_missing

_SUFFIX = ".ground.csv"
SITE_TRACKS = f"site/tracks{_SUFFIX}"  # within a folder of results
_FIELDS = ("time", "id", "class", "x_m", "y_m", "cameras")  # version 1; a later one adds columns at the end
_WHOLE = ("id", "class", "cameras")
_LATEST = 1e11  # seconds; Unix time in milliseconds is beyond it


class SiteTracks(NamedTuple):
    """R places of objects on the ground, sorted by time and then by id."""

    times: np.ndarray  # [R] seconds
    ids: np.ndarray  # [R]
    classes: np.ndarray  # [R]
    places: np.ndarray  # [R, 2] metres
    cameras: np.ndarray  # [R] how many saw the object then

    @classmethod
    def empty(cls) -> "SiteTracks":
        """Make the tracks of a site on which nothing was seen."""
        return cls(np.zeros(0), np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros((0, 2)), np.zeros(0, np.int64))

    @classmethod
    def of_table(cls, rows: np.ndarray) -> "SiteTracks":
        """Take `[R, 6]` in the order of the fields."""
        ids, classes, cameras = rows[:, [1, 2, 5]].T.astype(np.int64)
        return cls(rows[:, 0], ids, classes, rows[:, 3:5], cameras)

    def take(self, rows: np.ndarray | slice) -> "SiteTracks":
        """Choose some of the rows."""
        return SiteTracks(*(column[rows] for column in self))


def is_site_tracks(path: Path) -> bool:
    """Whether a file's name is that of a site's own tracks, and so of no camera's result."""
    return path.name.endswith(_SUFFIX)


def write_site_tracks(path: Path, parts: Iterable[SiteTracks]) -> None:
    """Write the whole file, or nothing."""
    from pyarrow import csv

    with atomic_path(path) as partial, partial.open("wb") as file:
        file.write(f"{','.join(_FIELDS)}\n".encode())
        for tracks in parts:
            columns = [tracks.times.round(3), tracks.ids, tracks.classes, *tracks.places.round(3).T, tracks.cameras]
            csv.write_csv(pa.table(columns, _FIELDS), file, csv.WriteOptions(include_header=False))


def read_site_tracks(path: Path) -> SiteTracks:
    """Read a file that `write_site_tracks` wrote. Its rows may have been reordered or filtered since."""
    if not path.is_file():
        raise FileNotFoundError(why_missing(path))
    table = open_table(path)
    header = [name.strip().lower() for name in table.header]
    if not set(_FIELDS) <= set(header):
        raise ValueError(f"{path} is no table with the columns {', '.join(_FIELDS)}")
    columns = [Column(header.index(name), name in _WHOLE) for name in _FIELDS]
    rows = np.concatenate([np.zeros((0, len(_FIELDS))), *table.chunks(columns)])
    if len(wrong := np.argwhere(~np.isfinite(rows))):
        raise ValueError(f"{path} has no number for {_FIELDS[wrong[0, 1]]} in row {wrong[0, 0] + 1}")
    tracks = SiteTracks.of_table(rows)
    if (latest := tracks.times.max(initial=0)) > _LATEST:
        raise ValueError(f"{path} has the time {latest:.0f}, but times must be in seconds")
    return tracks.take(np.lexsort((tracks.ids, tracks.times)))
