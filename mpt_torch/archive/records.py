"""Which results are finished, and from what: a small JSON file for each, in the output's hidden folder."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpt_torch.archive.job import Job, Task
from mpt_torch.archive.recipes import recipe_of, task_of  # noqa: F401
from mpt_torch.archive.stamps import digest as _digest
from mpt_torch.archive.stamps import sampled as _content
from mpt_torch.io.sources.discovery import Source
from mpt_torch.system.atomic import atomic_path

HIDDEN = ".mpt"
FORMAT_VERSION = 1


def _key(job: Job, source: Source) -> str:
    """Short enough for any file system, and apart for each format of a result."""
    return f"{source.name[:40]}-{_digest(job.targets(source)[0].name)[:12]}"


def record_path(job: Job, source: Source) -> Path:
    """Where the source's record is."""
    return job.output / HIDDEN / "records" / f"{_key(job, source)}.json"


def work_path(job: Job, source: Source) -> Path:
    """The folder for the source's unfinished work."""
    return job.output / HIDDEN / "work" / _key(job, source)


def check_version(version: Any, path: Path) -> None:
    """Refuse a record or a checkpoint of a later release."""
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise NewerFormatError(
            f"{path} has version {version}, and this release of mpt_torch reads version {FORMAT_VERSION}; "
            "upgrade it, or start afresh with --force"
        )


class NewerFormatError(ValueError):
    """Unlike damage, this is no reason to do the work again."""


def write_record(job: Job, task: Task, files: Mapping[Path, Path], count: int) -> None:
    """Vouch for the `files` that are about to move to the paths they are keyed by. It holds once they are there."""
    results = {target.relative_to(job.output).as_posix(): _content(staged) for target, staged in files.items()}
    record = {"version": FORMAT_VERSION, "recipe": task.recipe, "inputs": task.inputs, "results": results}
    # A record that a power cut loses costs only the work, so it need not wait for the disk.
    with atomic_path(record_path(job, task.source), work_path(job, task.source), durable=False) as partial:
        partial.write_text(json.dumps({**record, "count": count}))


def read_record(job: Job, task: Task) -> tuple[int | None, str | None]:
    """The count of a result that still holds; or else None, and what has changed if there was a result."""
    path = record_path(job, task.source)
    try:
        record = json.loads(path.read_bytes())
        check_version(record["version"], path)
        if record["recipe"] != task.recipe:
            return None, "the settings changed"
        if record["inputs"] != task.inputs:
            return None, "the input changed"
        for name, content in record["results"].items():
            if not (job.output / name).is_file() or _content(job.output / name) != content:
                return None, "the result was changed or removed"
        return int(record["count"]), None
    except NewerFormatError:
        raise
    except FileNotFoundError:
        return None, None
    except (ValueError, LookupError, TypeError, AttributeError):
        return None, "the record was damaged"
