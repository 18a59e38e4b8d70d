"""Files that appear whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def atomic_path(path: Path, scratch: Path | None = None, *, durable: bool = True) -> Iterator[Path]:
    """A hidden path with the suffix of `path`, that replaces it if the block ends without an error.

    It lies beside `path`, or in the folder `scratch` of the same file system. A file that is not `durable` survives
    a killed process, but perhaps not a power cut.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = (scratch or path.parent) / f".partial-{uuid.uuid4().hex[:12]}{path.suffix}"
    try:
        yield partial
        if durable:
            sync_file(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def sync_file(path: Path) -> None:
    """Wait until a file is on the disk, which is also when some file systems first report that they are full."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())
