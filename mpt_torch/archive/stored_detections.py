"""Filling a video's spools from what its source has stored."""

import math
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

from mpt_torch.archive.job import Needs
from mpt_torch.archive.video import Video
from mpt_torch.io.sources.stored import StoredDetections
from mpt_torch.io.tables import mot
from mpt_torch.io.tables.coco import CATEGORY_IDS
from mpt_torch.vision.classes import ALL, COCO_CLASSES, plain_name, resolve_classes

_CHUNK = 4096  # embeddings put in order at once
_TIME_TOLERANCE = 1e-6  # seconds; a frame that is this near to --start or --end is at that time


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
    video.size = source.size
    if not job.decodes(source) and frames > 0:
        _keep_to_piece(video)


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
    source, chosen, count = video.source, None, None
    stored = StoredDetections(source, dict(video.job.networks.class_names or ()))
    if stored.is_table and video.job.networks.classes is None:
        with suppress(mot.UnsortedError):
            count = _read_in_order(video, stored)
    if count is None:
        count, chosen = _read_whole(video, stored)
    video.class_names.update(stored.class_names)
    video.notes += stored.notes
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


def _read_in_order(video: Video, stored: StoredDetections) -> int:
    """In memory that does not grow with the file. Gives its number of rows."""
    spool, frames = video.add_spool("detections", 7 if video.source.classes else 6), 0
    for rows in stored.chunks():
        if not len(spool):
            spool = video.add_spool("detections", rows.shape[1])
        spool.append(rows)
        frames += int(np.count_nonzero(np.diff(rows[:, 0]))) + 1
    video.crowd = max(len(spool) / max(frames, 1), 1)
    return len(spool)


def _read_whole(video: Video, stored: StoredDetections) -> tuple[int, np.ndarray]:
    """Gives the file's number of rows, and those of the classes asked for in the order of their frames."""
    rows, wanted = stored.whole(), video.job.networks.classes
    chosen = np.argsort(rows[:, 0], kind="stable")
    if wanted is not None and ALL not in wanted and len(rows):
        if rows.shape[1] > 6:
            chosen = chosen[np.isin(rows[chosen, 6], _class_numbers(wanted, stored, rows[:, 6]))]
        elif resolve_classes(wanted, stored.class_names) != (0,):
            warnings.warn(f"{stored.path} has no classes for --classes to choose from", stacklevel=2)
    video.add_spool("detections", rows.shape[1]).append(rows[chosen])
    video.first_frame = video.position.next_frame = stored.first_frame
    video.crowd = max(len(chosen) / max(len(np.unique(rows[chosen, 0])), 1), 1)
    return len(rows), chosen


def _class_numbers(wanted: Sequence[int | str], stored: StoredDetections, classes: np.ndarray) -> tuple[int, ...]:
    """The file's own names decide. Without any, its `classes` `[rows]` are taken to be COCO's."""
    names, words = stored.class_names, [word for word in wanted if isinstance(word, str)]
    if not names and words and stored.is_coco and np.isin(classes, CATEGORY_IDS).all():
        names = dict(zip(CATEGORY_IDS, COCO_CLASSES, strict=True))
        stored.notes.append("its category ids were taken to be COCO's, in which person is 1; else give --class-names")
    elif stored.names_in_rows:
        # A table names only the classes that it holds. A road without trucks is no mistake, but a misspelt name is.
        held = set(map(plain_name, names.values()))
        absent = [word for word in words if plain_name(word) in set(COCO_CLASSES) - held]
        wanted = [word for word in wanted if word not in absent]
        if absent:
            stored.notes.append(f"it has no {' or '.join(absent)}; its classes are {', '.join([*names.values()][:12])}")
    try:
        return resolve_classes(wanted, names) or ()
    except ValueError as error:
        raise ValueError(f"{stored.path}: {error}") from None


def _keep_to_piece(video: Video) -> None:
    """Track only the frames from `--start` to `--end`. They keep their numbers."""
    job, position, times = video.job, video.position, video.array("times")
    rate = video.source.frame_rate
    rate = job.config.changes_for(video.name, rate).get("frame_rate", job.config.settings.frame_rate)

    def frames_before(seconds: float) -> int:
        seconds -= _TIME_TOLERANCE
        return math.ceil(seconds * rate) if times is None else int(np.searchsorted(times, times[0] + seconds))

    if job.start:
        position.next_frame += math.ceil(frames_before(job.start) / video.stride) * video.stride
        if position.next_frame > position.last_frame:
            video.notes.append(f"it has no detections after --start {job.start:g}")
    if job.end is not None:
        position.last_frame = min(position.last_frame, video.first_frame + frames_before(job.end) - 1)


def _read_series(video: Video, name: str, chunks: Iterable[np.ndarray], frames: int, *shape: int) -> None:
    spool = video.add_spool(name, *shape)
    for chunk in chunks:
        spool.append(chunk)
    # Too many would be as wrong: those of a whole sequence beside the detections of its second half.
    if len(spool) < frames or len(spool) > max(video.source.length or len(spool), frames):
        expected = max(video.source.length or 0, frames)
        raise ValueError(f"{getattr(video.source, name)} has {len(spool)} {name} for {expected} frames")
