"""Whole videos' detections in, tracks out."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mpt_torch.batch.clips import Clip, Plan, plan_clip, warn_if_ignored, warn_if_untrackable
from mpt_torch.batch.loop import Tracked
from mpt_torch.batch.runner import run_plans
from mpt_torch.offline.evidence import Evidence
from mpt_torch.offline.pipeline import parse_post, postprocess, warn_if_no_step_reads
from mpt_torch.system.devices import step_device
from mpt_torch.tracking.changes import with_implied
from mpt_torch.tracking.configuration import config_of
from mpt_torch.tracking.presets import numeric_changes
from mpt_torch.tracking.settings import NUMERIC, spelt_changes

Array = Tensor | np.ndarray


def track_videos(
    videos: Sequence[Array],
    preset: str = "default",
    post: str | None = None,
    compile: bool | None = None,
    *,
    config: str | Path | None = None,
    embeddings: Sequence[Array | None] | None = None,
    warps: Sequence[Array | None] | None = None,
    predictions: Sequence[Array | None] | None = None,
    stride: int = 1,
    device: torch.device | str | None = None,
    batch: int | None = None,
    **overrides: Any,
) -> list[Tensor]:
    """Track many videos in batches.

    Args:
        videos: each `[rows, 6]` frame, x1, y1, x2, y2, score, in any order. A 7th column holds integer labels.
        preset: the tracker's name, unless a `config` file is given.
        post: post-processing steps joined by commas, or `none`; by default the preset's.
        compile: by default the step is compiled where that pays, and used wherever it is cached.
        embeddings: for each video `[rows, D]` or None.
        warps: for each video `[frames, 3, 3]` or None; row i leads into frame i + 1 (i, if frames count from 0).
        predictions: for each video `[rows, 7]` displacement, tracked box and adjacent IoU for CenterTrack++, or None.
        stride: track frames 1, 1 + stride, ...
        device: where the step runs; by default where the first video is.
        batch: the most videos in one batch.
        overrides: settings. A numeric one may be a sequence with a value for each video.

    Returns:
        For each video a float64 CPU tensor `[rows, 9]` in the order of the frames: frame, id, x1, y1, x2, y2, score,
        label, and the detection's row in the input, which is -1 for an interpolated box.

    Example:
        >>> video = torch.tensor([[frame, 10 + frame, 20, 50 + frame, 120, 0.9] for frame in range(1, 11)])
        >>> results = track_videos([video, video[:5]], frame_rate=25)
        >>> [len(rows) for rows in results]
        [10, 5]
    """
    if isinstance(videos, Array) and videos.ndim != 3:
        raise TypeError("videos must be a list of [rows, 6] tensors or arrays; wrap a single video in a list")
    videos = videos if isinstance(videos, str | Path) else list(videos)
    if isinstance(videos, str | Path) or any(isinstance(video, str | Path) for video in videos):
        raise TypeError("track_videos takes detections as arrays; to track video files, use mpt_torch.track_files")
    overrides = spelt_changes(overrides)
    varied = {name: value for name, value in overrides.items() if name in NUMERIC and _is_series(value)}
    shared = {name: value for name, value in overrides.items() if name not in varied}
    settings = config_of(preset if config is None else None, config, shared).settings
    for name in varied.keys() & {"confirm_hits", "return_window"}:  # these turn a part on
        settings = with_implied(settings, {**shared, name: max(map(float, varied[name]), default=1)})
    steps = parse_post(settings.post if post is None else post)
    warn_if_no_step_reads(steps, overrides)
    for name, series in {"embeddings": embeddings, "warps": warps, "predictions": predictions, **varied}.items():
        if series is not None and len(series) != len(videos):
            raise ValueError(f"{name} must have an entry for each of the {len(videos)} videos, not {len(series)}")

    plans = []
    for index, video in enumerate(videos):
        own = {name: float(series[index]) for name, series in varied.items()}
        rows = _array(video)
        clip = Clip(
            rows.reshape(0, 6) if rows.shape == (0,) else rows,
            _entry(embeddings, index),
            _entry(warps, index),
            predictions=_entry(predictions, index),
            settings=numeric_changes(settings, own) if own else {},
            name=f"videos[{index}]",
        )
        plans.append(plan_clip(clip, settings, stride))
    if device is None:
        device = videos[0].device if videos and isinstance(videos[0], Tensor) else "cpu"
    tracked = run_plans(plans, compile=compile, device=step_device(str(device), auto=False), batch=batch)
    for plan, result in zip(plans, tracked, strict=True):
        warn_if_untrackable(plan.clip, plan.settings, len(result.rows))
    return [finish(plan, result, steps, stride) for plan, result in zip(plans, tracked, strict=True)]


def finish(plan: Plan, tracked: Tracked, post: Sequence[str], stride: int) -> Tensor:
    """Report what was ignored in a whole video, and post-process its tracks: `[rows, 9]`."""
    clip = plan.clip
    warn_if_ignored(clip.name, tracked.ignored)
    evidence = Evidence(clip.rows, clip.embeddings, clip.warps, clip.first_frame, stride, clip.intervals)
    return postprocess(tracked.rows, post, plan.settings, evidence)


def _is_series(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def _entry(series: Sequence[Array | None] | None, index: int) -> np.ndarray | None:
    return None if series is None or series[index] is None else _array(series[index])


def _array(values: Any) -> np.ndarray:
    if not isinstance(values, Tensor):
        return np.asarray(values)
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy(force=True)
