"""From a finished video to its files, which are written out of sight and then moved into place."""

from bisect import bisect_right
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

from mpt_torch.archive.records import write_record
from mpt_torch.archive.video import Video
from mpt_torch.batch.clips import warn_if_ignored, warn_if_untrackable
from mpt_torch.engines.revisions import apply_revisions
from mpt_torch.io.sources.seqinfo import FILES
from mpt_torch.io.sources.sequence_writer import SequenceWriter
from mpt_torch.io.tables.results import TrackWriter
from mpt_torch.offline.evidence import Evidence
from mpt_torch.offline.pipeline import postprocess
from mpt_torch.offline.rows import FRAME, ID
from mpt_torch.system.atomic import sync_file
from mpt_torch.system.stopwatch import Stopwatch

_ROWS = 1 << 15  # written at once
_FRAMES = 256


def publish_tracks(video: Video, stopwatch: Stopwatch) -> int:
    """Post-process and write a tracked video, and give its number of tracks."""
    job = video.job
    warn_if_untrackable(video.outline(), video.settings)
    warn_if_ignored(video.name, video.position.ignored)
    with stopwatch("post-processing"):
        whole = _postprocessed(video) if job.post else None
    with stopwatch("writing"):
        staged = [video.workspace.path("result.partial")]
        ids: set[float] = set()
        with TrackWriter(staged[0], job.format) as writer:
            for rows in _online(video) if whole is None else [whole]:
                writer.write(rows, None if job.format == "mot" else _times(video, rows[:, FRAME]))
                ids.update(np.unique(rows[:, ID]).tolist())
        sync_file(staged[0])
        if job.render:
            from mpt_torch.io.rendering import render_source

            staged.append(video.workspace.path("render.mp4"))
            render_source(video.source, _joined(video) if whole is None else whole, staged[1])
        files = dict(zip(job.targets(video.source), staged, strict=True))
        write_record(job, video.task, files, len(ids))
        for target, path in reversed(files.items()):
            path.replace(target)
    return len(ids)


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
    evidence = Evidence(detections, embeddings, video.array("warps"), video.first_frame, video.stride)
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
    with stopwatch("writing"):
        folder, (target,) = video.workspace.path("result.partial"), video.job.targets(video.source)
        homographies = any((warps[:, 2] != (0, 0, 1)).any() for warps in _parts(video, "warps"))
        stride, count = video.stride, 0
        # Stored warps may lead into frames that the stride skips, so every frame is given.
        with SequenceWriter(folder, video.name, video.frame_rate, stride, homographies) as writer:
            for first in range(1, video.position.last_frame + 1, _FRAMES):
                frames = np.arange(first, min(first + _FRAMES, video.position.last_frame + 1))
                rows = video.rows_of(first, int(frames[-1]))
                span = slice(first - 1, int(frames[-1]))
                indices = {"detections": rows, "embeddings": rows, "warps": span, "times": span}
                parts = [None if (own := video.array(name)) is None else own[at] for name, at in indices.items()]
                writer.write(frames, *parts)  # type: ignore[arg-type]
                count = rows.stop
            writer.finish(video.size[::-1] if video.size else None, video.source.length)
        names = [name for name in ("seqinfo.ini", *reversed(FILES.values())) if (folder / name).exists()]
        write_record(video.job, video.task, {target / name: folder / name for name in names}, count)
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
