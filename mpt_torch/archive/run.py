"""A whole job: which sources are left to do, and who does them."""

import os
import shutil
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from mpt_torch.archive import finished
from mpt_torch.archive.claims import claimed_groups
from mpt_torch.archive.faults import NO_ROOM, describe
from mpt_torch.archive.finished import request_of, task_of
from mpt_torch.archive.job import Job, Request, Task
from mpt_torch.archive.progress import Outcome, Tally
from mpt_torch.archive.records import origins_of
from mpt_torch.archive.side_processes import run_here
from mpt_torch.archive.surveys import surveyed
from mpt_torch.io.sources.discovery import Source
from mpt_torch.system.devices import DeviceLostError
from mpt_torch.system.replacing import may_replace
from mpt_torch.system.stages import Stopwatch, stage


def run_job(job: Job, sources: Sequence[Source], tally: Tally) -> None:
    """Give every source an outcome in `tally`: here, on the job's Dask `scheduler`, or on its local `workers`.

    Raises only what concerns the whole job, such as a full disk or weights that do not load.
    """
    _check_targets(job, sources)
    try:
        if any(map(job.shares_ids, sources)):
            _run_site(job, sources, tally)
        else:
            _run_sources(job, sources, tally)
    except DeviceLostError as error:
        raise DeviceLostError(
            f"{str(error).rstrip('.')}. No video is at fault, and finished results are whole; "
            "the same command goes on, also with another --device."
        ) from error.__cause__
    except OSError as error:
        if error.errno not in NO_ROOM:
            raise
        raise OSError(
            f"cannot write to {job.output}: {os.strerror(error.errno)}. Finished results are whole; "
            "make room, and the same command goes on."
        ) from None


def _run_sources(job: Job, sources: Sequence[Source], tally: Tally) -> None:
    request = request_of(job)
    with closing(claimed_groups(job.output, sources)) as groups:
        for group in groups:
            tally.begin(tasks := _tasks(job, request, group, tally))
            if tasks and (job.scheduler or job.workers):
                from mpt_torch.archive.cluster import run_on_cluster

                run_on_cluster(job, tasks, tally)
            elif tasks:
                run_here(job, tasks, tally)


def _run_site(job: Job, sources: Sequence[Source], tally: Tally) -> None:
    """Track, then share the ids, and only then draw, so that the videos show those."""
    from mpt_torch.archive import sharing

    _run_sources(replace(job, render=False), sources, tally)
    with (stopwatch := Stopwatch())("post-processing"):
        tally.announce(sharing.join_results(job))
    tally.spend(stopwatch.seconds)
    if job.render:
        tracked = [source for source in sources if tally.outcomes[source.name].status != "failed"]
        _run_sources(replace(job, force=False), tracked, drawn := Tally())
        tally.spend(drawn.seconds)
        for outcome in drawn.having("done") + drawn.having("failed"):
            if outcome.status == "failed" or tally.outcomes[outcome.name].status == "skipped":
                tally.conclude(outcome)
        tally.announce(sharing.draw_plan(job))


def _check_targets(job: Job, sources: Sequence[Source]) -> None:
    """Refuse a job whose result would take an input's place. Other files make way, but an input has to stay."""
    if job.output.exists() and not job.output.is_dir():
        raise NotADirectoryError(f"{job.output} is a file; -o takes a folder")
    taken = {target: source for source in sources for target in job.targets(source) if target.exists()}
    if not taken:
        return
    paths = {path for source in sources for path in (source.path, *source.files)}
    paths |= {path for path in (job.networks.detector_weights, job.networks.reid_weights) if path}
    # By identity, which sees through links and a file system that ignores case.
    inputs = set(map(_identity, paths))
    above = set(map(_identity, {folder for path in paths for folder in path.resolve().parents}))
    for target, source in taken.items():
        if (identity := _identity(target)) in inputs:
            raise ValueError(f"{target} is an input, and would be overwritten; choose another output folder")
        if identity in above and (job.tracks or not may_replace(target, origins_of(source), finished.SEQUENCE_FILES)):
            raise ValueError(f"{target} holds an input, so it cannot be set aside; choose another output folder")


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _tasks(job: Job, request: Request, sources: Sequence[Source], tally: Tally) -> list[Task]:
    tasks = []
    with stage("looking for finished results") as progress:
        for done, source in enumerate(sources):
            progress(done, len(sources))
            if task := _task(job, request, source, tally):
                tasks.append(task)
    return tasks


def _task(job: Job, request: Request, source: Source, tally: Tally) -> Task | None:
    """Make the source's task, or conclude it and give None where its outcome is known without any work."""
    try:
        if source.error:
            raise ValueError(source.error)
        if job.force:
            finished.forget(job, source)
        task = task_of(job, request, source := surveyed(job, source))
        record, change = (None, None) if job.force else finished.read_record(job, task)
        is_done = record is not None and finished.is_drawn(job, source, record)
        if not is_done:
            finished.adopt_earlier_results(job, task)
        if job.force:
            finished.withdraw(job, source)
    except (ValueError, OSError) as error:
        tally.conclude(Outcome(source.name, "failed", error=describe(error)))
        return None
    if job.force or record:  # a run may have been killed as it tidied up
        shutil.rmtree(finished.work_path(job, source), ignore_errors=True)
    if record and is_done:
        outcome = Outcome.of(source.name, "skipped", record)
        if source.recording:  # a piece that waits, or is gone, changes no result
            outcome = replace(
                outcome, notes=tuple(dict.fromkeys([*source.notes, *record.notes[record.source_notes :]]))
            )
        tally.conclude(outcome)
        return None
    if change:
        tally.changes[source.name] = change
    return task
