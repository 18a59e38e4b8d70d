"""A source's unfinished work on disk."""

import os
import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout

from mpt_torch.system.atomic import atomic_path

CHECKPOINT = "checkpoint.safetensors"
RIDER = "extra-"  # begins the name of a spool of something that rides along with the detections
_LOCK = "lock"
_PATIENCE = 30  # seconds for another run to notice that its user has gone
_SPILL = 1 << 21  # bytes of a spool that stay in memory


class Workspace:
    """A folder that one process holds at a time. It is made when first used, which a short video does only to end."""

    def __init__(self, folder: Path, is_lasting: bool = False) -> None:
        self.folder, self._is_lasting = folder, is_lasting  # the second keeps the checkpoint of finished work
        self._lock: FileLock | None = None

    def path(self, name: str) -> Path:
        """Give the place for a file. The first call takes the folder, and clears what a killed run was writing."""
        if self._lock is None:
            self.folder.mkdir(parents=True, exist_ok=True)
            lock = FileLock(self.folder / _LOCK)  # the system's lock, which ends with the process
            try:
                lock.acquire(_PATIENCE)
            except Timeout:
                raise OSError(f"another run is working on it in {self.folder}") from None
            self._lock = lock
            self._tidy()
        return self.folder / name

    def _tidy(self) -> None:
        resumable = (self.folder / CHECKPOINT).exists()
        for path in self.folder.iterdir():
            if path.name != _LOCK and not (resumable and (path.name == CHECKPOINT or path.suffix == ".rows")):
                shutil.rmtree(path) if path.is_dir() else path.unlink()

    def release(self, finished: bool) -> None:
        """Let go of the folder, and leave nothing in it that a later run cannot use."""
        if self._lock is None:
            return
        with suppress(OSError):
            if finished and not self._is_lasting:
                (self.folder / CHECKPOINT).unlink(missing_ok=True)
            self._tidy()
        is_spent = not (self.folder / CHECKPOINT).exists()
        if is_spent:
            with suppress(OSError):  # Windows refuses this, and removes the file as the lock is released
                (self.folder / _LOCK).unlink()
        self._lock.release()
        self._lock = None
        if is_spent:
            with suppress(OSError):  # another run may have taken it meanwhile
                self.folder.rmdir()


class Spool:
    """An array that grows at its end: in memory while it is small, and then in a file of raw rows."""

    def __init__(self, path: Callable[[], Path], shape: tuple[int, ...], dtype: np.dtype | type = np.float64) -> None:
        self._path, self._empty = path, np.zeros((0, *shape), dtype)
        self.shape = shape
        self.row_bytes = int(np.prod(shape)) * self._empty.itemsize
        self._held: list[np.ndarray] = []
        self._length = self._written = 0

    def __len__(self) -> int:
        return self._length

    def append(self, rows: np.ndarray) -> None:
        """Add `[R, *shape]`."""
        self._held.append(np.ascontiguousarray(rows, self._empty.dtype))
        self._length += len(rows)
        if (self._length - self._written) * self.row_bytes > _SPILL:
            self.flush()

    def flush(self, durable: bool = False) -> None:
        """Move what is held to the file."""
        with self._path().open("ab" if self._written else "wb") as file:
            file.writelines(part.data for part in self._held if part.size)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        self._held, self._written = [], self._length

    def array(self) -> np.ndarray:
        """Give all rows. Those of a file are mapped anew, so that the pages read leave memory with the array."""
        if not self._written:
            if len(self._held) != 1:
                self._held = [np.concatenate([self._empty, *self._held])]
            return self._held[0]
        if self._held:
            self.flush()
        return np.asarray(np.memmap(self._path(), self._empty.dtype, "c", 0, (self._length, *self._empty.shape[1:])))

    def blank(self, count: int) -> None:
        """Set the first `count` rows of the file to zero. On most file systems they then take no room."""
        if count * self.row_bytes > _SPILL:
            self.flush()
            path = self._path()
            with suppress(OSError), atomic_path(path) as partial, path.open("rb") as old, partial.open("wb") as new:
                new.seek(old.seek(count * self.row_bytes))
                shutil.copyfileobj(old, new)
                new.truncate()

    def cut(self, length: int = 0) -> None:
        """Keep only the first `length` rows of the file, which an earlier run may have written."""
        if length:
            if self._path().stat().st_size < length * self.row_bytes:
                raise ValueError(f"{self._path()} is shorter than it was at its checkpoint")
            os.truncate(self._path(), length * self.row_bytes)
        self._held, self._length, self._written = [], length, length


class Spools(dict[str, Spool]):
    """A source's spools by name."""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self.made: list[str] = []  # those that cannot be read from the source again, and so are in a checkpoint

    def add(self, name: str, *shape: int, dtype: np.dtype | type = np.float64, made: bool = False) -> Spool:
        """Begin an empty spool, in place of any of that name."""
        workspace = self.workspace  # a reference to this would keep its memory until the next collection
        self[name] = Spool(lambda: workspace.path(f"{name}.rows"), shape, dtype)
        self.made += [name] * made
        return self[name]

    def array(self, name: str) -> np.ndarray | None:
        """Give a spool's rows, if there is one of that name."""
        return self[name].array() if name in self else None
