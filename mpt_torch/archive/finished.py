"""Which results are finished. What the user asked for decides that, and not our defaults or our code."""

import functools
import json
import shutil
from collections.abc import Collection
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import yaml

from mpt_torch.archive import records
from mpt_torch.archive.job import Job, Request, Task
from mpt_torch.archive.records import Record, digest, load_record
from mpt_torch.archive.stores import INDEX
from mpt_torch.io.sources.discovery import Source
from mpt_torch.io.sources.seqinfo import FILES
from mpt_torch.io.sources.source import names_its_classes
from mpt_torch.options import NetworkOptions, RunOptions, declared, preset_names
from mpt_torch.system.atomic import atomic_path
from mpt_torch.system.replacing import HIDDEN, adopt
from mpt_torch.tracking.presets import load_preset
from mpt_torch.tracking.settings import Settings
from mpt_torch.vision.classes import coco_numbers
from mpt_torch.vision.external.code import Code

SEQUENCE_FILES = ("seqinfo.ini", *reversed(FILES.values()))  # in the order in which they are put in place
OWN = "own"  # the hidden folder of the cameras' own tracks, where they share ids
_CLOCK_SLACK = 2.0  # seconds; some file systems keep times no finer
# Version 0.1.0 had these in every digest.
_EARLIER_OPTIONS = {f"detector{part}": None for part in ("", "_weights", "_style", "_size")} | {"cmc": "auto"}
_EARLIER_OPTIONS |= {
    "classes": None,
    "tracked_box": None,
    "reid": None,
    "reid_weights": None,
    "cmc_model": "similarity",
}


def request_of(job: Job) -> Request:
    """Digest what a whole job asks for. The device, batch and compiler change only the rounding, and are left out."""
    config, options = job.config, _given_options(job)
    values, preset = _values(config.settings), config.preset
    if preset is None:  # a tracker that was passed as an object is most likely a preset with a few changes
        preset = min(preset_names(), key=lambda name: len(_changes(values, load_preset(name))))
    changes = _changes(values, load_preset(preset) if preset else Settings())
    named = {name: values[name] for name in (changes.keys() if config.preset is None else config.named)}
    uses_aflink = values["aflink_weights"] and "aflink" in job.post
    weights = {"aflink_weights": _weights_stamp(values["aflink_weights"]) if uses_aflink else None}
    if values.get("link_weights") and "link" in job.post:
        weights["link_weights"] = _weights_stamp(values["link_weights"])

    def earlier(name: str, settings: dict[str, Any]) -> list[str]:
        base, rest = _released_presets()["base"], {key: value for key, value in options.items() if key != "stride"}
        settings, usual = base | _released_presets().get(name, {}) | settings, _values(Settings())
        kept = {key: value for key, value in settings.items() if key in base or value != usual.get(key)}
        rest |= {"fixed_stride": True} if job.stride and job.networks.profile != "balanced" else {}
        recipe = kept | _EARLIER_OPTIONS | rest | weights
        return [digest([recipe, job.stride or 1, render, config.fixed_rate]) for render in (False, True)]

    second = earlier(preset, changes | named)
    return Request(
        asked=digest([options, preset, named | weights, config.fixed_rate]),
        resolved=digest([options, values | weights, config.fixed_rate]),
        earlier={"398d699": second, "a367852": second + earlier("upright" if preset == "default" else preset, named)},
    )


def _values(settings: Settings) -> dict[str, Any]:
    return settings.model_dump(mode="json")


def _changes(values: dict[str, Any], base: Settings) -> dict[str, Any]:
    return {name: values[name] for name, usual in _values(base).items() if values[name] != usual}


@functools.cache
def _released_presets() -> dict[str, dict[str, Any]]:
    return yaml.safe_load(Path(__file__).with_name("released_presets.yaml").read_text(encoding="utf-8"))


def _given_options(job: Job) -> dict[str, Any]:
    """Collect the options that shape results and have left their defaults, in a form that JSON holds."""
    networks, options = job.networks, dict[str, Any]()
    for holder, model in ((networks, NetworkOptions), (job, RunOptions)):
        for name, (_, flag, default) in declared(model).items():
            if flag.shapes_results and (value := getattr(holder, name)) and value != default:
                value = _weights_stamp(value) if isinstance(value, Path) else value
                options[name] = {"code": value.digest} if isinstance(value, Code) else value
    if networks.classes is not None and not networks.external_detector and networks.class_names is None:
        with suppress(ValueError):  # they may be names from a file of detections
            options["classes"] = coco_numbers(networks.classes)
    return options


def _weights_stamp(path: str | Path) -> Any:
    if not Path(path).is_file():
        raise FileNotFoundError(f"the weights file {path} does not exist")
    return records.stamp(Path(path))[1]


def task_of(job: Job, request: Request, source: Source) -> Task:
    """Take note of a source's files, before they are read."""
    if recording := source.recording:
        places = [asdict(piece) | {"path": None} for piece in recording.pieces]
        size = sum(path.stat().st_size for path in source.pieces if path.is_file())
        return Task(source, request, digest(places), size or recording.length)
    stamps = records.stamps_of(source)
    main = source.frames if source.frames and job.decodes(source) else source.detections
    return Task(source, request, digest([mark for _, mark in stamps.values()]), max(stamps[main][0] if main else 0, 1))


def recipes_of(job: Job, task: Task, digests: Collection[str] = (), of_tracking: bool = False) -> list[str]:
    """Add what concerns one source to some of its job's `digests`; by default to those asked and resolved.

    Those `of_tracking` leave out what only the writing of the result depends on.
    """
    source = task.source
    parts: list[Any] = [dict(job.config.sequences.get(source.name, {}))]
    # The job's digest has COCO's numbers for these words, but stored detections may number their own classes.
    words = [wanted for wanted in job.networks.classes or () if isinstance(wanted, str)]
    stored = None if job.needs(source).detections else source.detections
    if words and stored and (source.class_names or names_its_classes(stored)):
        parts.append(words)
    camera = job.camera(source)
    of_site: dict[str, Any] = {"ignore": [area.tolist() for area in camera.ignore]}
    if not of_tracking:
        of_site |= {"start": source.clock_start, "shared_ids": job.shares_ids(source)}
        of_site["ground"] = camera.ground and camera.ground.given.tolist()
    if of_site := {name: value for name, value in of_site.items() if value}:
        parts.append(of_site)
    return [digest([of_job, *parts]) for of_job in digests or (task.request.asked, task.request.resolved)]


def is_same_request(
    job: Job, task: Task, recorded: Collection[str | None], first_release: bool, of_tracking: bool = False
) -> bool:
    """Tell whether any `recorded` digest is of the task's request, as any release would have written it."""
    earlier = task.request.earlier["a367852" if first_release else "398d699"]
    return any(not set(recipes_of(job, task, digests, of_tracking)).isdisjoint(recorded) for digests in ((), earlier))


def record_path(job: Job, source: Source) -> Path:
    """Give the place of the source's record."""
    return records.record_file(job.targets(source)[0], source.name)


def work_path(job: Job, source: Source) -> Path:
    """Give the folder for the source's unfinished work."""
    return job.output / HIDDEN / "work" / record_path(job, source).stem


def recording_path(job: Job, source: Source) -> Path:
    """Give the folder in which a recording keeps what a later piece goes on from."""
    return job.output / HIDDEN / "recordings" / record_path(job, source).stem


def index_path(job: Job, source: Source) -> Path:
    """Give the place of the list of a recording's pieces."""
    return job.output / HIDDEN / "recordings" / record_path(job, source).name


def own_tracks_path(result: Path, name: str, record: Record) -> Path:
    """Give the index of the store of the tracks that the camera `name` had before it shared its ids."""
    folder = result.parent / HIDDEN / OWN / records.record_file(result, name).stem
    return folder / digest([record.recipe, record.inputs]) / INDEX


def forget(job: Job, source: Source) -> None:
    """Drop all that was kept of a source for later runs."""
    index_path(job, source).unlink(missing_ok=True)
    for folder in (recording_path(job, source), job.output / HIDDEN / OWN / record_path(job, source).stem):
        shutil.rmtree(folder, ignore_errors=True)


def write_record(job: Job, source: Source, record: Record) -> None:
    """Write a record without waiting for the disk, since one that a power cut loses costs only the work."""
    scratch = None if source.recording else work_path(job, source)
    with atomic_path(record_path(job, source), scratch, durable=False) as partial:
        partial.write_text(json.dumps(record.model_dump()))


def read_record(job: Job, task: Task) -> tuple[Record | None, str | None]:
    """Read the record of a result that still holds. Else give None, and what has changed if there was a result.

    The result's drawn video is no part of this: see `is_drawn`.
    """
    try:
        record = load_record(record_path(job, task.source))
    except records.NewerFormatError:
        raise
    except FileNotFoundError:
        return None, None
    except ValueError:
        return None, "the record was damaged"
    if not is_same_request(job, task, (record.recipe, record.resolved), record.provenance is None):
        return None, "the settings changed"
    if record.inputs != task.inputs:
        return None, "its pieces changed" if task.source.recording else "the input changed"
    result, name = job.targets(task.source)[0], task.source.name
    if job.shares_ids(task.source) and not own_tracks_path(result, name, record).exists():
        return None, "the camera's own tracks were removed"
    if not all(_is_as_recorded(job, record, name) for name in _files(job, record, job.targets(task.source)[0])):
        return None, "the result was changed or removed"
    return record, None


def withdraw(job: Job, source: Source) -> None:
    """Have a result count as unfinished. Its record still says what it was made from, should it be set aside."""
    path = record_path(job, source)
    try:
        path.write_text(json.dumps(load_record(path).model_dump() | {"recipe": "", "resolved": None}))
    except (ValueError, FileNotFoundError):
        path.unlink(missing_ok=True)


def is_drawn(job: Job, source: Source, record: Record) -> bool:
    """Tell whether the job needs no drawn video for a finished result, or has it."""
    drawn = job.targets(source)[1:]
    return all(record.blurred == job.blur and _is_as_recorded(job, record, target.name) for target in drawn)


def adopt_earlier_results(job: Job, task: Task) -> None:
    """Let the first release's results be replaced, where their record shows them untouched and of this source."""
    path = record_path(job, task.source)
    with suppress(ValueError, FileNotFoundError):
        record = load_record(path)
        if record.provenance or record.inputs != task.inputs:
            return
        written = path.stat().st_mtime + _CLOCK_SLACK

        def is_untouched(name: str) -> bool:
            status = (job.output / name).stat()  # the sample misses an edit in the middle of a large file
            return _is_as_recorded(job, record, name) and (
                status.st_size <= 2 * records.SAMPLE or status.st_mtime <= written
            )

        parts = () if job.tracks else SEQUENCE_FILES
        for target in job.targets(task.source):
            present = [f"{target.name}/{part}" for part in parts if (target / part).exists()] or [target.name]
            if all(map(is_untouched, present)):
                adopt(target, records.origins_of(task.source, task.inputs), parts)


def _files(job: Job, record: Record, target: Path) -> list[str]:
    if job.tracks:
        return [target.name]
    names = [f"{target.name}/{part}" for part in SEQUENCE_FILES]
    return [name for name in names if name in record.results or name.endswith(FILES["detections"])]


def _is_as_recorded(job: Job, record: Record, name: str) -> bool:
    return (job.output / name).is_file() and records.sampled(job.output / name) == record.results.get(name)
