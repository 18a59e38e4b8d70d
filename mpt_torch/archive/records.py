"""Which results are finished, and from what: a small JSON file for each, in the output's hidden folder."""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from mpt_torch.archive.job import Job, Task
from mpt_torch.io.sources.discovery import Source
from mpt_torch.io.video.frames import IMAGE_SUFFIXES
from mpt_torch.system.atomic import atomic_path
from mpt_torch.system.listing import children

HIDDEN = ".mpt"
FORMAT_VERSION = 1
_SAMPLE = 1 << 15  # bytes read at each end of a file; reading an archive through would take as long as decoding it


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]


def _content(path: Path) -> list[int | str]:
    with path.open("rb") as file:
        size, sample = os.fstat(file.fileno()).st_size, file.read(_SAMPLE)
        file.seek(max(size - _SAMPLE, 0))
        return [size, hashlib.sha256(sample + file.read(_SAMPLE)).hexdigest()[:32]]


def _stamp(path: Path) -> tuple[int, Any]:
    """The bytes of a file or a folder of images, and what tells it from another. A moved one is the same."""
    if path.is_dir():
        images = [(image.name, image.stat()) for image in children(path, IMAGE_SUFFIXES)]
        listing = [(name, status.st_size, status.st_mtime_ns) for name, status in images]
        return sum(size for _, size, _ in listing), _digest(listing)
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not a regular file")
    status = path.stat()
    return status.st_size, [status.st_mtime_ns, *_content(path)]


def recipe_of(job: Job) -> str:
    """A digest of all the options that shape results. The device, batch and compiler change only their rounding."""
    options = job.config.settings.model_dump(mode="json") | asdict(job.networks)
    options["aflink_weights"] = job.config.settings.aflink_weights if "aflink" in job.post else None
    for name in ("detector_weights", "reid_weights", "aflink_weights"):
        if options[name] is not None:
            if not (path := Path(options[name])).is_file():
                raise FileNotFoundError(f"the weights file {path} does not exist")
            options[name] = _stamp(path)[1]
    return _digest([options, job.stride, job.render, job.config.fixed_rate])


def task_of(job: Job, recipe: str, source: Source) -> Task:
    """Take note of a source's files, before they are read."""
    stamps = {path: _stamp(path) for path in source.files}
    own = dict(job.config.sequences.get(source.name, {}))
    main = source.frames if source.frames and job.decodes(source) else source.detections
    weight = stamps[main][0] if main else 0
    return Task(source, _digest([recipe, own]), _digest([stamp for _, stamp in stamps.values()]), max(weight, 1))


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
