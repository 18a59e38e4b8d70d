"""The drawn videos of `--render` and `mpt render`. For a result that is finished, nothing else is done again."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mpt_torch.archive.faults import describe, raise_if_general
from mpt_torch.archive.finished import is_drawn, read_record, work_path, write_record
from mpt_torch.archive.job import Job, Task
from mpt_torch.archive.progress import Outcome, Tally
from mpt_torch.archive.records import Record, origins_of, provenance_of, read_recorded, sampled
from mpt_torch.archive.showing import among, finder_for, was_blurred
from mpt_torch.archive.workspace import Workspace
from mpt_torch.io.rendering import DRAWN_EXTRAS, WarpFinder, render_source
from mpt_torch.io.sources.discovery import Source
from mpt_torch.io.tables.mot import read_extras, read_warps
from mpt_torch.io.video.decoding import WHOLE, Span
from mpt_torch.system.replacing import make_way
from mpt_torch.system.stages import Stopwatch, stage
from mpt_torch.vision.camera import CameraMotion, View
from mpt_torch.vision.external.code import Code


def draw(
    job: Job,
    source: Source,
    tracks: np.ndarray,
    path: Path,
    class_names: Mapping[int, str],
    warps: np.ndarray | None,
    detections: np.ndarray | None = None,
    extras: Mapping[str, np.ndarray] | None = None,
    is_sparse: bool = False,
) -> None:
    """Write the video of `source` with `tracks` `[rows, 8 or more]` and their `extras` to `path`.

    `detections` `[R, 6 or 7]` are all that there were, for `--blur`; without them they are found again. So they
    are too if tracking passed frames over, which `is_sparse` says, since somebody may be in view only in those.
    """
    options: dict[str, Any] = {"span": Span(job.start or 0.0, job.end), "skip_damaged": job.skip_damaged}
    options |= {"regions": job.camera(source).regions, "extras": extras}
    if job.blur and source.footage:
        finders = [] if detections is None else [among(detections)]
        if not finders or (is_sparse and not isinstance(job.networks.detector, Code)):  # a function may keep state
            finders.append(finder_for(source, None, networks=job.networks, device=job.device))
        options["hide"] = lambda number, image: np.vstack([find(number, image) for find in finders])
    with stage(f"drawing {job.targets(source)[1].name}") as progress:
        render_source(source, tracks, path, class_names=class_names, warps=warps, progress=progress, **options)


def draw_finished(job: Job, tasks: Sequence[Task], tally: Tally, stopwatch: Stopwatch) -> list[Task]:
    """Conclude the tasks that lack only their drawn video, and give the others."""
    left = []
    for task in tasks:
        if (record := read_record(job, task)[0]) is None:
            left.append(task)
            continue
        try:
            with stopwatch("drawing"):
                if not is_drawn(job, task.source, record):
                    _draw_result(job, task, record)
            outcome = Outcome.of(task.source.name, "done", record, only_drawn=True)
        except Exception as error:
            raise_if_general(error, job.device)
            outcome = Outcome(task.source.name, "failed", error=describe(error))
        tally.conclude(outcome)
    return left


def _draw_result(job: Job, task: Task, record: Record) -> None:
    source, workspace = task.source, Workspace(work_path(job, task.source))
    result, target = job.targets(source)
    options: dict[str, Any] = {"skip_damaged": job.skip_damaged, "find_motion": job.networks.cmc != "none"}
    options["regions"] = job.camera(source).regions
    if job.blur and source.footage:
        options["hide"] = finder_for(source, record.provenance, networks=job.networks, device=job.device)
    try:
        with stage(f"drawing {target.name}") as progress:
            _render(source, result, staged := workspace.path("render.mp4"), progress=progress, **options)
        make_way(target, staged, origins_of(source, task.inputs), scratch=workspace.folder)
        results = record.results | {target.name: sampled(staged)}
        write_record(job, source, record.model_copy(update={"results": results, "blurred": job.blur}))
        staged.replace(target)
    finally:
        workspace.release(finished=True)


def render_result(
    source: Source,
    result: Path,
    path: Path,
    *,
    blur: bool = False,
    detector: Mapping[str, Any] | None = None,
    **options: Any,
) -> None:
    """Write `path`, an MP4 of `source` with the tracks of the file `result`.

    Args:
        blur: Hide everybody who is detected, as happens anyway if the result has been drawn so before.
        detector: The options that name a detector for that, in place of the recorded one.
        options: `find_motion`, and those of `render_source`. By default the piece that was tracked is drawn.
    """
    if (blur or was_blurred(result)) and source.footage:
        options["hide"] = finder_for(source, provenance_of(result), detector)
    _render(source, result, path, **options)


def _render(
    source: Source,
    result: Path,
    path: Path,
    *,
    span: Span | None = None,
    skip_damaged: bool = False,
    find_motion: bool = True,
    **options: Any,
) -> None:
    """`find_motion` is whether to find the camera's motion in the frames, where the source does not store it."""
    record = provenance_of(result)
    tracks, times, class_names = read_recorded(result, record)
    extras = {name: own[: len(tracks)] for name, own in read_extras(result, DRAWN_EXTRAS).items()}
    if record:
        span, skip_damaged = span or Span(record.start or 0.0, record.end), skip_damaged or record.skip_damaged
        source, options["shared_ids"] = record.with_recording(source), record.shared_ids
    warps: np.ndarray | WarpFinder | None = None
    if source.warps and not source.recording:
        warps = read_warps(source.warps)
    elif source.frames and find_motion and len(tracks):
        warps = _camera_follower()
    options |= {"span": span or WHOLE, "skip_damaged": skip_damaged, "times": times, "extras": extras}
    render_source(source, tracks, path, class_names=class_names, warps=warps, **options)


def _camera_follower() -> WarpFinder:
    motion, views = CameraMotion(), list[View]()

    def follow(image: np.ndarray, boxes: np.ndarray) -> np.ndarray:
        views[:] = [*views[-1:], motion.reduce(torch.from_numpy(np.require(image, requirements="W")))]
        return motion(views[:1], views[1:], [torch.tensor(boxes)])[0].numpy() if len(views) > 1 else np.eye(3)

    return follow
