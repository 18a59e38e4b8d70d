"""What a result was made from, as its record tells commands that are given only the result."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, PositiveFloat, PositiveInt

from mpt_torch.archive.stamps import digest, sampled
from mpt_torch.io.sources.discovery import Source
from mpt_torch.system.replacing import HIDDEN


class Provenance(BaseModel):
    """A result's source, and how it was read."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    source: str  # the path of the video, folder or detection file
    frames: str | None = None  # that of its video or its images
    frame_rate: PositiveFloat | None = None  # None if it was only assumed
    size: tuple[PositiveInt, PositiveInt] | None = None  # height and width
    first_frame: int = 1
    last_frame: int = 0
    stride: PositiveInt = 1
    class_names: dict[int, str] = {}
    ids_by_class: dict[int, list[int]] | None = None  # for formats without class numbers; class 0 is left out
    skip_damaged: bool = False
    start: float | None = None  # the seconds of --start and --end
    end: float | None = None
    relative: dict[str, str] = {}  # those two paths from the result's folder, for a source that moves with it

    @classmethod
    def of(cls, source: Source, output: Path, **reading: Any) -> "Provenance":
        """For a result of `source` in the folder `output`."""
        paths = {"source": source.path, "frames": source.frames}
        absolute = {name: str(path.absolute()) for name, path in paths.items() if path}
        relative = {}
        with suppress(ValueError):  # on another drive
            relative = {name: os.path.relpath(path, output) for name, path in absolute.items()}
        return cls.model_validate(absolute | reading | {"relative": relative})


def record_file(result: Path, name: str) -> Path:
    """The record of the `result` of the source `name`: short enough for any file system, and apart for each format."""
    return result.parent / HIDDEN / "records" / f"{name[:40]}-{digest(result.name)[:12]}.json"


def provenance_of(result: Path) -> Provenance | None:
    """None if `result` has no record that says, or is no longer the file that was recorded."""
    try:
        record = json.loads(record_file(result, result.stem).read_bytes())
        if record["results"][result.name] != sampled(result):
            return None
        found = Provenance.model_validate(record["provenance"])
        return found.model_copy(update=_moved(found, result.parent))
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        return None


def keep_provenance(result: Path, aside: Path) -> None:
    """Give a result that was set aside a copy of its record, before the next result's takes its place."""
    with suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
        record = json.loads(record_file(result, result.stem).read_bytes())
        record["results"] = {aside.name: record["results"][result.name]}
        record_file(aside, aside.stem).write_text(json.dumps(record))


def _moved(found: Provenance, folder: Path) -> dict[str, Any]:
    """The paths of a source that is gone from its place, but lies as it did relative to the result."""
    if "source" not in found.relative or Path(found.source).exists():
        return {}
    paths = {name: (folder / found.relative[name]).resolve() for name in found.relative.keys() & {"source", "frames"}}
    return {name: str(path) for name, path in paths.items()} if paths["source"].exists() else {}
