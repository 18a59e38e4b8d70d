"""Keeping the end of each sequence from training, and scoring on it before and after."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mpt_torch.evaluation.hota import hota
from mpt_torch.evaluation.trials import Labelled, Trials
from mpt_torch.tracking.columns import Stored, Track
from mpt_torch.tracking.settings import Settings

_FEWEST = 10  # frames that are worth holding out


class HeldOut(NamedTuple):
    """A figure that `score` measures of a task, on data that it is not trained on."""

    name: str
    score: Callable[[Any], float]
    higher_is_better: bool = True

    def report(self, before: float, after: float) -> None:
        """Print both scores, and warn if training made it worse."""
        print(f"held-out {self.name}: {before:.2f} before, {after:.2f} after")
        if round(after - before, 2) * (1 if self.higher_is_better else -1) < 0:
            warnings.warn(
                f"training made the held-out {self.name} worse, from {before:.2f} to {after:.2f}. Keep what you had, "
                "or try more labelled footage, fewer --steps or a lower --learning-rate",
                stacklevel=2,
            )


def last_training_frame(length: float, holdout: float) -> int:
    """Where a sequence is cut so that the share `holdout` of it comes after."""
    if not 0 <= holdout < 1:
        raise ValueError(f"--holdout must be at least 0 and under 1, not {holdout}")
    return math.floor(length * (1 - holdout) + 1e-6)


def training_end(frames: np.ndarray, holdout: float) -> float:
    """The last frame to train on, of a sequence with labels in `frames`; infinite if too few would be held out."""
    before, length = frames.min() - 1, np.ptp(frames) + 1
    last = last_training_frame(length, holdout)
    return before + last if length - last >= _FEWEST else math.inf


def split(sequences: Sequence[Labelled], holdout: float) -> tuple[list[Labelled], list[Labelled]]:
    """The parts of the sequences to train on, and the parts that are held out."""
    trained, held = [], []
    for own in sequences:
        end = training_end(own.truth.rows[:, Track.FRAME], holdout)
        trained.append(own if end == math.inf else part_of(own, -math.inf, end))
        held += [] if end == math.inf else [part_of(own, end + 1, math.inf)]
    return trained, held


def part_of(sequence: Labelled, first: float, last: float) -> Labelled:
    """The frames from `first` to `last`, under their own numbers."""
    clip, frames = sequence.clip, sequence.clip.rows[:, Stored.FRAME]
    kept = (frames >= first) & (frames <= last)
    embeddings = None if clip.embeddings is None else clip.embeddings[kept]
    clip = replace(clip, rows=clip.rows[kept], embeddings=embeddings, first_frame=int(frames.min(initial=1)))
    return replace(sequence, clip=clip, truth=sequence.truth.between(first, last))


def tracking_score(sequences: Sequence[Labelled], settings: Settings, stride: int) -> float:
    """The HOTA of a tracker, with its post-processing."""
    return float(hota(Trials(sequences, settings, stride, compile=False).count([{}])[0].sum(0)))
