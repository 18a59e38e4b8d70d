"""From a finished video to its files, which are written out of sight and then moved into place."""

import warnings
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mpt_torch import __version__
from mpt_torch.archive.finished import SEQUENCE_FILES, recipes_of, write_record
from mpt_torch.archive.records import Provenance, Record, keep_provenance, origins_of, sampled
from mpt_torch.archive.video import Video
from mpt_torch.archive.workspace import RIDER
from mpt_torch.batch.clips import warn_if_ignored, warn_if_untrackable
from mpt_torch.engines.revisions import apply_revisions
from mpt_torch.io.sources.seqinfo import FILES
from mpt_torch.io.sources.sequence_writer import SequenceWriter
from mpt_torch.io.tables.results import TrackWriter
from mpt_torch.offline.evidence import Evidence
from mpt_torch.offline.interpolation import fill_skipped
from mpt_torch.offline.pipeline import postprocess
from mpt_torch.offline.rows import FRAME, ID, LABEL, SOURCE
from mpt_torch.system.atomic import sync_file
from mpt_torch.system.replacing import make_way
from mpt_torch.system.stages import Stopwatch, stage
from mpt_torch.tracking.columns import Track
from mpt_torch.tracking.time_steps import intervals_of

_ROWS = 1 << 15  # written at once
_FRAMES = 256
_WITHOUT_CLASS_NUMBERS = ("mot", "cvat")


def publish_tracks(video: Video, stopwatch: Stopwatch) -> int:
    """Post-process and write a tracked video, and give its number of tracks."""
    job, source = video.job, video.source
    warn_if_untrackable(video.outline(), video.reader.settings, len(video.spools["tracks"]))
    warn_if_ignored(video.name, video.position.ignored)
    if video.reader.settings.return_window and not video.reader.embedding_dim and not job.needs(source).detections:
        warnings.warn(f"{video.name}: return_window did nothing, as these detections have no embeddings", stacklevel=2)
    with stopwatch("post-processing"), stage(f"post-processing {video.name}"):
        whole = _postprocessed(video) if job.post else None
    targets, staged = job.targets(source), [video.workspace.path("result.partial")]
    with stopwatch("writing"), stage(f"writing {targets[0].name}"):
        ids: set[float] = set()
        votes: Counter[tuple[int, int]] = Counter()
        about = video.names, _frames(video), video.reader.size, _extras(video, np.zeros((0, Track.COLUMNS)))
        with TrackWriter(staged[0], job.format, *about) as writer:
            for rows in _final(video, whole):
                writer.write(rows, None if job.format == "mot" else _times(video, rows[:, FRAME]), _extras(video, rows))
                ids.update(np.unique(rows[:, ID]).tolist())
                if job.format in _WITHOUT_CLASS_NUMBERS:
                    votes.update(_votes(rows))
        sync_file(staged[0])
    if job.render:
        from mpt_torch.archive.rendering import draw  # only now, as it loads FFmpeg

        staged.append(video.workspace.path("render.mp4"))
        with stopwatch("drawing"):
            rows = np.concatenate(list(_final(video, whole)))
            draw(job, source, rows, staged[1], video.names, video.spools.array("warps"))
    with stopwatch("writing"):
        files, origins = dict(zip(targets, staged, strict=True)), origins_of(source, video.task.inputs)
        for target, path in files.items():
            if aside := make_way(target, path, origins, scratch=video.workspace.folder):
                keep_provenance(target, aside)
        _record(video, files, len(ids), _ids_by_class(votes) if job.format in _WITHOUT_CLASS_NUMBERS else None)
        for target, path in reversed(files.items()):
            path.replace(target)
    return len(ids)


def _votes(rows: np.ndarray) -> dict[tuple[int, int], int]:
    """Count the rows of each id and class."""
    votes: dict[tuple[int, int], int] = {}
    for label in np.unique(rows[:, LABEL]).tolist():
        ids, counts = np.unique(rows[rows[:, LABEL] == label, ID], return_counts=True)
        votes |= {
            (int(identity), int(label)): count for identity, count in zip(ids.tolist(), counts.tolist(), strict=True)
        }
    return votes


def _ids_by_class(votes: Counter[tuple[int, int]]) -> dict[int, list[int]]:
    """List each id under its most frequent class, the lower of two that tie. Class 0, the usual one, is left out."""
    classes = dict(sorted(votes, key=lambda pair: (votes[pair], -pair[1])))  # an id's last pair wins
    ids: dict[int, list[int]] = {}
    for identity, label in sorted(classes.items()):
        if label:
            ids.setdefault(label, []).append(identity)
    return ids


def _record(
    video: Video, files: dict[Path, Path], count: int, ids_by_class: dict[int, list[int]] | None = None
) -> None:
    """Vouch for the `files` that are about to move to the paths they are keyed by. It holds once they are there."""
    job, source, task = video.job, video.source, video.task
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
    )
    results = {target.relative_to(job.output).as_posix(): sampled(staged) for target, staged in files.items()}
    asked, resolved = recipes_of(job, task)
    record = Record(
        release=__version__,
        recipe=asked,
        resolved=resolved,
        inputs=task.inputs,
        results=results,
        count=count,
        notes=video.reader.notes,
        provenance=provenance,
        blurred=job.blur,
    )
    write_record(job, source, record)


def _frames(video: Video) -> range:
    """Give the frames from the video's first to the one after the last that may have rows, if the video has it."""
    footage, reader = video.footage, video.reader
    fills = footage.fills if footage else None
    last = reader.last_frame if fills is None else fills[-1] if fills else 0
    length = video.source.length or 0
    if video.job.format == "cvat" and video.job.end is not None and video.source.frames:
        from mpt_torch.io.video.decoding import probe  # only now, as it loads FFmpeg

        length = probe(video.source.frames, video.job.skip_damaged).length or length
    goes_on = last - reader.first_frame + 1 < length
    return range(reader.first_frame, last + 1 + goes_on, 1 if footage and footage.fills_stride else reader.stride)


def _final(video: Video, whole: np.ndarray | None) -> Iterator[np.ndarray]:
    """Yield the result's rows, some whole frames at a time: those post-processed as a `whole`, or the tracker's."""
    pieces, footage = _online(video) if whole is None else iter([whole]), video.footage
    if footage is None or footage.fills is None:
        return pieces
    return fill_skipped(pieces, footage.stride if footage.fills_stride else 1, footage.fills)


def _extras(video: Video, rows: np.ndarray) -> dict[str, np.ndarray]:
    """Look up what rides along with the detections of `rows` `[R, 9]`. A row without a detection gets NaN."""
    source, extras = rows[:, SOURCE].astype(np.int64), {}
    for name in (name for name in video.spools if name.startswith(RIDER)):
        extras[name.removeprefix(RIDER)] = extra = video.spools[name].array()[source]
        extra[source < 0] = np.nan
    return extras


def _online(video: Video) -> Iterator[np.ndarray]:
    """Yield the tracker's rows as they were last revised, some whole frames at a time."""
    spool, revisions = video.spools["tracks"], video.spools.array("revisions")
    start, after = 0, -np.inf
    while after < np.inf:
        tracks = spool.array()
        last = tracks[start + _ROWS, FRAME] if start + _ROWS < len(tracks) else np.inf
        rows = tracks[start : bisect_right(tracks[:, FRAME], last)]
        start += len(rows)
        if revisions is not None:
            rows = apply_revisions(rows, revisions[(revisions[:, FRAME] > after) & (revisions[:, FRAME] <= last)])
            rows = rows[np.lexsort((rows[:, ID], rows[:, FRAME]))]  # wherever the pieces were cut
        after = last
        yield rows


def _joined(video: Video) -> np.ndarray:
    return np.concatenate(list(_online(video))) if "revisions" in video.spools else video.spools["tracks"].array()


def _postprocessed(video: Video) -> np.ndarray:
    embeddings = video.reader.embeddings() if video.job.keeps_embeddings else None
    detections, tracks = video.spools["detections"].array(), torch.from_numpy(_joined(video))
    times, rate = video.spools.array("times"), video.reader.frame_rate
    intervals = np.append(1, intervals_of(times, rate)) if times is not None and rate else None
    evidence = Evidence(
        detections, embeddings, video.spools.array("warps"), video.reader.first_frame, video.reader.stride, intervals
    )
    return postprocess(tracks, video.job.post, video.reader.settings, evidence).numpy()


def _times(video: Video, frames: np.ndarray) -> np.ndarray | None:
    positions = frames.astype(np.int64) - video.reader.first_frame
    if (times := video.spools.array("times")) is not None:
        return times[positions]
    return positions / video.reader.frame_rate if video.reader.frame_rate else None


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
        _record(video, {target / name: folder / name for name in names}, count)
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
