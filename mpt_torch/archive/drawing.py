"""The drawn videos of `--render`. For a result that is finished, nothing else is done again."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mpt_torch.archive.faults import describe, raise_if_general
from mpt_torch.archive.job import Job, Task
from mpt_torch.archive.progress import Outcome, Tally
from mpt_torch.archive.records import Record, is_drawn, read_record, work_path, write_record
from mpt_torch.archive.stamps import origins_of, sampled
from mpt_torch.archive.workspace import Workspace
from mpt_torch.io.sources.discovery import Source
from mpt_torch.io.video.frames import Span
from mpt_torch.system.replacing import make_way
from mpt_torch.system.stages import stage
from mpt_torch.system.stopwatch import Stopwatch


def draw(
    job: Job, source: Source, tracks: np.ndarray, path: Path, class_names: Mapping[int, str], warps: np.ndarray | None
) -> None:
    """Write the video of `source` with `tracks` `[rows, 8 or more]` to `path`."""
    from mpt_torch.io.rendering import render_source  # only now, as it loads FFmpeg

    options: dict[str, Any] = {"span": Span(job.start or 0.0, job.end), "skip_damaged": job.skip_damaged}
    with stage(f"drawing {job.targets(source)[1].name}") as progress:
        render_source(source, tracks, path, class_names=class_names, warps=warps, progress=progress, **options)


def draw_finished(job: Job, tasks: Sequence[Task], tally: Tally, stopwatch: Stopwatch) -> list[Task]:
    """Conclude the tasks that lack only their drawn video, and give the others."""
    left = []
    for task in tasks:
        if not job.render or (record := read_record(job, task)[0]) is None:
            left.append(task)
            continue
        try:
            with stopwatch("drawing"):
                if not is_drawn(job, task.source, record):
                    _draw_result(job, task, record)
            outcome = Outcome(task.source.name, "done", record.count, notes=tuple(record.notes), only_drawn=True)
        except Exception as error:
            raise_if_general(error, job.device)
            outcome = Outcome(task.source.name, "failed", error=describe(error))
        tally.conclude(outcome)
    return left


def _draw_result(job: Job, task: Task, record: Record) -> None:
    from mpt_torch.archive.rendering import render_result

    source, workspace = task.source, Workspace(work_path(job, task.source))
    result, target = job.targets(source)
    options: dict[str, Any] = {"skip_damaged": job.skip_damaged, "find_motion": job.networks.cmc != "none"}
    try:
        with stage(f"drawing {target.name}") as progress:
            render_result(source, result, staged := workspace.path("render.mp4"), progress=progress, **options)
        make_way(target, staged, origins_of(source, task.inputs), scratch=workspace.folder)
        results = record.results | {target.name: sampled(staged)}
        write_record(job, source, record.model_copy(update={"results": results}))
        staged.replace(target)
    finally:
        workspace.release(finished=True)
