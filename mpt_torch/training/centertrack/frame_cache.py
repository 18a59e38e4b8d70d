"""Keeping the cache of scaled frames from growing for ever."""

import os
import shutil
import time
import uuid
from contextlib import suppress
from pathlib import Path

PARTIAL = ".partial-"
_DAY = 24 * 3600  # seconds. What was used within one may belong to a run that is still going
_KEPT_DAYS = 30
_MOST_BYTES = 20 << 30


def mark_used(folder: Path) -> None:
    """Keep a sequence's folder from being cleaned away."""
    with suppress(OSError):  # the cache may be somebody else's
        os.utime(folder)


def partial_beside(folder: Path) -> Path:
    """A new name for a folder that is being filled or emptied."""
    return folder.with_name(f"{PARTIAL}{uuid.uuid4().hex[:12]}")


def clean_cache(cache: Path) -> None:
    """Remove what killed runs left and what is long unused, and then the least recently used beyond the limit."""
    entries = []
    for folder in cache.iterdir() if cache.is_dir() else ():
        with suppress(OSError):  # another run cleans too
            size = sum(file.stat().st_size for file in folder.iterdir())
            entries.append((time.time() - folder.stat().st_mtime, size, folder))
    kept = 0
    for idle, size, folder in sorted(entries):
        unwanted = folder.name.startswith(PARTIAL) or idle > _KEPT_DAYS * _DAY or kept + size > _MOST_BYTES
        if unwanted and idle > _DAY:
            with suppress(OSError):  # renamed first, so that no half of it is ever taken for a sequence
                shutil.rmtree(folder.rename(partial_beside(folder)))
        else:
            kept += size
