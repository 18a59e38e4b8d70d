"""Labelled videos as the tracker leaves them, for `link` to learn from and to be scored on."""

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpt_torch.batch.clips import Clip, plan_clip
from mpt_torch.batch.runner import run_plans
from mpt_torch.evaluation.hota import Truth
from mpt_torch.evaluation.trials import Labelled
from mpt_torch.offline.evidence import Evidence
from mpt_torch.offline.rows import by_track
from mpt_torch.tracking.columns import Stored
from mpt_torch.tracking.settings import Settings
from mpt_torch.training.link.simulation import simulate

_USUAL_SIZE = 10_000  # true boxes
_LOWER_RATES = (10, 4)  # frames a second, at which real detections are tracked as well


@dataclass
class Video:
    """The tracker's `rows` by track, with all that `link` reads, and the truth."""

    name: str
    rows: np.ndarray
    settings: Settings
    evidence: Evidence
    truth: Truth


def tracked(sequences: Sequence[Labelled], settings: Settings, strides: Sequence[int] = ()) -> list[Video]:
    """Track each sequence at its stride, by default its detections' own. Those without a track are left out."""
    strides = strides or [_stride_of(own.clip) for own in sequences]
    plans = [plan_clip(own.clip, settings, stride) for own, stride in zip(sequences, strides, strict=True)]
    widths = [0 if plan.clip.embeddings is None else plan.clip.embeddings.shape[1] for plan in plans]
    videos = []
    for width in sorted(set(widths)):
        chosen = [index for index, own in enumerate(widths) if own == width]
        for index, result in zip(chosen, run_plans([plans[index] for index in chosen], compile=False), strict=True):
            clip, plan = plans[index].clip, plans[index]
            evidence = Evidence(clip.rows, clip.embeddings, clip.warps, clip.first_frame, plan.stride, clip.intervals)
            if len(result.rows):
                rows = by_track(result.rows.numpy())
                videos.append(Video(clip.name, rows, plan.settings, evidence, sequences[index].truth))
    return videos


def _stride_of(clip: Clip) -> int:
    """The stride at which the clip was detected."""
    frames = np.unique(clip.rows[:, Stored.FRAME]).astype(np.int64)
    return int(np.gcd.reduce(frames - frames.min(initial=1))) if len(frames) > 2 else 1


def at_lower_rates(sequences: Sequence[Labelled], settings: Settings) -> list[Video]:
    """The sequences as a stride would show them. Without the camera's motion at one rate, as many users have none."""
    varied, strides = [], []
    for own in sequences:
        least = _stride_of(own.clip)
        rate = own.clip.settings.get("frame_rate", settings.frame_rate) / least
        for number, stride in enumerate(sorted({round(rate / lower) for lower in _LOWER_RATES} - {0, 1})):
            varied.append(own if number else replace(own, clip=replace(own.clip, warps=None)))
            strides.append(stride * least)
    return tracked(varied, settings, strides)


def simulated(sequences: Sequence[Labelled], settings: Settings, copies: int, seed: int) -> list[Video]:
    """So many excerpts of a truth of usual size, and more of a large one, each seen by another simulated detector."""
    made = []
    for own in sequences:
        truth, random = own.truth.counted(), np.random.default_rng([seed, zlib.crc32(own.clip.name.encode())])
        truth = truth[(truth[:, 4:6] > truth[:, 2:4]).all(1)]
        for _ in range(math.ceil(copies * min((len(truth) / _USUAL_SIZE) ** 0.5, 8))):
            scene = simulate(truth, own.clip.settings.get("frame_rate", settings.frame_rate), random)
            changes = {"frame_rate": scene.frame_rate}
            clip = Clip(scene.detections, scene.embeddings, settings=changes, name=own.clip.name)
            made.append(Labelled(clip, Truth(own.clip.name, scene.truth, "MOT15"), own.scene))
    return tracked(made, settings)
