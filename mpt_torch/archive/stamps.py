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


def stamp(path: Path) -> tuple[int, Any]:
    """The bytes of a file or a folder of images, and what tells it from another. A moved one is the same."""
    if path.is_dir():
        images = [(image.name, image.stat()) for image in children(path, IMAGE_SUFFIXES)]
        listing = [(name, status.st_size, status.st_mtime_ns) for name, status in images]
        return sum(size for _, size, _ in listing), digest(listing)
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not a regular file")
    status = path.stat()
    return status.st_size, [status.st_mtime_ns, *sampled(path)]


def origins_of(source: Source, inputs: str | None = None) -> tuple[str, str]:
    """The origins of a source's results, for `system.replacing`: its place, and the digest of its files, `inputs`.

    A source stays the same if it is changed where it lies, or moved unchanged. But a video that begins otherwise is
    another recording, as when each day's memory card is mounted at the same path.
    """
    place = str(source.path.resolve())
    if source.frames and source.frames.is_file():
        with source.frames.open("rb") as file:
            place += " " + hashlib.sha256(file.read(SAMPLE)).hexdigest()
    return place, inputs or digest([stamp(path)[1] for path in source.files])
