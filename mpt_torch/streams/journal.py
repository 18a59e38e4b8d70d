"""A camera's journal: the folder that makes it one source across restarts.

| file | holds |
|---|---|
| `camera.json` | the `Description` |
| `counters` | a frame number and an id that no row has passed |
| `coverage.log` | a line for each stretch in which frames came: its first and last Unix time |
| `times.log` | for MOTChallenge text, a line for each frame with rows: its number and its Unix time |
| `still.jpg` | a picture to draw lines on |
| `tracks/` | Parquet parts |

The counters and the last stretch are overwritten in place, which also works on a full disk.
"""

import hashlib
import os
import re
import threading
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from filelock import FileLock, Timeout
from pydantic import BaseModel, Field, ValidationError

from mpt_torch.streams.parts import list_parts
from mpt_torch.system.atomic import atomic_path
from mpt_torch.system.replacing import HIDDEN

FORMAT_VERSION = 1
SERVED, TRACKED = Path("cameras"), Path(HIDDEN, "cameras")  # where the journals lie in an output folder
DESCRIPTION, COUNTERS, COVERAGE, TIMES = "camera.json", "counters", "coverage.log", "times.log"
STILL, PARTS = "still.jpg", "tracks"
_SPAN = "{:017.6f},{:017.6f}\n"
_SPAN_BYTES = len(_SPAN.format(0, 0))
_PAIR = re.compile(rb"([0-9]{1,16}(?:\.[0-9]+)?),([0-9]{1,16}(?:\.[0-9]+)?)\r?\n")


class Used(NamedTuple):
    """The highest frame number and id of a camera's earlier runs."""

    frame: int = 0
    id: int = 0


_RESERVE = Used(10_000, 1000)  # claimed ahead of their use, and so skipped after a kill


class Description(BaseModel):
    """What is known of a camera beside its rows."""

    version: int = FORMAT_VERSION
    name: str
    key: str = Field(default_factory=lambda: uuid.uuid4().hex)  # marks its Parquet file
    size: tuple[int, int] | None = None  # height and width
    class_names: dict[int, str] = {}
    first_rows: dict[str, list[str]] = {}  # of its text files, by which they are known; each with the file's columns
    kept_from: float = 0.0  # the Unix time before which the rows have been deleted


def folder_name(name: str) -> str:
    """Give a camera's name itself where it is safe as a file's, and else one that is made from it."""
    if re.fullmatch(r"\w[\w. -]*", name) and len(name.encode(errors="replace")) <= 200:
        return name
    digest = hashlib.sha256(name.encode(errors="replace")).hexdigest()[:8]
    return f"{re.sub(r'[^A-Za-z0-9]+', '_', name)[:40]}-{digest}"


def read_description(folder: Path) -> Description:
    """Read a journal's `camera.json`."""
    try:
        description = Description.model_validate_json((path := folder / DESCRIPTION).read_bytes())
    except ValidationError:
        raise ValueError(f"{path} is damaged, or is of a later release") from None
    if description.version != FORMAT_VERSION:
        raise ValueError(f"{path} has version {description.version}, and this release reads {FORMAT_VERSION}")
    return description


def read_pairs(path: Path) -> np.ndarray:
    """Read `[lines, 2]` from one of a journal's logs, without the lines that are torn."""
    if not path.exists():
        return np.zeros((0, 2))
    with path.open("rb") as file:
        pairs = ((float(pair[1]), float(pair[2])) for line in file if (pair := _PAIR.fullmatch(line)))
        return np.fromiter(pairs, np.dtype((np.float64, 2)))


def read_used(folder: Path) -> Used:
    """Read how far a camera's frames and ids have got."""
    path = folder / COUNTERS
    if not len(pairs := read_pairs(path)) and path.exists() and path.stat().st_size:
        raise ValueError(f"{path} is damaged; write the camera's highest frame and id into it, as FRAME,ID")
    frame, id = pairs[0] if len(pairs) else (0, 0)
    return Used(max([int(frame), *(part.last for part in list_parts(folder / PARTS)[0])]), int(id))


def exclusive(path: Path, refusal: str) -> FileLock:
    """Take the lock at `path`, which ends with this process at the latest, or raise the `refusal`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = FileLock(path, thread_local=False)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise ValueError(refusal) from None
    return lock


class Journal:
    """Writes a camera's journal, which no other process can do until it is closed."""

    def __init__(self, folder: Path, name: str, output: Path) -> None:
        self.folder, self._describing = folder, threading.Lock()
        self._lock = exclusive(
            folder / "lock", f"another run is writing {name} to {output}; stop it, or choose another output"
        )
        try:
            is_new = not (folder / DESCRIPTION).exists()
            self.description = Description(name=name) if is_new else read_description(folder)
            self.used = self._reserved = read_used(folder)
            self._write_counters(self.used)
            self._stored = None if is_new else self.description.model_dump_json()
            self.save_description()
            spans = read_pairs(folder / COVERAGE)
            self.last_seen = float(spans[-1, 1]) if len(spans) else None  # by an earlier run
            self._open_span: tuple[float, int] | None = None  # its start, and its place in the file
            self._covered: tuple[float, float] | None = None
            for partial in folder.rglob(".partial-*"):
                partial.unlink()
        except BaseException:
            self._lock.release()
            raise

    def use(self, frame: int, id: int) -> None:
        """Note a frame number and an id, before any row or event has them."""
        self.used = used = Used(max(self.used.frame, frame), max(self.used.id, id))
        if used.frame > self._reserved.frame or used.id > self._reserved.id:
            self._write_counters(Used(used.frame + _RESERVE.frame, used.id + _RESERVE.id))

    def save_description(self) -> None:
        """Store `description` if it has changed."""
        with self._describing:
            if (text := self.description.model_dump_json()) != self._stored:
                with atomic_path(self.folder / DESCRIPTION) as partial:
                    partial.write_text(text, "utf-8")
                self._stored = text

    def cover(self, spans: Sequence[Sequence[float]]) -> None:
        """Store stretches in which frames came. One with the start of the last that was stored replaces that."""
        path = self.folder / COVERAGE
        for start, end in spans:
            if self._open_span and self._open_span[0] == start:
                place = self._open_span[1]
            else:
                place = path.stat().st_size // _SPAN_BYTES * _SPAN_BYTES if path.exists() else 0
            if (start, end) != self._covered:
                _overwrite(path, place, _SPAN.format(start, end))
            self._open_span, self._covered = (start, place), (start, end)

    def forget_coverage(self) -> None:
        """Drop what is known of the times of rows that are gone."""
        for name in (COVERAGE, TIMES):
            (self.folder / name).unlink(missing_ok=True)
        self.description.first_rows = {}

    def close(self) -> None:
        """Give back what was reserved and not used, and let others write."""
        try:
            self._write_counters(self.used)
        finally:
            self._lock.release()

    def _write_counters(self, counters: Used) -> None:
        _overwrite(self.folder / COUNTERS, 0, f"{counters.frame:016d},{counters.id:016d}\n")
        self._reserved = counters


def _overwrite(path: Path, place: int, text: str) -> None:
    with path.open("r+b" if path.exists() else "wb") as file:
        file.seek(place)
        file.write(text.encode())
        file.flush()
        os.fsync(file.fileno())
