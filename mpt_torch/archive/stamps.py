"""Telling files and sources apart without reading them through, which would take as long as decoding them."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

from mpt_torch.io.sources.discovery import Source
from mpt_torch.io.video.frames import IMAGE_SUFFIXES
from mpt_torch.system.listing import children

SAMPLE = 1 << 15  # bytes read at each end of a file


def digest(value: Any) -> str:
    """Of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]


def sampled(path: Path) -> list[int | str]:
    """A file's size, and a digest of its two ends."""
    with path.open("rb") as file:
        size, sample = os.fstat(file.fileno()).st_size, file.read(SAMPLE)
        file.seek(max(size - SAMPLE, 0))
        return [size, hashlib.sha256(sample + file.read(SAMPLE)).hexdigest()[:32]]


def stamp(path: Path, suffixes: set[str] = IMAGE_SUFFIXES) -> tuple[int, Any]:
    """The bytes of a file or of such files in a folder, and what tells it from another. A moved one is the same."""
    if path.is_dir():
        files = [(file.name, file.stat()) for file in children(path, suffixes)]
        listing = [(name, status.st_size, status.st_mtime_ns) for name, status in files]
        return sum(size for _, size, _ in listing), digest(listing)
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not a regular file")
    status = path.stat()
    return status.st_size, [status.st_mtime_ns, *sampled(path)]


def stamps_of(source: Source) -> dict[Path, tuple[int, Any]]:
    """The stamp of each of a source's files. A folder holds its frames, or else a text file of labels for each."""
    return {path: stamp(path, IMAGE_SUFFIXES if path == source.frames else {".txt"}) for path in source.files}


def origins_of(source: Source, inputs: str | None = None) -> tuple[str, str]:
    """The origins of a source's results, for `system.replacing`: its place, and the digest of its files, `inputs`.

    A source stays the same if it is changed where it lies, or moved unchanged. But a video that begins otherwise is
    another recording, as when each day's memory card is mounted at the same path.
    """
    place = str(source.path.resolve())
    if source.frames == source.path and source.path.is_file():
        with source.path.open("rb") as file:
            place += " " + hashlib.sha256(file.read(SAMPLE)).hexdigest()
    return place, inputs or digest([own for _, own in stamps_of(source).values()])
