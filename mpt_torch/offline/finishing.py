"""What holds of the default's results online, and so must hold after post-processing too."""

import numpy as np

from mpt_torch.offline.rows import BOX, LABEL, SOURCE, new_track, run_lengths
from mpt_torch.tracking.changes import unread
from mpt_torch.tracking.settings import Settings


def with_majority_labels(rows: np.ndarray, detections: np.ndarray) -> np.ndarray:
    """`rows` `[R, 9]` by track, each with the class of most of its track's `detections`; in a tie, the lowest."""
    if detections.shape[1] < 7 or not len(detections):
        return rows
    source = rows[:, SOURCE].astype(np.int64)
    labels = np.where(source >= 0, detections[source, 6], rows[:, LABEL])
    rows = rows.copy()
    if (labels == labels[0]).all():
        rows[:, LABEL] = labels
        return rows
    track = np.append(0, new_track(rows).cumsum())
    order = np.lexsort((labels, track))
    starts, _ = run_lengths((np.diff(track[order]) != 0) | (np.diff(labels[order]) != 0))
    votes, heads = np.add.reduceat(source[order] >= 0, starts, dtype=np.int64), order[starts]
    best = np.lexsort((-votes, track[heads]))
    rows[:, LABEL] = labels[heads[best[np.unique(track[heads[best]], return_index=True)[1]]]][track]
    return rows


def inside_frame(rows: np.ndarray, detections: np.ndarray, settings: Settings) -> np.ndarray:
    """`rows` `[R, 9]` by track, with no edge outside the frame unless the detections at and around it are."""
    if not settings.frame_width or "frame_width" in unread(settings):
        return rows
    size = np.tile([settings.frame_width, settings.frame_height], 2)
    boxes = rows[:, BOX]
    outside = np.flatnonzero((((boxes < 0) | (boxes > size)) & (size > 0)).any(1))
    real = np.flatnonzero(rows[:, SOURCE] >= 0)
    if not len(outside) or not len(real) or not len(detections):
        return rows
    # A track begins and ends with a detection, so a made-up row lies between two of its own.
    around = real[np.clip([real.searchsorted(outside, "right") - 1, real.searchsorted(outside)], 0, len(real) - 1)]
    detected = detections[rows[around, SOURCE].astype(np.int64), 1:5]
    inside = ((detected >= 0) & (detected <= size) & (size > 0)).all(0)
    cut = np.where(inside, boxes[outside].clip(0, size), boxes[outside])
    flat = (cut[:, 2:] <= cut[:, :2]).any(1, keepdims=True)
    rows[outside, BOX] = np.where(flat, detected.mean(0), cut)
    return rows
