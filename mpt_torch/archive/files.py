"""`track_files`: what `mpt track` does with stored sources, from Python."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pyarrow as pa

from mpt_torch.archive.job import Job
from mpt_torch.archive.progress import Tally
from mpt_torch.archive.records import frame_times, provenance_of, read_recorded
from mpt_torch.archive.run import run_job
from mpt_torch.io.sources.discovery import Source, find_sources
from mpt_torch.io.tables.results import write_tracks
from mpt_torch.io.video.addresses import is_live
from mpt_torch.streams.options import PathLike, check_keywords
from mpt_torch.system.devices import choose_device
from mpt_torch.tracking.columns import Track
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
    sources: PathLike | Iterable[PathLike], *, output: PathLike | None = None, **options: Any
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
    check_keywords("track_files", options, stored=True)
    paths = [sources] if isinstance(sources, str | os.PathLike) else list(sources)
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        raise TypeError("track_files takes paths; track_videos takes detections that are in memory")
    if any(isinstance(path, str) and is_live(path) for path in paths):
        raise ValueError("track_files takes stored sources; track_frames follows a camera")
    if output is None and options.get("render"):
        raise ValueError("render=True needs output=, the folder that the drawn videos go to")
    if output is None and options.get("scheduler"):
        raise ValueError("scheduler= needs output=, a folder that the cluster's workers can write to")
    with TemporaryDirectory(prefix="mpt-") as scratch:
        folder = Path(scratch if output is None else output).expanduser()
        job = Job.of({"format": "parquet", **options}, folder, lasting=output is not None)
        job = replace(job, format="parquet") if output is None else job
        ready, found = prepare_job(job, [Path(path).expanduser() for path in paths])
        try:
            run_job(ready, found, tally := Tally())
        finally:
            for code in (job.networks.detector, job.networks.reid):
                if isinstance(code, PassedCode) and output is not None:
                    remember_run(code.target, code.digest)
        outcomes = [tally.outcomes[source.name] for source in found]
        failures = {outcome.name: str(outcome.error) for outcome in outcomes if outcome.status == "failed"}
        tables = {source.name: _table(ready, source, Path(scratch)) for source in found if source.name not in failures}
    notes = [f"{outcome.name}: {note}" for outcome in outcomes for note in outcome.notes]
    for note in filter(None, [*notes, tally.note_on_earlier("force=True")]):
        warnings.warn(note, stacklevel=2)
    if failures:
        raise FailedSourcesError(failures, tables)
    return tables


def prepare_job(job: Job, paths: Sequence[Path]) -> tuple[Job, list[Source]]:
    """Put the job in a form that any worker can run, and find the sources in `paths`."""
    sources, settings = find_sources(paths, job.output, detections=job.detections), job.config.settings
    if settings.aflink_weights:
        settings = settings.changed({"aflink_weights": str(Path(settings.aflink_weights).expanduser().absolute())})
    networks = job.networks
    if job.scheduler or job.workers:
        packed = {name: code.packed() for name, code in vars(networks).items() if isinstance(code, PassedCode)}
        networks = replace(networks, **packed)  # type: ignore[arg-type]
    # The devices of a cluster are its workers' to check.
    device = job.device if job.scheduler else choose_device(job.device).device
    config = replace(job.config, settings=settings)
    return replace(job, config=config, output=job.output.absolute(), networks=networks, device=device), sources


def _table(job: Job, source: Source, scratch: Path) -> pa.Table:
    """Read a result in any format as a table with Parquet's columns."""
    from pyarrow.parquet import ParquetFile

    path = job.targets(source)[0]
    record = provenance_of(path)
    if job.format != "parquet":
        (tracks, times, names), path = read_recorded(path, record), scratch / "table.parquet"
        if times is None and record:
            times = _times(tracks[:, Track.FRAME].astype(np.int64) - record.first_frame, source, record.frame_rate)
        write_tracks(path, tracks, "parquet", times, names)
    with path.open("rb") as file:
        table = ParquetFile(file).read()
    if job.format == "mot" and (record is None or record.ids_by_class is None):  # from an older release
        return table.set_column(table.column_names.index("class"), "class", pa.nulls(len(table), pa.int64()))
    return table


def _times(positions: np.ndarray, source: Source, rate: float | None) -> np.ndarray | None:
    footage_rate = None
    if source.frames:
        from mpt_torch.io.video.decoding import probe  # only now, as it loads FFmpeg

        footage_rate = probe(source.frames, skip_damaged=True).frame_rate
    return frame_times(positions, source, source.frames, rate, footage_rate)[0]
