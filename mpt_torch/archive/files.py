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
from mpt_torch.archive.result_files import places_of
from mpt_torch.archive.run import run_job
from mpt_torch.io.sources.discovery import Source, find_sources
from mpt_torch.io.sources.recordings import folder_recordings, matching_recording
from mpt_torch.io.tables.mot import read_extras
from mpt_torch.io.tables.results import write_tracks
from mpt_torch.io.video.addresses import is_live
from mpt_torch.offline.pipeline import warn_if_no_step_reads
from mpt_torch.sites.regions import matching_keys
from mpt_torch.sites.site_file import Site
from mpt_torch.streams.options import PathLike, check_keywords
from mpt_torch.system.devices import choose_device
from mpt_torch.system.messages import some_of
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
    sources: PathLike | Iterable[PathLike] = (), *, output: PathLike | None = None, **options: Any
) -> dict[str, pa.Table]:
    """Track videos, folders of images or detection files, many at once, as `mpt track` does.

    Args:
        sources: a path or several. A folder stands for all the sources in it. Without any, they are the `files`
            of the site file that `site=` names.
        output: a folder in which the results are also kept, as Parquet unless `format` says otherwise. The same call
            then skips what is finished and goes on with what was interrupted.
        options: those of `mpt track`, with underscores for dashes, such as `preset="bytetrack"`, `profile="fast"`,
            `classes=["car", "bus"]` or `set={"max_age": 60}`. `detector` may be a function that takes a list of
            `[H, W, 3]` uint8 RGB arrays and returns the detections of each, and `reid` one that takes a list of crops
            and returns `[N, D]`.

    Returns:
        A `pyarrow.Table` by the name of each source, with a row for each track in each frame: `frame`, `time`, `id`,
        `class`, `x1`, `y1`, `x2`, `y2`, `score`, and `class_name` where the classes have names. A source with a
        ground also has `x_m` and `y_m`, and where its start is known, `time` is Unix time.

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
        job = Job.with_site(options, folder, lasting=output is not None, format="parquet")
        job = replace(job, format="parquet", render=False) if output is None else job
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
    notes = [f"{outcome.name}: {note}" for outcome in outcomes for note in outcome.notes if _warns(note)]
    for note in filter(None, [*notes, tally.note_on_earlier("force=True")]):
        warnings.warn(note, stacklevel=2)
    if failures:
        raise FailedSourcesError(failures, tables)
    return tables


def _warns(note: str) -> bool:
    """Tell whether a note is worth a warning. A start that the user has written down or named a file by is not."""
    return not note.startswith("it begins at") or note.endswith("metadata")


def prepare_job(job: Job, paths: Sequence[Path]) -> tuple[Job, list[Source]]:
    """Put the job in a form that any worker can run, and find the sources in `paths`."""
    if job.tracks:
        warn_if_no_step_reads(job.post, job.config.named)
    if job.blur and not job.render:
        raise ValueError("--blur hides people in the videos of --render, so give that too")
    sources, settings = _find(job, paths), job.config.settings
    for name in ("aflink_weights", "link_weights"):
        if weights := getattr(settings, name, None):
            settings = settings.changed({name: str(Path(weights).expanduser().absolute())})
    networks = job.networks
    if job.scheduler or job.workers:
        packed = {name: code.packed() for name, code in vars(networks).items() if isinstance(code, PassedCode)}
        networks = replace(networks, **packed)  # type: ignore[arg-type]
    # The devices of a cluster are its workers' to check.
    device = job.device if job.scheduler else choose_device(job.device).device
    config = replace(job.config, settings=settings)
    job = replace(job, site_file=job.site_file.without_addresses())
    return replace(job, config=config, output=job.output.absolute(), networks=networks, device=device), sources


def _find(job: Job, paths: Sequence[Path]) -> list[Source]:
    """Find the sources in `paths`, or without any those of the site file. Its pieces are always their recording's."""
    site, output = job.site_file, job.output.absolute()
    recordings = [
        matching_recording(name, site.camera(name).files, site.path.parent, output)
        for name in site.names
        if site.path and site.camera(name).files
    ]
    if not paths:
        if not recordings:
            lack = f", since no source in {site.path} has `files`" if site.path else ", or give a site file with --site"
            raise ValueError(f"name the videos or detections to track{lack}")
        sources = recordings
    else:
        sources = find_sources(paths, job.output, detections=job.detections)
        owners = {path.resolve(): one for one in recordings for path in one.pieces or [one.path] if not one.error}
        owned = {one.name: one for source in sources if (one := owners.get(source.path.resolve()))}
        sources = [source for source in sources if source.path.resolve() not in owners]
        sources = [*owned.values(), *(folder_recordings(sources, paths) if job.recording else sources)]
        if twice := [one for one in sources[len(owned) :] if one.name.casefold() in map(str.casefold, owned)]:
            raise ValueError(f"{twice[0].path} has the name of a recording in {site.path}, but is no piece of it")
    _warn_of_unused(site, [source.name for source in sources])
    return sources


def _warn_of_unused(site: Site, names: list[str]) -> None:
    """Warn where a source may have been meant by an entry that changes how it is tracked."""
    unused = [
        name
        for name in site.names
        if name not in names and not (one := site.sources[name]).files and not one.address
        if one.ground or one.ignore or one.start
    ]
    unknown = [name for name in names if not matching_keys(site.sources, name)]
    if unused and unknown:
        warnings.warn(
            f"{site.path} says nothing of {some_of(unknown)}, and no source is named {some_of(unused)}", stacklevel=2
        )
    elif site.shared_ids and not any(site.camera(name).ground for name in names):
        warnings.warn(f"no ids are shared, since {site.path} gives none of these sources a `ground`", stacklevel=2)


def _table(job: Job, source: Source, scratch: Path) -> pa.Table:
    """Read a result in any format as a table with Parquet's columns."""
    from pyarrow.parquet import ParquetFile

    path = job.targets(source)[0]
    record = provenance_of(path)
    if job.format != "parquet":
        (tracks, times, names), path = read_recorded(path, record), scratch / "table.parquet"
        if times is None and record:
            times = record.times(tracks[:, Track.FRAME])
        if times is None and record:
            times = _times(tracks[:, Track.FRAME].astype(np.int64) - record.first_frame, source, record.frame_rate)
        extras = read_extras(job.targets(source)[0], ["keypoints", "corners"]) if job.format == "jsonl" else {}
        extras |= places_of(job.camera(source).ground, tracks[:, Track.BOX])
        write_tracks(path, tracks, "parquet", times, names, extras=extras)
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
