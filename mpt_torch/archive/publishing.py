"""From a finished video to its files, which are written out of sight and then moved into place."""

import warnings
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mpt_torch.archive.drawing import draw
from mpt_torch.archive.provenance import Provenance, keep_provenance
from mpt_torch.archive.records import SEQUENCE_FILES, Record, write_record
from mpt_torch.archive.skipped_frames import fill_skipped
from mpt_torch.archive.stamps import origins_of, sampled
from mpt_torch.archive.video import Video
from mpt_torch.batch.clips import warn_if_ignored, warn_if_untrackable
from mpt_torch.engines.revisions import apply_revisions
from mpt_torch.io.sources.seqinfo import FILES
from mpt_torch.io.sources.sequence_writer import SequenceWriter
from mpt_torch.io.tables.results import TrackWriter
from mpt_torch.offline.evidence import Evidence
from mpt_torch.offline.pipeline import postprocess
from mpt_torch.offline.rows import FRAME, ID, LABEL
from mpt_torch.system.atomic import sync_file
from mpt_torch.system.replacing import make_way
from mpt_torch.system.stages import stage
from mpt_torch.system.stopwatch import Stopwatch
from mpt_torch.tracking.time_steps import intervals_of

_ROWS = 1 << 15  # written at once
_FRAMES = 256
_WITHOUT_CLASS_NUMBERS = ("mot", "cvat")


def publish_tracks(video: Video, stopwatch: Stopwatch) -> int:
    """Post-process and write a tracked video, and give its number of tracks."""
    job, source = video.job, video.source
    warn_if_untrackable(video.outline(), video.settings, len(video.spools["tracks"]))
    warn_if_ignored(video.name, video.position.ignored)
    if video.settings.return_window and not video.embedding_dim and not job.needs(source).detections:
        warnings.warn(f"{video.name}: return_window did nothing, as these detections have no embeddings", stacklevel=2)
    with stopwatch("post-processing"), stage(f"post-processing {video.name}"):
        whole = _postprocessed(video) if job.post else None
    targets, staged = job.targets(source), [video.workspace.path("result.partial")]
    with stopwatch("writing"), stage(f"writing {targets[0].name}"):
        ids: set[float] = set()
        votes: Counter[tuple[int, int]] = Counter()
        with TrackWriter(staged[0], job.format, video.names, _frames(video), video.size) as writer:
            for rows in _final(video, whole):
                writer.write(rows, None if job.format == "mot" else _times(video, rows[:, FRAME]))
                ids.update(np.unique(rows[:, ID]).tolist())
                if job.format in _WITHOUT_CLASS_NUMBERS:
                    votes.update(_votes(rows))
        sync_file(staged[0])
    if job.render:
        staged.append(video.workspace.path("render.mp4"))
        with stopwatch("drawing"):
            rows = np.concatenate(list(_final(video, whole)))
            draw(job, source, rows, staged[1], video.names, video.array("warps"))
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
    """The number of rows of each id and class."""
    votes: dict[tuple[int, int], int] = {}
    for label in np.unique(rows[:, LABEL]).tolist():
        ids, counts = np.unique(rows[rows[:, LABEL] == label, ID], return_counts=True)
        votes |= {(int(own), int(label)): count for own, count in zip(ids.tolist(), counts.tolist(), strict=True)}
    return votes


def _ids_by_class(votes: Counter[tuple[int, int]]) -> dict[int, list[int]]:
    """Each id under its most frequent class, the lower of two that tie. Class 0, the usual one, is left out."""
    classes = dict(sorted(votes, key=lambda pair: (votes[pair], -pair[1])))  # an id's last pair wins
    ids: dict[int, list[int]] = {}
    for own, label in sorted(classes.items()):
        if label:
            ids.setdefault(label, []).append(own)
    return ids


def _record(
    video: Video, files: dict[Path, Path], count: int, ids_by_class: dict[int, list[int]] | None = None
) -> None:
    """Vouch for the `files` that are about to move to the paths they are keyed by. It holds once they are there."""
    job, source, task = video.job, video.source, video.task
    provenance = Provenance.of(
        source,
        job.output,
        frame_rate=None if video.rate_assumed else video.frame_rate,
        size=video.size,
        first_frame=video.first_frame,
        last_frame=video.position.last_frame,
        stride=video.stride,
        class_names=video.names,
        ids_by_class=ids_by_class,
        skip_damaged=job.skip_damaged,
        start=job.start,
        end=job.end,
    )
    results = {target.relative_to(job.output).as_posix(): sampled(staged) for target, staged in files.items()}
    record = Record(
        recipe=task.recipe, inputs=task.inputs, results=results, count=count, notes=video.notes, provenance=provenance
    )
    write_record(job, source, record)


def _frames(video: Video) -> range:
    """From the video's first frame to the one after the last that may have rows, if the video has it."""
    last = video.position.last_frame if video.fills is None else video.fills[-1] if video.fills else 0
    length = video.source.length or 0
    if video.job.format == "cvat" and video.job.end is not None and video.source.frames:
        from mpt_torch.io.video.decoding import probe  # only now, as it loads FFmpeg

        length = probe(video.source.frames, video.job.skip_damaged).length or length
    goes_on = last - video.first_frame + 1 < length
    return range(video.first_frame, last + 1 + goes_on, 1 if video.fills_stride else video.stride)


def _final(video: Video, whole: np.ndarray | None) -> Iterator[np.ndarray]:
    """The result's rows, some whole frames at a time: those that were post-processed as a `whole`, or the tracker's."""
    return fill_skipped(_online(video) if whole is None else [whole], video)


def _online(video: Video) -> Iterator[np.ndarray]:
    """The tracker's rows as they were last revised, some whole frames at a time."""
    spool, revisions = video.spools["tracks"], video.array("revisions")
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
    embeddings = video.array("embeddings") if video.job.keeps_embeddings else None
    detections, tracks = video.spools["detections"].array(), torch.from_numpy(_joined(video))
    times, rate = video.array("times"), video.frame_rate
    intervals = np.append(1, intervals_of(times, rate)) if times is not None and rate else None
    evidence = Evidence(detections, embeddings, video.array("warps"), video.first_frame, video.stride, intervals)
    return postprocess(tracks, video.job.post, video.settings, evidence).numpy()


def _times(video: Video, frames: np.ndarray) -> np.ndarray | None:
    positions = frames.astype(np.int64) - video.first_frame
    if (times := video.array("times")) is not None:
        return times[positions]
    return positions / video.frame_rate if video.frame_rate else None


def publish_sequence(video: Video, stopwatch: Stopwatch) -> int:
    """Write what was seen in a video as a sequence folder, and give its number of detections."""
    if video.first_frame != 1:
        raise ValueError(f"{video.source.detections} counts frames from {video.first_frame}; a sequence counts from 1")
    with stopwatch("writing"), stage(f"writing {video.name}") as progress:
        folder, (target,) = video.workspace.path("result.partial"), video.job.targets(video.source)
        homographies = any((warps[:, 2] != (0, 0, 1)).any() for warps in _parts(video, "warps"))
        stride, count = video.stride, 0
        # Stored warps may lead into frames that the stride skips, so every frame is given.
        about: dict[str, Any] = {"class_names": video.names, "video": video.source.frames, "target": target}
        with SequenceWriter(folder, video.name, video.frame_rate, stride, homographies, **about) as writer:
            for first in range(1, video.position.last_frame + 1, _FRAMES):
                frames = np.arange(first, min(first + _FRAMES, video.position.last_frame + 1))
                rows = video.rows_of(first, int(frames[-1]))
                span = slice(first - 1, int(frames[-1]))
                indices = {"detections": rows, "embeddings": rows, "warps": span, "times": span}
                parts = [None if (own := video.array(name)) is None else own[at] for name, at in indices.items()]
                writer.write(frames, *parts)  # type: ignore[arg-type]
                count = rows.stop
                progress(first, video.position.last_frame)
            writer.finish(video.size[::-1] if video.size else None, video.source.length)
        names = [name for name in SEQUENCE_FILES if (folder / name).exists()]
        make_way(target, folder, origins_of(video.source, video.task.inputs), SEQUENCE_FILES, video.workspace.folder)
        _record(video, {target / name: folder / name for name in names}, count)
        _move_sequence(folder, target, names)
    return count


def _parts(video: Video, name: str) -> Iterator[np.ndarray]:
    spool = video.spools.get(name, ())
    return (video.spools[name].array()[start : start + _ROWS] for start in range(0, len(spool), _ROWS))


def _move_sequence(folder: Path, target: Path, names: list[str]) -> None:
    """A folder that is there may hold its user's files too, so only ours are replaced.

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
