"""Finding the files of a recording: by a site file's patterns, or as all that a folder holds."""

import glob
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

from mpt_torch.io.sources.discovery import find_sources, with_distinct_names
from mpt_torch.io.sources.source import (
    DETECTION_SUFFIXES,
    VIDEO_SUFFIXES,
    Source,
    absolute,
    file_source,
    is_sequence,
    read_sequence,
)


def piece_source(path: Path) -> Source:
    """Take one piece as a source by itself."""
    return read_sequence(path) if path.is_dir() else file_source(path)


def recording_of(name: str, folder: Path, pieces: Sequence[Source]) -> Source:
    """Make one source of `pieces`, which are all videos or all stored detections. What is wrong is left in `error`."""
    source = Source(name, folder, pieces=tuple(piece.path for piece in pieces))
    stored = [piece for piece in pieces if piece.detections]
    if unfit := [piece for piece in pieces if piece.path.is_dir() and not piece.detections]:
        problem = unfit[0].error or f"{unfit[0].path} is a folder of images"
        return replace(source, error=f"{problem}; a recording's pieces are videos or stored detections")
    if 0 < len(stored) < len(pieces):
        return replace(source, error=f"{folder} has both videos and detections, such as {stored[0].path.name}")
    return replace(source, detections=stored[0].detections) if stored else replace(source, frames=pieces[0].frames)


def matching_recording(name: str, patterns: Sequence[str], base: Path, output: Path) -> Source:
    """Find the pieces that paths or patterns name, from the folder `base`. A folder stands for all that it holds."""
    pieces: dict[Path, Source] = {}
    wanted = [Path(pattern).expanduser() for pattern in patterns]
    for pattern in wanted:
        literal = (base / pattern).exists()
        found = [str(pattern)] if literal else glob.glob(str(pattern), root_dir=base, recursive=True)  # noqa: PTH207
        for path in sorted(absolute(base / one) for one in found):
            if path.is_dir() and not is_sequence(path):
                inner = _held_by(path, output) if literal else []
            elif literal or path.is_dir() or path.suffix.lower() in VIDEO_SUFFIXES | DETECTION_SUFFIXES:
                inner = [piece_source(path)] if literal or not path.is_relative_to(output) or base == output else []
            else:
                continue
            pieces |= {piece.path: piece for piece in inner}
    folder = absolute(base.joinpath(*takewhile(lambda part: not glob.has_magic(part), wanted[0].parts)))
    if not pieces:
        return Source(name, folder, error=f"{folder}: no video or detection file matches {', '.join(patterns)}")
    first, *others = pieces.values()
    if not others and first.path.is_dir() and first.frames:  # a sequence keeps its frames beside its detections
        return replace(first, name=name)
    return recording_of(name, folder.parent if folder in pieces else folder, [first, *others])


def _held_by(folder: Path, output: Path) -> list[Source]:
    try:
        return find_sources([folder], output)
    except ValueError:
        return []


def folder_recordings(sources: Sequence[Source], named: Sequence[Path]) -> list[Source]:
    """Make a recording of the sources in each folder, named after it.

    Folders within a `named` one whose names are only a date or an hour, such as `door/2026-03-01/08`, belong to the
    folder above them.
    """
    tops, groups = {absolute(path) for path in named}, defaultdict(list)
    for source in sources:
        folder = source.path.parent
        while folder not in tops and not tops.isdisjoint(folder.parents) and _is_of_a_date(folder):
            folder = folder.parent
        groups[folder].append(source)
    found = [recording_of(folder.name or "recording", folder, pieces) for folder, pieces in groups.items()]
    return with_distinct_names(found)


def _is_of_a_date(folder: Path) -> bool:
    """Tell a year, a day, or a number within one of those, from a camera's number."""
    for above in (folder, *folder.parents):
        if not (digits := above.name.replace("-", "").replace("_", "")).isdecimal():
            return False
        if len(digits) in (4, 6, 8, 10) and digits.startswith("20"):
            return True
    return False
