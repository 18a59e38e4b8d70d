"""A whole job: which sources are left to do, and who does them."""

import os
import shutil
from collections.abc import Sequence
from pathlib import Path

from mpt_torch.archive import records
from mpt_torch.archive.batching import Batcher
from mpt_torch.archive.faults import NO_ROOM, describe
from mpt_torch.archive.job import Job, Task
from mpt_torch.archive.progress import Outcome, Tally
from mpt_torch.io.sources.discovery import Source
from mpt_torch.io.sources.file_kinds import is_render
from mpt_torch.io.sources.seqinfo import FILES, read_seqinfo
from mpt_torch.vision.perception import Perception


def run_job(
    job: Job,
    sources: Sequence[Source],
    tally: Tally,
    *,
    force: bool = False,
    scheduler: str | None = None,
    workers: int | None = None,
) -> None:
    """Give every source an outcome in `tally`: here, on a Dask `scheduler`, or on so many local `workers`.

    Raises only what concerns the whole job, such as a full disk or weights that do not load.
    """
    _check_targets(job, sources)
    recipe = records.recipe_of(job)
    try:
        (job.output / records.HIDDEN).mkdir(parents=True, exist_ok=True)
        tasks = [task for source in sources if (task := _task(job, recipe, source, tally, force))]
        tally.begin(tasks)
        if tasks and (scheduler or workers):
            from mpt_torch.archive.cluster import run_on_cluster

            run_on_cluster(job, tasks, tally, scheduler, workers)
        elif tasks:
            perception = Perception(job.networks, job.device)
            Batcher(job, perception, tally).run(tasks)
            tally.spend(perception.stopwatch.seconds)
    except OSError as error:
        if error.errno not in NO_ROOM:
            raise
        raise OSError(
            f"cannot write to {job.output}: {os.strerror(error.errno)}. Finished results are whole; "
            "make room, and the same command goes on."
        ) from None


def _check_targets(job: Job, sources: Sequence[Source]) -> None:
    if job.output.exists() and not job.output.is_dir():
        raise NotADirectoryError(f"{job.output} is a file; -o takes a folder")
    taken = [target for source in sources for target in job.targets(source) if target.exists()]
    if not taken:
        return
    # By identity, which sees through links and a file system that ignores case.
    paths = (path for source in sources for path in (source.path, *source.files))
    networks = job.networks
    inputs = {_identity(path) for path in (*paths, networks.detector_weights, networks.reid_weights) if path}
    for target in taken:
        if _identity(target) in inputs:
            raise ValueError(f"{target} is an input, and would be overwritten; choose another output folder")
        if not job.tracks and not _may_replace(target):
            raise ValueError(f"{target} is there already, and not from `mpt detect`; choose another output folder")
        if job.tracks and target.suffix == ".mp4" and not is_render(target):
            raise ValueError(f"{target} is there already, and not from --render; choose another output folder")


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _may_replace(folder: Path) -> bool:
    if (folder / "seqinfo.ini").is_file():
        return read_seqinfo(folder / "seqinfo.ini").ours
    return folder.is_dir() and not any((folder / name).exists() for name in FILES.values())


def _task(job: Job, recipe: str, source: Source, tally: Tally, force: bool) -> Task | None:
    """None where the source's outcome is known without any work."""
    try:
        if source.error:
            raise ValueError(source.error)
        task = records.task_of(job, recipe, source)
        if force:
            records.record_path(job, source).unlink(missing_ok=True)
        count, change = records.read_record(job, task)
    except (ValueError, OSError) as error:
        tally.conclude(Outcome(source.name, "failed", error=describe(error)))
        return None
    if force or count is not None:  # a run may have been killed as it tidied up
        shutil.rmtree(records.work_path(job, source), ignore_errors=True)
    if count is not None:
        tally.conclude(Outcome(source.name, "skipped", count))
        return None
    if change:
        tally.changes[source.name] = change
    return task
