"""Which results are finished, and from what: a small JSON file for each, in the output's hidden folder."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import BaseModel, Field, NonNegativeInt

from mpt_torch.archive.job import Job, Task
from mpt_torch.archive.provenance import Provenance, record_file
from mpt_torch.archive.recipes import gives_same_tracks
from mpt_torch.archive.stamps import SAMPLE, origins_of, sampled
from mpt_torch.io.sources.discovery import Source
from mpt_torch.io.sources.seqinfo import FILES
from mpt_torch.system.atomic import atomic_path
from mpt_torch.system.replacing import HIDDEN, adopt

FORMAT_VERSION = 1  # keys that a reader can do without are added within a version
SEQUENCE_FILES = ("seqinfo.ini", *reversed(FILES.values()))  # in the order in which they are put in place
_CLOCK_SLACK = 2.0  # seconds; some file systems keep times no finer


class Record(BaseModel):
    """What is known of one result."""

    version: int = FORMAT_VERSION
    recipe: str
    inputs: str
    results: dict[str, list[int | str]] = Field(min_length=1)  # each file's sample, by its path in the output
    count: NonNegativeInt  # of tracks; of detections for `mpt detect`
    notes: list[str] = []
    provenance: Provenance | None = None  # the first release wrote none


class NewerFormatError(ValueError):
    """Unlike damage, this is no reason to do the work again."""


def record_path(job: Job, source: Source) -> Path:
    """Where the source's record is."""
    return record_file(job.targets(source)[0], source.name)


def work_path(job: Job, source: Source) -> Path:
    """The folder for the source's unfinished work."""
    return job.output / HIDDEN / "work" / record_path(job, source).stem


def check_version(version: Any, path: Path) -> None:
    """Refuse a record or a checkpoint of a later release."""
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise NewerFormatError(
            f"{path} has version {version}, and this release of mpt_torch reads version {FORMAT_VERSION}; "
            "upgrade it, or start afresh with --force"
        )


def write_record(job: Job, source: Source, record: Record) -> None:
    """A record that a power cut loses costs only the work, so this does not wait for the disk."""
    with atomic_path(record_path(job, source), work_path(job, source), durable=False) as partial:
        partial.write_text(json.dumps(record.model_dump()))


def read_record(job: Job, task: Task) -> tuple[Record | None, str | None]:
    """The record of a result that still holds; or else None, and what has changed if there was a result.

    The result's drawn video is no part of this: see `is_drawn`.
    """
    try:
        record = _load(record_path(job, task.source))
    except NewerFormatError:
        raise
    except FileNotFoundError:
        return None, None
    except ValueError:
        return None, "the record was damaged"
    if not gives_same_tracks(job, task, record.recipe):
        return None, "the settings changed"
    if record.inputs != task.inputs:
        return None, "the input changed"
    if not all(_is_as_recorded(job, record, name) for name in _files(job, record, job.targets(task.source)[0])):
        return None, "the result was changed or removed"
    return record, None


def withdraw(job: Job, source: Source) -> None:
    """Have a result count as unfinished. Its record still says what it was made from, should it be set aside."""
    path = record_path(job, source)
    try:
        path.write_text(json.dumps(_load(path).model_dump() | {"recipe": ""}))
    except (ValueError, FileNotFoundError):
        path.unlink(missing_ok=True)


def is_drawn(job: Job, source: Source, record: Record) -> bool:
    """Whether the job needs no drawn video for a finished result, or has it."""
    return all(_is_as_recorded(job, record, target.name) for target in job.targets(source)[1:])


def adopt_earlier_results(job: Job, task: Task) -> None:
    """Let the first release's results be replaced, where their record shows them untouched and of this source."""
    path = record_path(job, task.source)
    with suppress(ValueError, FileNotFoundError):
        record = _load(path)
        if record.provenance or record.inputs != task.inputs:
            return
        written = path.stat().st_mtime + _CLOCK_SLACK

        def is_untouched(name: str) -> bool:
            status = (job.output / name).stat()  # the sample misses an edit in the middle of a large file
            return _is_as_recorded(job, record, name) and (status.st_size <= 2 * SAMPLE or status.st_mtime <= written)

        parts = () if job.tracks else SEQUENCE_FILES
        for target in job.targets(task.source):
            present = [f"{target.name}/{part}" for part in parts if (target / part).exists()] or [target.name]
            if all(map(is_untouched, present)):
                adopt(target, origins_of(task.source, task.inputs), parts)


def _load(path: Path) -> Record:
    try:
        content = json.loads(path.read_bytes())
        check_version(content["version"], path)
    except (LookupError, TypeError, RecursionError):
        raise ValueError(f"{path} is no record") from None
    return Record.model_validate(content)


def _files(job: Job, record: Record, target: Path) -> list[str]:
    if job.tracks:
        return [target.name]
    names = [f"{target.name}/{part}" for part in SEQUENCE_FILES]
    return [name for name in names if name in record.results or name.endswith(FILES["detections"])]


def _is_as_recorded(job: Job, record: Record, name: str) -> bool:
    return (job.output / name).is_file() and sampled(job.output / name) == record.results.get(name)
