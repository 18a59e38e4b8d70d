"""What post-processing reads besides the tracks, and what holds of the results by that evidence."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mpt_torch.offline.rows import BOX, ID, LABEL, SOURCE, commonest
from mpt_torch.tracking.changes import unread
from mpt_torch.tracking.columns import Stored
from mpt_torch.tracking.settings import Settings


@dataclass
class Evidence:
    """What the tracker was given for a video.

    Attributes:
        detections: `[R, 6 or 7]` frame, x1, y1, x2, y2, score, label; a track's `SOURCE` column points into it.
        embeddings: `[R, D]`.
        warps: `[T, 3, 3]`; row i leads into frame `first_frame + i`.
        first_frame: None for 1, or for the lowest frame of `detections` if that is less.
        intervals: `[T]` like `warps`, the time between frames in frames of the nominal rate; None where it is even.
        picture_of: gives the RGB image `[H, W, 3]` of a frame's number, or None. It is called only a few times.
        notes: post-processing adds a plain sentence for each thing that the user should know.
    """

    detections: np.ndarray
    embeddings: np.ndarray | None = None
    warps: np.ndarray | None = None
    first_frame: int | None = None
    stride: int = 1
    intervals: np.ndarray | None = None
    picture_of: Callable[[int], np.ndarray | None] | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def origin(self) -> float:
        """The video's first frame."""
        return float(self.detections[:, Stored.FRAME].min(initial=1) if self.first_frame is None else self.first_frame)

    @cached_property
    def _clock(self) -> np.ndarray | None:
        if self.intervals is None or (self.intervals[1:] == 1).all():
            return None
        return np.cumsum(np.maximum(self.intervals, 1e-3), dtype=np.float64)

    def times(self, frames: np.ndarray) -> np.ndarray:
        """When `frames`, of any shape, were taken, in frames of the nominal rate."""
        if self._clock is None:
            return frames
        positions = frames - self.origin
        known = positions.clip(0, len(self._clock) - 1)
        return self._clock[known.astype(np.int64)] + positions - known


def with_majority_labels(rows: np.ndarray, detections: np.ndarray) -> np.ndarray:
    """`rows` `[R, 9]` by track, each with the class of most of its track's `detections`; in a tie, the lowest."""
    if detections.shape[1] <= Stored.LABEL or not len(detections):
        return rows
    source = rows[:, SOURCE].astype(np.int64)
    labels = np.where(source >= 0, detections[source, Stored.LABEL], rows[:, LABEL])
    rows = rows.copy()
    rows[:, LABEL] = labels if (labels == labels[0]).all() else commonest(rows[:, ID], labels, source >= 0)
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
    detected = detections[rows[around, SOURCE].astype(np.int64), Stored.BOX]
    inside = ((detected >= 0) & (detected <= size) & (size > 0)).all(0)
    cut = np.where(inside, boxes[outside].clip(0, size), boxes[outside])
    flat = (cut[:, 2:] <= cut[:, :2]).any(1, keepdims=True)
    rows[outside, BOX] = np.where(flat, detected.mean(0), cut)
    return rows
