"""`track_files`: what `mpt track` does with stored sources, from Python."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Unpack

import numpy as np
import pyarrow as pa

from mpt_torch.archive.job import Job, job_of
from mpt_torch.archive.progress import Tally
from mpt_torch.archive.provenance import provenance_of
from mpt_torch.archive.recorded import frame_times, read_recorded
from mpt_torch.archive.run import run_job
from mpt_torch.io.sources.discovery import Source, find_sources
from mpt_torch.io.tables.results import SUFFIXES, write_tracks
from mpt_torch.io.video.addresses import is_live
from mpt_torch.streams.keywords import FileOptions, PathLike, check_keywords
from mpt_torch.system.devices import choose_device
from mpt_torch.vision.external.code import PassedCode
from mpt_torch.vision.external.fingerprints import remember_run


class FailedSourcesError(ValueError):
    """Some sources failed. `failures` has the cause of each by its name, and `tables` the tracks of the others."""

    def __init__(self, failures: Mapping[str, str], tables: Mapping[str, pa.Table]) -> None:
        super().__init__(dict(failures), dict(tables))
        self.failures, self.tables = self.args

    def __str__(self) -> str:
        causes = "".join(f"\n  {name}: {cause}" for name, cause in self.failures.items())
        return f"{len(self.failures)} of {len(self.failures) + len(self.tables)} sources failed:{causes}"


def track_files(
    sources: PathLike | Iterable[PathLike], *, output: PathLike | None = None, **options: Unpack[FileOptions]
) -> dict[str, pa.Table]:
    """Track videos, folders of images or detection files, many at once, as `mpt track` does.

    Args:
        sources: a path or several. A folder stands for all the sources in it.
        output: a folder in which the results are also kept, as Parquet unless `format` says otherwise. The same call
            then skips what is finished and goes on with what was interrupted.
        options: those of `mpt track`, with underscores for dashes, such as `preset="bytetrack"`, `profile="fast"`,
            `classes=["car", "bus"]` or `set={"max_age": 60}`. `detector` may be a function that takes a list of
            `[H, W, 3]` uint8 RGB arrays and returns the detections of each, and `reid` one that takes a list of crops
            and returns `[N, D]`.

    Returns:
        A `pyarrow.Table` by the name of each source, with a row for each track in each frame: `frame`, `time`, `id`,
        `class`, `x1`, `y1`, `x2`, `y2`, `score`, and `class_name` where the classes have names.

    Raises:
        ValueError: an option is wrong; or, once the others are done, a source failed. In that case the error's
            `tables` has the others' tracks, and its `failures` the causes by name.

    Example:
        >>> tables = track_files(["street.mp4", "archive/"], detector_weights="model.onnx", reid="none")
        >>> len(tables["street"]["id"].unique())
    """
    check_keywords("track_files", options, FileOptions.__annotations__)
    paths = [sources] if isinstance(sources, str | os.PathLike) else list(sources)
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        raise TypeError("track_files takes paths; track_videos takes detections that are in memory")
    if any(isinstance(path, str) and is_live(path) for path in paths):
        raise ValueError("track_files takes stored sources; track_frames follows a camera")
    own: dict[str, Any] = {"format": "parquet", **options}
    force, scheduler, workers = own.pop("force", False), own.pop("scheduler", None), own.pop("workers", None)
    if own["format"] not in SUFFIXES:
        raise ValueError(f"unknown format {own['format']!r}; it is one of {', '.join(SUFFIXES)}")
    if output is None and own.get("render"):
        raise ValueError("render=True needs output=, the folder that the drawn videos go to")
    with TemporaryDirectory(prefix="mpt-") as scratch:
        if output is None:
            if scheduler:
                raise ValueError("scheduler= needs output=, a folder that the cluster's workers can write to")
            own["format"] = "parquet"
        job = job_of(Path(scratch if output is None else output).expanduser(), own, lasting=output is not None)
        ready, found = prepare_job(job, [Path(path).expanduser() for path in paths], scheduler, workers)
        tally = Tally()
        try:
            run_job(ready, found, tally, force=force, scheduler=scheduler, workers=workers)
        finally:
            for code in (job.networks.detector, job.networks.reid):
                if isinstance(code, PassedCode) and output is not None:
                    remember_run(code.target, code.digest)
        outcomes = [(source, tally.outcomes[source.name]) for source in found]
        tables = {own.name: _table(ready, source, Path(scratch)) for source, own in outcomes if own.status != "failed"}
    for _, outcome in outcomes:
        for note in outcome.notes:
            warnings.warn(f"{outcome.name}: {note}", stacklevel=2)
    if failures := {own.name: str(own.error) for _, own in outcomes if own.status == "failed"}:
        raise FailedSourcesError(failures, tables)
    return tables


def prepare_job(
    job: Job, paths: Sequence[Path], scheduler: str | None, workers: int | None
) -> tuple[Job, list[Source]]:
    """The job in the form that any worker can run, and the sources in `paths`."""
    if scheduler and workers:
        raise ValueError("give --scheduler or --workers, not both; --workers starts a scheduler of its own")
    sources, settings = find_sources(paths, job.output, detections=job.detections), job.config.settings
    if settings.aflink_weights:
        settings = settings.changed({"aflink_weights": str(Path(settings.aflink_weights).expanduser().absolute())})
    networks = job.networks
    if scheduler or workers:
        passed = {name: own for name, own in vars(networks).items() if isinstance(own, PassedCode)}
        networks = replace(networks, **{name: own.packed() for name, own in passed.items()})  # type: ignore[arg-type]
    # The devices of a cluster are its workers' to check.
    device = job.device if scheduler else choose_device(job.device).device
    config = replace(job.config, settings=settings)
    return replace(job, config=config, output=job.output.absolute(), networks=networks, device=device), sources


def _table(job: Job, source: Source, scratch: Path) -> pa.Table:
    """A result in any format, with Parquet's columns."""
    from pyarrow.parquet import ParquetFile

    path = job.targets(source)[0]
    record = provenance_of(path)
    if job.format != "parquet":
        (tracks, times, names), path = read_recorded(path, record), scratch / "table.parquet"
        if times is None and record:
            times = _times(tracks[:, 0].astype(np.int64) - record.first_frame, source, record.frame_rate)
        write_tracks(path, tracks, "parquet", times, names)
    with path.open("rb") as file:
        table = ParquetFile(file).read()
    if job.format == "mot" and (record is None or record.ids_by_class is None):  # from an older release
        return table.set_column(table.column_names.index("class"), "class", pa.nulls(len(table), pa.int64()))
    return table


def _times(positions: np.ndarray, source: Source, rate: float | None) -> np.ndarray | None:
    own_rate = None
    if source.frames:
        from mpt_torch.io.video.decoding import probe  # only now, as it loads FFmpeg

        own_rate = probe(source.frames, skip_damaged=True).frame_rate
    return frame_times(positions, source, source.frames, rate, own_rate)[0]
