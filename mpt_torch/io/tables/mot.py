"""Detections, tracks and ground truth, and the camera motion, time stamps and embeddings kept beside them."""

import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from tokenize import TokenError
from typing import NamedTuple

import numpy as np

from mpt_torch.io.tables.class_columns import chunks_with_classes
from mpt_torch.io.tables.columns import find_columns, header_of, to_corners
from mpt_torch.io.tables.cvat import read_cvat
from mpt_torch.io.tables.extras import read_columns
from mpt_torch.io.tables.reading import Column, Table, open_table
from mpt_torch.io.tables.times import in_seconds, row_times, stated_unit
from mpt_torch.system.text import one_line

NO_ID = -1  # of a box that belongs to no track
_WARP_NAMES = ("a11", "a12", "tx", "a21", "a22", "ty")


class UnsortedError(ValueError):
    """The frames of a file do not rise, so it can only be read whole."""


class Survey(NamedTuple):
    """What one pass over a detection file shows. Without rows, the frames are 1 to 0."""

    rows: int
    first_frame: int
    last_frame: int
    in_order: bool


class Result(NamedTuple):
    """A file of tracks."""

    tracks: np.ndarray  # [rows, 8] frame, id, x1, y1, x2, y2, score, class; the class is 0 where the file has none
    times: np.ndarray | None  # [rows] seconds
    class_names: dict[int, str]


def _joined(chunks: Iterable[np.ndarray], *shape: int) -> np.ndarray:
    parts = list(chunks) or [np.zeros((0, *shape))]
    return np.ascontiguousarray(parts[0] if len(parts) == 1 else np.concatenate(parts))


def _unread_columns(table: Table, found: dict[str, int]) -> list[str]:
    unread = (name for index, name in enumerate(header_of(table)) if name and index not in found.values())
    return [repr(name[:40]) for name in unread][:5]


def _detections(path: Path, classes: Path | None = None, names: dict[int, str] | None = None) -> Iterator[np.ndarray]:
    table = open_table(path)
    found, box, _ = find_columns(table, ("frame",))
    columns = [Column(found["frame"], whole=True), *(Column(found[name]) for name in box)]
    if "score" in found:
        # Where the first row has a score, a row without one is damaged.
        columns.append(Column(found["score"], blank=1 if table.begins_blank(found["score"]) else None))
    elif others := _unread_columns(table, found):
        warnings.warn(
            f"{path} has no column named score, so every score counts as 1; {', '.join(others)} is not read",
            stacklevel=2,
        )
    labels, waiting = _single_column(classes, whole=True) if classes else iter(()), np.zeros(0)
    for rows in chunks_with_classes(
        table, {} if classes else found, columns, {"person": 0}, {} if names is None else names
    ):
        to_corners(rows[:, 1:5], box)
        rows = rows if "score" in found else np.insert(rows, 5, 1, 1)
        if classes:
            while len(waiting) < len(rows) and (more := next(labels, None)) is not None:
                waiting = np.concatenate([waiting, more])
            if len(waiting) < len(rows):
                break
            rows, waiting = np.column_stack([rows, waiting[: len(rows)]]), waiting[len(rows) :]
        yield rows
    else:
        if not len(waiting) and next(labels, None) is None:
            return
    assert classes is not None
    given = sum(map(len, _single_column(classes)))
    raise ValueError(f"{classes} has {given} classes for the {survey_detections(path).rows} rows of {path}")


def read_detections(path: Path, classes: Path | None = None, names: dict[int, str] | None = None) -> np.ndarray:
    """`[rows, 6]` frame, x1, y1, x2, y2, score, in the file's order.

    A 7th column holds the classes, where the header names them or the file `classes` lists them. `names` is filled
    with the names that the file gives them.
    """
    return _joined(_detections(path, classes, names), 7 if classes else 6)


def detection_chunks(
    path: Path, classes: Path | None = None, names: dict[int, str] | None = None
) -> Iterator[np.ndarray]:
    """The rows of `read_detections`, whole frames at a time. Raises `UnsortedError` at a frame out of order."""
    held: np.ndarray | None = None
    for rows in _detections(path, classes, names):
        if held is not None and len(rows):
            cut = int(np.argmax(held[:, 0] == held[-1, 0]))  # the last frame may go on
            done, rows = held[:cut], np.concatenate([held[cut:], rows])
        else:
            done = rows[:0]
        if (back := rows[1:, 0] < rows[:-1, 0]).any():
            raise UnsortedError(f"{path} is not in the order of its frames: {rows[back.argmax() + 1, 0]:.0f} is late")
        if len(done):
            yield np.ascontiguousarray(done)
        held = rows
    if held is not None:
        yield np.ascontiguousarray(held)


def has_class_names(path: Path) -> bool:
    """Whether the first rows of a detection file give their classes names."""
    names: dict[int, str] = {}
    next(_detections(path, None, names), None)
    return bool(names) or "class name" in find_columns(open_table(path), ("frame",))[0]


def survey_detections(path: Path) -> Survey:
    """Count a file's rows and frames, in memory that does not grow with it."""
    table = open_table(path)
    survey = Survey(0, 1, 0, True)
    for chunk in table.chunks([Column(find_columns(table, ("frame",))[0]["frame"], whole=True)]):
        frames = np.append([survey.first_frame, survey.last_frame] if survey.rows else [], chunk)
        in_order = survey.in_order and bool((frames[1:] >= frames[:-1]).all())
        survey = Survey(survey.rows + len(chunk), int(frames.min()), int(frames.max()), in_order)
    return survey


def read_result(path: Path) -> Result:
    """Tracks in any of our formats, with their times and class names where the file has them."""
    rows, times, names, has_classes = _read_tracks(path, with_times=True)
    tracks = np.zeros((len(rows), 8))
    tracks[:, 6] = 1
    width = min(rows.shape[1], 8 if has_classes else 7)
    tracks[:, :width] = rows[:, :width]
    return Result(tracks, times, names)


def read_extras(path: Path, names: Iterable[str]) -> dict[str, np.ndarray]:
    """Read those of the columns `names` that a result has, each `[rows, ...]` in the order of `read_result`."""
    if path.suffix.lower() == ".xml":
        return {}
    return read_columns(open_table(path, may_be_cut=True), names)


def read_tracks(path: Path) -> np.ndarray:
    """`[rows, 6 to 8]` frame, id, x1, y1, x2, y2, score, class, from results in any of our formats.

    Ground truth has its `consider` flag in the place of the score. An eighth column of MOTChallenge text that has no
    name is passed on as it is: a class, or a world coordinate.
    """
    return _read_tracks(path)[0]


def read_named_tracks(path: Path) -> tuple[np.ndarray, dict[int, str]]:
    """The rows of `read_tracks`, and the names that the file gives their classes."""
    rows, _, names, _ = _read_tracks(path)
    return rows, names


def _read_tracks(path: Path, with_times: bool = False) -> tuple[np.ndarray, np.ndarray | None, dict[int, str], bool]:
    if path.suffix.lower() == ".xml":
        rows, labels = read_cvat(path)
        return rows, None, labels, True
    table, names = open_table(path, may_be_cut=True), dict[int, str]()
    found, box, in_mot_order = find_columns(table, ("frame", "id"))
    columns = [Column(found["frame"], whole=True), Column(found["id"], whole=True, blank=NO_ID)]
    columns += [Column(found[name]) for name in box]
    scored = "score" in found and (table.width > 6 or not in_mot_order)
    if scored:
        columns.append(Column(found["score"], blank=1 if table.begins_blank(found["score"]) else None))
    if timed := with_times and "time" in found:
        columns.insert(0, Column(found["time"], blank=np.nan, clock=True))
    if "class" not in found and in_mot_order and table.width > 7:
        columns.append(Column(7))
    chunks = chunks_with_classes(table, found, columns, {"person": 0, "pedestrian": 1}, names)
    rows = _joined(chunks, len(columns) + ("class" in found))
    times = _seconds(table, columns[0], rows[:, 0], rows[:, 1]) if timed and len(rows) else None
    rows = rows[:, int(timed) :]
    to_corners(rows[:, 2:6], box)
    return np.insert(rows, 6, 1, 1) if "class" in found and not scored else rows, times, names, "class" in found


def _seconds(table: Table, column: Column, times: np.ndarray, frames: np.ndarray) -> np.ndarray | None:
    header = header_of(table)
    is_ours = tuple(header[:4]) == ("frame", "time", "id", "class")
    unit = "seconds" if column.dated or is_ours else stated_unit(header[column.index])
    seconds = row_times(times, frames, unit, table.path)
    if seconds is None and not table.begins_blank(column.index):
        warnings.warn(f"{table.path}: the column {header[column.index][:40]!r} cannot be read as times", stacklevel=2)
    return seconds


def _require_rows(table: Table) -> None:
    if not table.width and table.headings and not table.layout.remarks:
        raise ValueError(f"{table.path} holds no rows of numbers")


def warp_chunks(path: Path) -> Iterator[np.ndarray]:
    """`[frames, 3, 3]` from BoT-SORT's format: an index, which is not used, and an affine warp or a homography."""
    table = open_table(path)
    _require_rows(table)
    if table.width not in (0, 6, 7, 9, 10):
        raise ValueError(
            f"{path}, line {table.layout.skipped + 1}: expected an index and 6 or 9 values, found {table.width} in all"
        )
    indices = list(range(table.width % 3, table.width))
    for names in ([name.lower() for name in cells] for cells in table.headings):
        if len(indices) == 6 and set(_WARP_NAMES) <= set(names):
            indices = [names.index(name) for name in _WARP_NAMES]
    for rows in table.chunks([Column(index) for index in indices]):
        warps = np.tile(np.eye(3), (len(rows), 1, 1))
        warps[:, : len(indices) // 3] = rows.reshape(len(rows), -1, 3)
        yield warps


def read_warps(path: Path) -> np.ndarray:
    """`[frames, 3, 3]`; row i leads into frame i + 1."""
    return _joined(warp_chunks(path), 3, 3)


def _single_column(path: Path, whole: bool = False) -> Iterator[np.ndarray]:
    table = open_table(path, min_numbers=1)
    _require_rows(table)
    if table.width > 1:
        raise ValueError(f"{path}, line {table.layout.skipped + 1}: expected one value, found {table.width}")
    return (rows[:, 0] for rows in table.chunks([Column(0, whole)]))


def time_chunks(path: Path) -> Iterator[np.ndarray]:
    """`[frames]` seconds, from a file with a number on each line."""
    last, count = -np.inf, 0
    unit = stated_unit(" ".join(open_table(path, min_numbers=1).header))
    for times in _single_column(path):
        if (wrong := ~np.isfinite(times) | (times < np.append(last, times[:-1]))).any():
            raise ValueError(f"{path}: the time of frame {count + wrong.argmax() + 1} is not finite, or runs backward")
        last, count = times[-1], count + len(times)
        yield in_seconds(times, unit)


def read_times(path: Path) -> np.ndarray:
    """`[frames]` seconds; entry i is of frame i + 1."""
    return _joined(time_chunks(path))


def read_embeddings(path: Path, rows: int | None = None) -> np.ndarray:
    """`[rows, D]`, mapped rather than loaded."""
    try:
        embeddings = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, EOFError, SyntaxError, TypeError, OverflowError, TokenError) as error:  # its header is Python
        raise ValueError(f"{path} is not a NumPy array of numbers: {one_line(error)}") from None
    if embeddings.ndim != 2 or embeddings.dtype.kind not in "fiu":
        raise ValueError(f"{path} must hold numbers [rows, D], not {embeddings.dtype} {list(embeddings.shape)}")
    if rows is not None and len(embeddings) != rows:
        raise ValueError(f"{path} has {len(embeddings)} embeddings for {rows} detections")
    return embeddings
