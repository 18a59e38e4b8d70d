"""What a folder holds, in the order that people expect."""

import re
from pathlib import Path


def natural_key(path: Path) -> tuple[list[int | str], str]:
    """Sorts 2.jpg before 10.jpg."""
    parts = re.split(r"(\d+)", path.name.lower())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], path.name


def children(folder: Path, suffixes: set[str] | None = None) -> list[Path]:
    """What a folder shows, in natural order."""
    shown = (path for path in folder.iterdir() if not path.name.startswith("."))
    return sorted((path for path in shown if suffixes is None or path.suffix.lower() in suffixes), key=natural_key)
