"""From a finished video to its files, which are written out of sight and then moved into place."""

import json
import warnings
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from mpt_torch import __version__
from mpt_torch.archive.checkpoints import save_checkpoint
from mpt_torch.archive.finished import SEQUENCE_FILES, own_tracks_path, recipes_of, write_record
from mpt_torch.archive.looks import Looked
from mpt_torch.archive.postprocessing import context_start, final_rows, postprocessed, settle
from mpt_torch.archive.records import Provenance, Record, keep_provenance, origins_of, sampled
from mpt_torch.archive.result_files import Layout, Rows, write_result
from mpt_torch.archive.video import Video
from mpt_torch.archive.workspace import RIDER
from mpt_torch.batch.clips import warn_if_ignored, warn_if_untrackable
from mpt_torch.io.sources.seqinfo import FILES
from mpt_torch.io.sources.sequence_writer import SequenceWriter
from mpt_torch.offline.rows import FRAME, SOURCE
from mpt_torch.options import NetworkOptions, declared
from mpt_torch.system.atomic import sync_file
from mpt_torch.system.replacing import make_way
from mpt_torch.system.stages import Stopwatch, stage
from mpt_torch.tracking.columns import Track
from mpt_torch.vision.external.code import Code
from mpt_torch.vision.extras import Carrier

_ROWS = 1 << 15  # written at once
_FRAMES = 256


def publish_tracks(video: Video, stopwatch: Stopwatch) -> int:
    """Post-process a tracked video, write it, and give its number of tracks."""
    job, source = video.job, video.source
    warn_if_untrackable(video.outline(), video.reader.settings, len(video.spools["tracks"]))
    warn_if_ignored(video.name, video.position.ignored)
    if video.reader.settings.return_window and not video.reader.embedding_dim and not job.needs(source).detections:
        warnings.warn(f"{video.name}: return_window did nothing, as these detections have no embeddings", stacklevel=2)
    whole = None
    with stopwatch("post-processing"), stage(f"post-processing {video.name}") as progress:
        if job.post and video.may_grow:
            settle(video, progress)
        elif job.post:
            whole = postprocessed(video)
    targets, staged = job.targets(source), [video.workspace.path("result.partial")]
    with stopwatch("writing"), stage(f"writing {targets[0].name}"):
        if video.may_grow:
            _keep_for_later(video)
        layout = Layout(job.format, video.names, _frames(video), video.reader.size, video.camera.ground)
        count, ids_by_class = write_result(staged[0], layout, _rows(video, whole))
        sync_file(staged[0])
    if job.render:
        from mpt_torch.archive.rendering import draw  # only now, as it loads FFmpeg

        staged.append(video.workspace.path("render.mp4"))
        with stopwatch("drawing"):
            parts = list(_rows(video, whole))
            rows = np.concatenate([part.tracks for part in parts])
            extras = {name: np.concatenate([part.extras[name] for part in parts]) for name in parts[0].extras}
            seen = video.spools.array("detections") if job.blur and video.reader.needs.detections else None
            is_sparse = "looks" in video.spools or video.reader.stride > 1
            draw(job, source, rows, staged[1], video.names, video.spools.array("warps"), seen, extras, is_sparse)
    with stopwatch("writing"):
        files, origins = dict(zip(targets, staged, strict=True)), origins_of(source, video.task.inputs)
        for target, path in files.items():
            if aside := make_way(target, path, origins, scratch=video.workspace.folder):
                keep_provenance(target, aside)
        record = _record(video, files, count, ids_by_class)
        if job.shares_ids(source):
            _keep_for_joining(video, record, layout, whole)
        write_record(job, source, record)
        for target, path in reversed(files.items()):
            path.replace(target)
    return count


def _keep_for_later(video: Video) -> None:
    """Leave a recording's checkpoint for its next piece, without the embeddings that no later window will read."""
    save_checkpoint(video)
    if "embeddings" in video.spools.made and not video.reader.first_embedded and not video.job.shares_ids(video.source):
        first = context_start(video, video.reader.last_frame)
        video.spools["embeddings"].blank(video.reader.rows_of(first, first).start)


def _keep_for_joining(video: Video, record: Record, layout: Layout, whole: np.ndarray | None) -> None:
    from mpt_torch.archive.sharing import About, keep_own_tracks

    assert layout.ground is not None
    job, frames = video.job, layout.frames
    target = job.targets(video.source)[0]
    about = About(
        name=video.name,
        result=target.name,
        origins=list(origins_of(video.source, video.task.inputs)),
        frames=(frames.start, frames.stop, frames.step),
        homography=layout.ground.homography.tolist(),
    )
    embeddings = video.reader.embeddings if job.keeps_embeddings else lambda: None
    keep_own_tracks(own_tracks_path(target, video.name, record), about, _rows(video, whole), embeddings)


def _detector_options(video: Video) -> dict[str, Any] | None:
    """Give the options that found the detections, as `networks_of` takes them, unless a function was passed."""
    networks = video.job.networks
    if not video.reader.needs.detections or isinstance(networks.detector, Code):
        return None
    options = {name: getattr(networks, name) for name in declared(NetworkOptions) if not name.startswith("reid")}
    options["class_names"] = networks.class_names and dict(networks.class_names)
    return json.loads(json.dumps({name: value for name, value in options.items() if value is not None}, default=str))


def _record(
    video: Video, files: dict[Path, Path], count: int, ids_by_class: dict[int, list[int]] | None = None
) -> Record:
    """Vouch for the `files` that are about to move to the paths they are keyed by. It holds once they are there."""
    job, source, task = video.job, video.source, video.task
    stored = None if source.recording else source.detections
    provenance = Provenance.of(
        source,
        job.output,
        frame_rate=video.reader.frame_rate,
        size=video.reader.size,
        first_frame=video.reader.first_frame,
        last_frame=video.reader.last_frame,
        stride=video.reader.stride,
        class_names=video.names,
        ids_by_class=ids_by_class,
        skip_damaged=job.skip_damaged,
        start=job.start,
        end=job.end,
        detections=str(stored.absolute()) if stored and not video.reader.needs.detections else None,
        clock_start=source.clock_start,
        clock_origin=source.clock_origin,
        timezone=job.site_file.timezone and str(job.site_file.timezone),
        recording=source.recording,
        lost=video.position.lost if source.recording else [],
        networks=_detector_options(video),
    )
    results = {target.relative_to(job.output).as_posix(): sampled(staged) for target, staged in files.items()}
    asked, resolved = recipes_of(job, task)
    return Record(
        release=__version__,
        recipe=asked,
        resolved=resolved,
        inputs=task.inputs,
        results=results,
        count=count,
        notes=video.notes,
        source_notes=len(set(source.notes)),
        provenance=provenance,
        blurred=job.blur,
    )


def _frames(video: Video) -> range:
    """Give the frames from the video's first to the one after the last that may have rows, if the video has it."""
    footage, reader = video.footage, video.reader
    fills = footage.fills if footage else None
    last = reader.last_frame if fills is None else fills[-1] if fills else 0
    length = video.source.length or 0
    if video.job.format == "cvat" and video.job.end is not None and video.source.footage:
        from mpt_torch.io.video.decoding import probe  # only now, as it loads FFmpeg

        length = probe(video.source.footage, video.job.skip_damaged).length or length
    goes_on = last - reader.first_frame + 1 < length
    return range(reader.first_frame, last + 1 + goes_on, 1 if footage and footage.fills_stride else reader.stride)


def _rows(video: Video, whole: np.ndarray | None) -> Iterator[Rows]:
    """Yield the result's rows with their times and extras, beginning with none."""
    looks = video.spools.array("looks")
    carrier = Carrier(np.zeros(0) if looks is None else np.array(looks[:, Looked.FRAME]))
    for tracks in chain([np.zeros((0, Track.COLUMNS))], final_rows(video, whole)):
        times, extras = video.times(tracks[:, FRAME]), carrier.fill(tracks, _extras(video, tracks))
        yield Rows(tracks, None if times is None else times + (video.source.clock_start or 0), extras)


def _extras(video: Video, rows: np.ndarray) -> dict[str, np.ndarray]:
    """Look up what rides along with the detections of `rows` `[R, 9]`. A row without a detection gets NaN."""
    source, extras = rows[:, SOURCE].astype(np.int64), {}
    for name in (name for name in video.spools if name.startswith(RIDER)):
        extras[name.removeprefix(RIDER)] = extra = video.spools[name].array()[source]
        extra[source < 0] = np.nan
    return extras


def publish_sequence(video: Video, stopwatch: Stopwatch) -> int:
    """Write what was seen in a video as a sequence folder, and give its number of detections."""
    if video.reader.first_frame != 1:
        raise ValueError(
            f"{video.source.detections} counts frames from {video.reader.first_frame}; a sequence counts from 1"
        )
    with stopwatch("writing"), stage(f"writing {video.name}") as progress:
        folder, (target,) = video.workspace.path("result.partial"), video.job.targets(video.source)
        homographies = any((warps[:, 2] != (0, 0, 1)).any() for warps in _parts(video, "warps"))
        stride, count = video.reader.stride, 0
        # Stored warps may lead into frames that the stride skips, so every frame is given.
        about: dict[str, Any] = {"class_names": video.names, "video": video.source.frames, "target": target}
        with SequenceWriter(folder, video.name, video.reader.frame_rate, stride, homographies, **about) as writer:
            for first in range(1, video.reader.last_frame + 1, _FRAMES):
                frames = np.arange(first, min(first + _FRAMES, video.reader.last_frame + 1))
                rows = video.reader.rows_of(first, int(frames[-1]))
                span = slice(first - 1, int(frames[-1]))
                by_row = [video.spools.array("detections"), video.reader.embeddings()]
                parts = [None if part is None else part[rows] for part in by_row]
                parts += [None if part is None else part[span] for part in map(video.spools.array, ("warps", "times"))]
                writer.write(frames, *parts)  # type: ignore[arg-type]
                count = rows.stop
                progress(first, video.reader.last_frame)
            writer.finish(video.reader.size[::-1] if video.reader.size else None, video.source.length)
        names = [name for name in SEQUENCE_FILES if (folder / name).exists()]
        make_way(target, folder, origins_of(video.source, video.task.inputs), SEQUENCE_FILES, video.workspace.folder)
        write_record(video.job, video.source, _record(video, {target / name: folder / name for name in names}, count))
        _move_sequence(folder, target, names)
    return count


def _parts(video: Video, name: str) -> Iterator[np.ndarray]:
    spool = video.spools.get(name, ())
    return (video.spools[name].array()[start : start + _ROWS] for start in range(0, len(spool), _ROWS))


def _move_sequence(folder: Path, target: Path, names: list[str]) -> None:
    """Move a sequence into place. A folder that is there may hold its user's files too, so only ours are replaced.

    The detections go first and come last, and without them nothing takes the folder for a result.
    """
    if not target.exists():
        folder.replace(target)
        return
    for name in FILES.values():
        (target / name).unlink(missing_ok=True)
    (target / "det").mkdir(exist_ok=True)
    for name in names:
        (folder / name).replace(target / name)
