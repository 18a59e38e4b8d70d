"""A camera's tracks as closed Parquet parts, so that a kill spoils no file.

A part is named by the UTC time of its first row and by its first and last frame. Small parts are joined into one for
each minute and then for each hour. The joined part appears before its pieces go, so readers skip a part whose frames
lie within another's.
"""

import re
import time
import warnings
from collections.abc import Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from mpt_torch.io.tables.results import TrackWriter
from mpt_torch.system.atomic import atomic_path
from mpt_torch.tracking.columns import Track

_NAME = re.compile(r"(\d{8}T\d{6})Z-(\d+)-(\d+)\.parquet")
_HOUR, _MINUTE = len("20260301T08"), len("20260301T0800")
_GROUP_ROWS = 1 << 16


class Rows(NamedTuple):
    """Tracks with all that is stored of them."""

    tracks: np.ndarray  # [R, 8 or more] as `Track`
    times: np.ndarray  # [R] Unix time
    extras: Mapping[str, np.ndarray]  # by name, [R, ...]


class Part(NamedTuple):
    """A file of whole frames."""

    path: Path
    stamp: str
    first: int
    last: int


def write_part(folder: Path, frames: Sequence[Rows], class_names: Mapping[int, str]) -> None:
    """Store the rows of some frames, which are in order, are not empty and have the same extras."""
    tracks, times = np.concatenate([own.tracks for own in frames]), np.concatenate([own.times for own in frames])
    extras = {name: np.concatenate([own.extras[name] for own in frames]) for name in frames[0].extras}
    path = _path(folder, _stamp(times[0]), int(tracks[0, Track.FRAME]), int(tracks[-1, Track.FRAME]))
    with atomic_path(path) as partial, TrackWriter(partial, "parquet", class_names, extras=extras) as writer:
        writer.write(tracks, times, extras)


def list_parts(folder: Path) -> tuple[list[Part], list[Part]]:
    """List the parts that hold each row once, in order, and those that a joined part has replaced."""
    names = (_NAME.fullmatch(path.name) for path in (folder.iterdir() if folder.is_dir() else ()))
    found = [Part(folder / name[0], name[1], int(name[2]), int(name[3])) for name in names if name]
    current: list[Part] = []
    replaced: list[Part] = []
    for part in sorted(found, key=lambda part: (part.first, -part.last)):
        (replaced if current and part.last <= current[-1].last else current).append(part)
    return current, replaced


def join_files(paths: Sequence[Path], target: Path, metadata: Mapping[bytes, bytes] | None = None) -> None:
    """Write the rows of these Parquet files to `target`, in bounded memory. A column that a file lacks is null."""
    schemas, types = [pq.read_schema(path) for path in paths], dict[str, pa.DataType]()

    def name_for(column: pa.Field) -> str:
        name = column.name
        while types.setdefault(name, column.type) != column.type:  # as when another detector has other keypoints
            name += "_"
        return name

    names = [[name_for(column) for column in own] for own in schemas]
    schema = pa.schema(types, {**(schemas[0].metadata or {}), **(metadata or {})})
    with atomic_path(target) as partial, pq.ParquetWriter(partial, schema) as writer:
        waiting = schema.empty_table()
        for path, own in zip(paths, names, strict=True):
            with pq.ParquetFile(path) as file:
                for batch in file.iter_batches(_GROUP_ROWS, use_threads=False):
                    waiting = pa.concat_tables(
                        [waiting, pa.table(batch).rename_columns(own)], promote_options="default"
                    )
                    if len(waiting) >= _GROUP_ROWS:
                        writer.write_table(waiting)
                        waiting = schema.empty_table()
        if len(waiting):
            writer.write_table(waiting)


def sound_parts(parts: Sequence[Part]) -> list[Part]:
    """Give those that open. Any other is renamed, so that it is reported once and holds nothing up."""
    sound = []
    for part in parts:
        try:
            pq.read_schema(part.path)
        except pa.ArrowInvalid:
            aside = part.path.rename(part.path.with_suffix(".damaged"))
            warnings.warn(f"{part.path} is damaged, so it was set aside as {aside.name}", stacklevel=2)
        else:
            sound.append(part)
    return sound


def join_parts(folder: Path, now: float) -> None:
    """Join the parts of each minute and each hour that is over by the Unix time `now`."""
    present = _stamp(now)

    def period(part: Part) -> str:
        return next(
            (part.stamp[:size] for size in (_HOUR, _MINUTE) if part.stamp[:size] != present[:size]), part.path.name
        )

    for _, group in groupby(list_parts(folder)[0], period):
        if len(parts := list(group)) > 1 and len(parts := sound_parts(parts)) > 1:
            join_files([part.path for part in parts], _path(folder, parts[0].stamp, parts[0].first, parts[-1].last))
    for part in list_parts(folder)[1]:
        part.path.unlink()


def expire_parts(folder: Path, before: float) -> None:
    """Delete the parts that begin in an hour that was over by the Unix time `before`."""
    current, replaced = list_parts(folder)
    for part in replaced + current:
        if part.stamp[:_HOUR] < _stamp(before)[:_HOUR]:
            part.path.unlink()


def _stamp(moment: float) -> str:
    return time.strftime("%Y%m%dT%H%M%S", time.gmtime(max(moment, 0)))


def _path(folder: Path, stamp: str, first: int, last: int) -> Path:
    return folder / f"{stamp}Z-{first}-{last}.parquet"
