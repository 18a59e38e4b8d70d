"""A video's detections as a runner takes them, and their layout in steps."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mpt_torch.tracking.columns import Stored
from mpt_torch.tracking.detections import SCORE_SLACK
from mpt_torch.tracking.settings import REFERENCE_RATE, Settings, is_auto, thresholds
from mpt_torch.tracking.state import State

MAX_DETECTIONS = 10_000  # in one frame; the matching needs memory in proportion to the square


@dataclass
class Clip:
    """A video, or a piece of one.

    Attributes:
        rows: `[R, 6]` frame, x1, y1, x2, y2, score in any order; a 7th column holds integer labels.
        embeddings: `[R, D]`, all zero where a detection has none.
        warps: `[T, 3, 3]`; row i leads from the frame before into frame `first_frame + i`.
        intervals: `[T]` likewise, the time between those frames, in frames of the nominal rate.
        first_frame: the first frame to track; by default 1, or the lowest in `rows` if that is less.
        last_frame: by default the highest in `rows`. Give it where a later piece goes on from this one.
        settings: numeric settings that differ from the batch's.
        state: one stream's state after the piece before.
        name: for messages.
        predictions: `[R, 7]` displacement (2), tracked box (4) and adjacent IoU, as in `Detections`; NaN for none.
        looks: `[L]` the rising frames that were looked at, if not all were. Only they get a step, and their rows of
            `warps` and `intervals` lead from the look before.
    """

    rows: np.ndarray
    embeddings: np.ndarray | None = None
    warps: np.ndarray | None = None
    intervals: np.ndarray | None = None
    first_frame: int | None = None
    last_frame: int | None = None
    settings: Mapping[str, float] = field(default_factory=dict)
    state: State | None = None
    name: str = "video"
    predictions: np.ndarray | None = None
    looks: np.ndarray | None = None


@dataclass
class Plan:
    """A clip as S steps over K of its rows."""

    clip: Clip
    settings: Settings  # with the clip's own
    source_rows: np.ndarray  # [K] into `clip.rows`, in step order
    counts: np.ndarray  # [S] rows in each step
    dt: np.ndarray  # [S]
    warps: np.ndarray | None  # [S, 3, 3]
    frames: np.ndarray  # [S]
    stride: int

    @property
    def steps(self) -> int:
        """S."""
        return len(self.counts)

    @cached_property
    def starts(self) -> np.ndarray:
        """`[S]` where each step begins in `source_rows`."""
        return self.counts.cumsum() - self.counts

    @cached_property
    def crowd(self) -> int:
        """The most detections in a step."""
        return int(self.counts.max(initial=0))


def check_clip(clip: Clip) -> None:
    """Raise a ValueError that names the clip if its parts do not fit together."""
    rows = clip.rows
    if rows.ndim != 2 or rows.shape[1] not in (6, 7) or rows.dtype.kind not in "fiu":
        raise ValueError(
            f"{clip.name} must be numbers of shape [rows, 6] (frame, x1, y1, x2, y2, score) or [rows, 7] (and label), "
            f"not {rows.dtype} {list(rows.shape)}"
        )
    if clip.embeddings is not None and (clip.embeddings.ndim != 2 or len(clip.embeddings) != len(rows)):
        raise ValueError(
            f"{clip.name}: embeddings must have shape [{len(rows)}, D], a row for each detection, "
            f"not {list(clip.embeddings.shape)}"
        )
    if clip.predictions is not None and clip.predictions.shape != (len(rows), 7):
        raise ValueError(
            f"{clip.name}: predictions must have shape [{len(rows)}, 7], a displacement, tracked box and adjacent IoU "
            f"for each detection, not {list(clip.predictions.shape)}"
        )
    if clip.warps is not None and clip.warps.shape[1:] != (3, 3):
        raise ValueError(f"{clip.name}: warps must have shape [frames, 3, 3], not {list(clip.warps.shape)}")
    if rows.shape[1] > Stored.LABEL:
        _whole(clip, Stored.LABEL, "label")


def warn_if_untrackable(clip: Clip, settings: Settings, tracks: int = 1) -> None:
    """Say why a whole video gave no `tracks`, or other tracks than its user expects."""
    if len(clip.rows) == 0:
        return
    best = np.fmax.reduce(settings.rescaled(clip.rows[:, Stored.SCORE]))
    least = [settings.birth_score, np.nextafter(np.float32(settings.high_score), np.float32(2))]
    if best < np.float32(max([0, *(threshold for threshold in least if not is_auto(threshold))])):
        warnings.warn(
            f"{clip.name}: no track can start, because the best score is {best:.3g}. "
            f"Lower {thresholds(settings)}, or set score_scale.",
            stacklevel=3,
        )
    elif not tracks and is_auto(settings.birth_score):
        warnings.warn(
            f"{clip.name}: no track started, because no detection was confident or lasting enough; the best score is "
            f"{best:.3g}. If such boxes are real, set birth_score and min_score under it, or set score_scale.",
            stacklevel=3,
        )
    if np.abs(clip.rows[0, Stored.BOX]).max() <= 2 and np.abs(clip.rows[:, Stored.BOX]).max() <= 2:
        warnings.warn(
            f"{clip.name}: the boxes look normalised to 0..1. Distances and warps assume square pixels, so scale "
            "them by the image's width and height for the best result."
            + (f" output_filter hides every box under min_area ({settings.min_area:g})." * settings.output_filter),
            stacklevel=3,
        )


def warn_if_ignored(name: str, count: int) -> None:
    """Say how many of a whole video's detections were malformed."""
    if count:
        warnings.warn(
            f"{name}: ignored {count} detections with NaN, inf, or a width or height of 0 or less", stacklevel=4
        )


def plan_clip(clip: Clip, settings: Settings, stride: int = 1) -> Plan:
    """Check a clip and lay it out. Time and memory follow its rows, not its frame numbers."""
    check_clip(clip)
    if not isinstance(stride, int) or stride < 1:
        raise ValueError(f"stride must be a positive integer, not {stride!r}")
    settings = settings.changed(clip.settings) if clip.settings else settings
    frames = _whole(clip, Stored.FRAME, "frame")
    first = int(frames.min(initial=1)) if clip.first_frame is None else clip.first_frame
    last = int(frames.max(initial=first - 1)) if clip.last_frame is None else clip.last_frame
    if len(frames) and (frames.min() < first or frames.max() > last):
        raise ValueError(f"{clip.name} has detections outside its frames, {first} to {last}")

    wanted = ~_faint(clip, settings)
    if stride > 1:
        wanted &= (frames - first) % stride == 0
    source_rows = np.flatnonzero(wanted)
    ticks = frames[source_rows] - first
    if (ticks[1:] < ticks[:-1]).any():
        order = np.argsort(ticks, kind="stable")
        source_rows, ticks = source_rows[order], ticks[order]
    patience = _patience(clip, settings, stride, first)
    if clip.looks is None:
        step_ticks, counts = _steps(ticks // stride if stride > 1 else ticks, (last - first) // stride + 1, patience)
        positions = step_ticks * stride
    else:
        step_ticks, counts = _steps((clip.looks - first).searchsorted(ticks), len(clip.looks), patience)
        positions = clip.looks[step_ticks] - first
    if counts.max(initial=0) > MAX_DETECTIONS:
        frame = first + positions[counts.argmax()]
        raise ValueError(f"{clip.name}: frame {frame} has {counts.max()} detections; the limit is {MAX_DETECTIONS}")
    dt, warps = _intervals(clip, positions, stride), _warps(clip, positions, stride)
    return Plan(clip, settings, source_rows, counts, dt, warps, first + positions, stride)


def _whole(clip: Clip, column: int, what: str) -> np.ndarray:
    numbers = np.ascontiguousarray(clip.rows[:, column])
    with np.errstate(invalid="ignore"):
        whole = numbers.astype(np.int64)
    if (wrong := whole != numbers).any():
        raise ValueError(f"{clip.name}: the {what} of row {wrong.argmax()} is {numbers[wrong][0]}, not a whole number")
    return whole


def _faint(clip: Clip, settings: Settings) -> np.ndarray:
    """`[R]` rows that the step would drop for their score. Malformed ones go on, for the step to count."""
    scores = settings.rescaled(clip.rows[:, Stored.SCORE])
    finite = np.isfinite(scores)
    sound = scores if finite.all() else scores[finite]
    if sound.min(initial=0) < -SCORE_SLACK or sound.max(initial=1) > 1 + SCORE_SLACK:
        raise ValueError(
            f"{clip.name}: scores run from {sound.min():g} to {sound.max():g}, but must lie in 0..1. Map them there "
            "with the settings score_scale and score_offset; score_scale=0.01 suits per cent."
        )
    return finite & (scores < np.float32(settings.min_score)) & (settings.min_score > 0)


def _patience(clip: Clip, settings: Settings, stride: int, first: int) -> int:
    """A number of empty steps that no track outlives, nor the stream's period of grace."""
    elapsed = 1.0
    if settings.clock != "steps":
        elapsed = stride
        if clip.intervals is not None:
            intervals = clip.intervals if clip.looks is None else clip.intervals[clip.looks - first]
            elapsed = max(float(intervals.min(initial=1)), 1e-3)
    if settings.clock == "seconds":
        elapsed *= REFERENCE_RATE / settings.frame_rate
    window = settings.return_window * (REFERENCE_RATE if settings.clock == "seconds" else settings.frame_rate)
    return math.ceil(max(max(settings.max_age, window) / elapsed, settings.grace_steps)) + 2


def _steps(ticks: np.ndarray, length: int, patience: int) -> tuple[np.ndarray, np.ndarray]:
    """The tick and row count `[S]` of each step, for sorted `ticks` `[K]` under `length`; long gaps are cut short."""
    starts = np.flatnonzero(np.concatenate([[True], ticks[1:] != ticks[:-1]]))[: len(ticks)]
    seen = np.concatenate([[-1], ticks[starts], [length]])  # between two marks that are not steps
    spans = np.minimum(np.diff(seen), patience + 1)
    heads = np.cumsum(spans) - spans
    step_ticks = np.repeat(seen[:-1] - heads, spans) + np.arange(spans.sum())
    counts = np.zeros(len(step_ticks), np.int64)
    counts[heads[1:]] = np.diff(starts, append=len(ticks))
    return step_ticks[1:], counts[1:]


def _check_length(clip: Clip, what: str, length: int, positions: np.ndarray) -> None:
    if len(positions) and length <= positions[-1]:
        raise ValueError(f"{clip.name} has {length} {what} for {positions[-1] + 1} frames")


def _intervals(clip: Clip, positions: np.ndarray, stride: int) -> np.ndarray:
    if clip.intervals is None:
        return np.full(len(positions), stride, np.float32)
    _check_length(clip, "intervals", len(clip.intervals), positions)
    elapsed = np.concatenate([[0], np.cumsum(clip.intervals, dtype=np.float64)])
    return (elapsed[positions + 1] - elapsed[np.maximum(positions + 1 - stride, 0)]).astype(np.float32)


def _warps(clip: Clip, positions: np.ndarray, stride: int) -> np.ndarray | None:
    if clip.warps is None:
        return None
    _check_length(clip, "warps", len(clip.warps), positions)
    composed = clip.warps[positions].astype(np.float64)
    for back in range(1, stride):
        inside = positions >= back
        composed[inside] = composed[inside] @ clip.warps[positions[inside] - back]
    return composed.astype(np.float32)
