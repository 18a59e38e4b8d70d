"""Labelled videos as the tracker leaves them, for `link` to learn from and to be scored on."""

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from mpt_torch.batch.clips import Clip, plan_clip
from mpt_torch.batch.runner import run_plans
from mpt_torch.evaluation.hota import Truth
from mpt_torch.evaluation.trials import Labelled
from mpt_torch.offline.evidence import Evidence
from mpt_torch.offline.rows import FRAME, by_track
from mpt_torch.ops.warps import usable_or_identity
from mpt_torch.tracking.columns import Stored
from mpt_torch.tracking.settings import Settings
from mpt_torch.training.link.scenes import RATE, invented_truth
from mpt_torch.training.link.simulation import behind_pillars, simulate

_USUAL_SIZE = 10_000  # true boxes
_OTHER_RATES = (60, 12, 6, 4, 15, 8, 3, 5)  # frames a second, as far as the real detections have them


@dataclass
class Video:
    """The tracker's `rows` by track, with all that `link` reads, and the truth."""

    name: str
    rows: np.ndarray
    settings: Settings
    evidence: Evidence
    truth: Truth


def tracked(sequences: Sequence[Labelled], settings: Settings, stride: int | None = None) -> list[Video]:
    """Track each sequence, by default at its detections' stride. Those without a track are left out."""
    plans = [plan_clip(own.clip, settings, stride or _stride_of(own.clip)) for own in sequences]
    widths = [0 if plan.clip.embeddings is None else plan.clip.embeddings.shape[1] for plan in plans]
    videos = []
    for width in sorted(set(widths)):
        chosen = [index for index, own in enumerate(widths) if own == width]
        for index, result in zip(chosen, run_plans([plans[index] for index in chosen]), strict=True):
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


def varied(sequences: Sequence[Labelled], settings: Settings, copies: int, seed: int) -> list[Video]:
    """So many `copies` of each sequence's real detections: at another rate, perhaps backwards, or behind pillars."""
    made = []
    for own in sequences:
        random, clip = _random_for(own, seed), own.clip
        least, rate = _stride_of(clip), clip.settings.get("frame_rate", settings.frame_rate)
        for copy in range(copies):
            stride = least * max(round(rate / least / _OTHER_RATES[copy % len(_OTHER_RATES)]), 1)
            frames = np.arange(clip.rows[:, Stored.FRAME].min(), clip.rows[:, Stored.FRAME].max() + 1, least)
            frames = frames[random.integers(min(stride // least, len(frames))) :: stride // least]
            frames = frames[::-1] if copy % 2 == 0 else frames
            rows = clip.rows.copy()
            rows[:, Stored.FRAME] = _places(frames, rows[:, Stored.FRAME])
            shown = rows[:, Stored.FRAME] > 0
            shown &= random.random(len(rows)) > random.uniform(-0.1, 0.15)
            if random.random() < 0.5:
                shown &= behind_pillars(rows[:, Stored.BOX], random) < 0.9
            order = np.flatnonzero(shown)[np.argsort(rows[shown, Stored.FRAME], kind="stable")]
            looks = None if clip.embeddings is None or random.random() < 0.3 else clip.embeddings[order]
            # Many users have no measure of the camera's motion.
            warps = None if clip.warps is None or random.random() < 0.4 else _warps_between(clip, frames)
            changes = {**clip.settings, "frame_rate": float(rate / stride * np.exp(random.normal(0, 0.25)))}
            truth = own.truth.rows.copy()
            truth[:, FRAME] = _places(frames, truth[:, FRAME])
            shown_clip = Clip(rows[order], looks, warps, settings=changes, name=clip.name)
            made.append(Labelled(shown_clip, own.truth.of(truth[truth[:, FRAME] > 0], 1), own.scene))
    return tracked(made, settings)


def _places(frames: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """The place from 1 of each of `numbers` among the evenly spaced `frames`, or 0."""
    places = (numbers - frames[0]) / (frames[1] - frames[0] if len(frames) > 1 else 1) + 1
    return places * ((places % 1 == 0) & (places >= 1) & (places <= len(frames)))


def _warps_between(clip: Clip, frames: np.ndarray) -> np.ndarray:
    """`[len(frames), 3, 3]` into each of the evenly spaced `frames`, from the one before it."""
    known = usable_or_identity(torch.as_tensor(clip.warps, dtype=torch.float64)).numpy()
    known = np.concatenate([known, np.eye(3)[None]])
    later = (np.maximum(frames[1:], frames[:-1]) - Evidence(clip.rows, first_frame=clip.first_frame).origin).astype(int)
    warps = np.tile(np.eye(3), (len(frames), 1, 1))
    for back in range(int(np.abs(np.diff(frames)).max(initial=0))):
        warps[1:] = warps[1:] @ known.take(later - back, 0, mode="clip")
    return np.linalg.inv(warps) if frames[0] > frames[-1] else warps


def simulated(sequences: Sequence[Labelled], settings: Settings, copies: int, seed: int) -> list[Video]:
    """So many excerpts of a truth of usual size, and more of a large one, each seen by another simulated detector."""
    made = []
    for own in sequences:
        truth, random = own.truth.counted(), _random_for(own, seed)
        truth = truth[(truth[:, 4:6] > truth[:, 2:4]).all(1)]
        rate = own.clip.settings.get("frame_rate", settings.frame_rate)
        count = math.ceil(copies * min((len(truth) / _USUAL_SIZE) ** 0.5, 8))
        made += [_detected(own.clip.name, truth, rate, random) for _ in range(count)]
    return tracked(made, settings)


def invented(count: int, settings: Settings, seed: int) -> list[Video]:
    """So many invented scenes, each seen by a simulated detector."""
    random = np.random.default_rng(seed)
    return tracked([_detected("invented", invented_truth(random), RATE, random) for _ in range(count)], settings)


def _detected(name: str, truth: np.ndarray, frame_rate: float, random: np.random.Generator) -> Labelled:
    scene = simulate(truth, frame_rate, random)
    clip = Clip(scene.detections, scene.embeddings, settings={"frame_rate": scene.frame_rate}, name=name)
    return Labelled(clip, Truth(name, scene.truth, "MOT15"), name)


def _random_for(sequence: Labelled, seed: int) -> np.random.Generator:
    return np.random.default_rng([seed, zlib.crc32(sequence.clip.name.encode())])
