"""A folder of long arrays that are written in parts and read in parts, and that counts only once it is sealed."""

import json
import shutil
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mpt_torch.archive.records import FORMAT_VERSION, check_version
from mpt_torch.archive.workspace import Spool
from mpt_torch.system.atomic import atomic_path

INDEX = "index.json"
ROWS = 1 << 14  # handled at once


class Store:
    """Arrays by name in `folder`, and what is known `about` them."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.about: dict[str, Any] = {}
        self._spools: dict[str, Spool] = {}

    @classmethod
    def begun(cls, folder: Path) -> "Store":
        """An empty store, in place of whatever is in `folder`."""
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        return cls(folder)

    @classmethod
    def opened(cls, folder: Path) -> "Store | None":
        """The sealed store in `folder`, or None if it is damaged."""
        store = cls(folder)
        try:
            index = json.loads((folder / INDEX).read_bytes())
            version = index["version"]
        except (OSError, ValueError, KeyError, TypeError):
            return None
        check_version(version, folder / INDEX)
        try:
            store.about = index["about"]
            for name, (dtype, length, *shape) in index["arrays"].items():
                store._spool(name, np.zeros((0, *shape), dtype)).cut(length)
        except (OSError, ValueError, KeyError, TypeError):
            return None
        return store

    def _spool(self, name: str, like: np.ndarray) -> Spool:
        if name not in self._spools:
            path = partial(self.folder.joinpath, f"{len(self._spools)}.rows")
            self._spools[name] = Spool(path, like.shape[1:], like.dtype)
        return self._spools[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._spools)

    def __getitem__(self, name: str) -> np.ndarray:
        """All rows of an array. They take memory only as they are read, and until the array is let go."""
        return self._spools[name].array()

    def parts(self, name: str, stop: int | None = None) -> Iterator[np.ndarray]:
        """The rows of an array before `stop`, some at a time, and at least one part."""
        stop = len(self._spools[name]) if stop is None else stop
        return (np.array(self[name][start : min(start + ROWS, stop)]) for start in range(0, stop or 1, ROWS))

    def append(self, name: str, rows: np.ndarray) -> None:
        """Add `[R, ...]` to an array, or begin it."""
        self._spool(name, rows).append(rows)

    def seal(self, about: dict[str, Any]) -> None:
        """Make it count, and delete the stores beside it, which it replaces."""
        for spool in self._spools.values():
            spool.flush(durable=True)
        self.about, arrays = about, {name: (self[name].dtype.str, *self[name].shape) for name in self}
        with atomic_path(self.folder / INDEX) as staged:
            staged.write_text(json.dumps({"version": FORMAT_VERSION, "about": about, "arrays": arrays}))
        for other in self.folder.parent.iterdir():
            if other != self.folder:
                shutil.rmtree(other) if other.is_dir() else other.unlink()
