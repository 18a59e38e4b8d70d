"""Filling a video's spools from what its source has stored."""

import warnings
from collections.abc import Iterable

import numpy as np

from mpt_torch.archive.job import Needs
from mpt_torch.archive.video import Video
from mpt_torch.io.tables import mot

_CHUNK = 4096  # embeddings put in order at once


def read_stored(video: Video, needs: Needs) -> None:
    """Read all that need not be found in the frames, and check that its parts fit."""
    source, job = video.source, video.job
    if not needs.detections:
        _adopt_stride(video)
        _read_detections(video, job.networks.uses_appearance(job.config.settings) and not needs.embeddings)
    frames = video.position.last_frame - video.first_frame + 1
    if source.warps and job.networks.cmc == "auto":
        _read_series(video, "warps", mot.warp_chunks(source.warps), frames, 3, 3)
    if source.times:
        _read_series(video, "times", mot.time_chunks(source.times), frames)


def _adopt_stride(video: Video) -> None:
    """Frames that the detector skipped are not frames without people."""
    stored = video.source.stride
    if video.stride == 1:
        video.stride = stored
    elif video.stride % stored:
        raise ValueError(
            f"{video.source.path} was detected with --stride {stored}, so track it with a multiple of that"
        )


def _read_detections(video: Video, with_embeddings: bool) -> None:
    source, chosen = video.source, None
    try:
        count = _read_in_order(video) if video.job.networks.classes is None else None
    except mot.UnsortedError:
        count = None
    if count is None:
        count, chosen = _read_whole(video)
    if len(spool := video.spools["detections"]):
        first, last = spool.array()[[0, -1], 0].tolist()
        video.first_frame = video.position.next_frame = min(int(first), video.first_frame)
        video.position.last_frame = int(last)
    if with_embeddings and source.embeddings:
        embeddings = mot.read_embeddings(source.embeddings, count)
        video.embedding_dim, video.maps_embeddings = embeddings.shape[1], chosen is None
        if chosen is not None:
            in_order = video.add_spool("embeddings", embeddings.shape[1], dtype=embeddings.dtype)
            for start in range(0, len(chosen), _CHUNK):
                in_order.append(embeddings[chosen[start : start + _CHUNK]])


def _read_in_order(video: Video) -> int:
    """In memory that does not grow with the file. Gives its number of rows."""
    source, frames = video.source, 0
    assert source.detections is not None
    spool = video.add_spool("detections", 7 if source.classes else 6)
    for rows in mot.detection_chunks(source.detections, source.classes):
        if not len(spool):
            spool = video.add_spool("detections", rows.shape[1])
        spool.append(rows)
        frames += int(np.count_nonzero(np.diff(rows[:, 0]))) + 1
    video.crowd = max(len(spool) / max(frames, 1), 1)
    return len(spool)


def _read_whole(video: Video) -> tuple[int, np.ndarray]:
    """Gives the file's number of rows, and those of the classes asked for in the order of their frames."""
    source, classes = video.source, video.job.networks.classes
    assert source.detections is not None
    rows = mot.read_detections(source.detections, source.classes)
    chosen = np.argsort(rows[:, 0], kind="stable")
    if classes is not None and rows.shape[1] > 6:
        chosen = chosen[np.isin(rows[chosen, 6], classes)]
    elif classes not in (None, (0,)) and len(rows):
        warnings.warn(f"{source.detections} has no classes for --classes to choose from", stacklevel=2)
    video.add_spool("detections", rows.shape[1]).append(rows[chosen])
    video.first_frame = int(rows[:, 0].min(initial=1))
    video.crowd = max(len(chosen) / max(len(np.unique(rows[chosen, 0])), 1), 1)
    return len(rows), chosen


def _read_series(video: Video, name: str, chunks: Iterable[np.ndarray], frames: int, *shape: int) -> None:
    spool = video.add_spool(name, *shape)
    for chunk in chunks:
        spool.append(chunk)
    # Too many would be as wrong: those of a whole sequence beside the detections of its second half.
    if len(spool) < frames or len(spool) > max(video.source.length or len(spool), frames):
        expected = max(video.source.length or 0, frames)
        raise ValueError(f"{getattr(video.source, name)} has {len(spool)} {name} for {expected} frames")
