"""Padded clips of detections with their true ids, from sequence folders."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from mpt_torch.batch.clips import Clip, Plan, check_clip, plan_clip
from mpt_torch.evaluation.trials import Labelled, load_labelled
from mpt_torch.io.sources.discovery import Source, find_sources
from mpt_torch.io.tables.mot import read_detections, read_embeddings, read_tracks, read_warps
from mpt_torch.ops.assignment import assign
from mpt_torch.ops.boxes import all_pairs, iou
from mpt_torch.tracking.detections import Detections
from mpt_torch.tracking.presets import Config
from mpt_torch.tracking.settings import Settings
from mpt_torch.training.held_out import part_of, training_end

MIN_OVERLAP = 0.5  # of a detection with a true box, as in MOTChallenge


def labelled_sequences(paths: Sequence[str | Path]) -> list[tuple[Source, np.ndarray]]:
    """Each sequence in `paths` with its truth, `[K, 7]`: frame, id, x1, y1, x2, y2, and 0 if it is to be ignored."""
    sequences = []
    for source in find_sources([Path(path) for path in paths]):
        if not (file := source.path / "gt/gt.txt").is_file():
            raise FileNotFoundError(f"training needs sequence folders with ground truth, and there is no {file}")
        truth = read_tracks(file)[:, :7]
        truth = np.pad(truth, ((0, 0), (0, 7 - truth.shape[1])), constant_values=1)
        truth = truth[np.isfinite(truth).all(1) & (truth[:, 4:6] > truth[:, 2:4]).all(1)]
        if not truth[:, 6].any():
            raise ValueError(f"{file} holds no box to learn from: it is empty, or its seventh column is all 0")
        sequences.append((source, truth))
    return sequences


class LabelledClip(NamedTuple):
    """T steps of up to M detections. A `DataLoader` puts an axis B in front of each field."""

    boxes: Tensor  # [T, M, 4]
    scores: Tensor  # [T, M]
    valid: Tensor  # [T, M]
    embeddings: Tensor  # [T, M, D], zero where there is none; D is 0 if no sequence has any
    identities: Tensor  # [T, M] the true id, or -1
    true_boxes: Tensor  # [T, M, 4] where there is a true id
    rows: Tensor  # [T, M] the row in det.txt, or -1
    warps: Tensor  # [T, 3, 3]
    dt: Tensor  # [T]
    sequence: Tensor  # [] an index into `ClipDataset.sources`

    def detections(self, step: int) -> Detections:
        """The tracker's input at one step of a batch of clips."""
        embeddings = self.embeddings[:, step] if self.embeddings.shape[-1] else None
        return Detections(self.boxes[:, step], self.scores[:, step], self.valid[:, step], embeddings)


@dataclass
class _Pass:
    """Every stride-th frame of a sequence."""

    sequence: int
    plan: Plan
    rows: np.ndarray  # [K] rows of det.txt, in step order
    bounds: np.ndarray  # [S + 1] where each step's rows begin


class ClipDataset(Dataset):
    """Every run of `length` steps, `stride` frames apart, in sequence folders with `det/det.txt` and `gt/gt.txt`.

    All clips have one shape, so the default `DataLoader` batches them. `settings` gives the lowest score to keep, and
    `holdout` the share at the end of each sequence that no clip reaches.
    """

    def __init__(
        self,
        folders: str | Path | Sequence[str | Path],
        length: int = 30,
        stride: int = 1,
        *,
        settings: Settings | None = None,
        embeddings: bool = True,
        holdout: float = 0.0,
    ) -> None:
        if length < 2 or stride < 1:
            raise ValueError(f"a clip needs a length of 2 or more and a stride of 1 or more, not {length} and {stride}")
        self.length, self.settings = length, settings or Settings()
        labelled = labelled_sequences([folders] if isinstance(folders, str | Path) else folders)
        self.sources = [source for source, _ in labelled]
        self.truths = [truth[np.argsort(truth[:, 0], kind="stable")] for _, truth in labelled]
        self.ends = [training_end(truth[:, 0], holdout) for truth in self.truths]
        self.stored = [_read_clip(source, embeddings) for source in self.sources]
        sizes = {clip.embeddings.shape[1] for clip in self.stored if clip.embeddings is not None}
        if len(sizes) > 1:
            raise ValueError(f"the sequences' embeddings differ in size, {sorted(sizes)}: make them with one model")
        self.embedding_dim = max(sizes, default=0)
        passes = (
            self._pass(index, phase, math.lcm(stride, source.stride))
            for index, source in enumerate(self.sources)
            for phase in range(0, math.lcm(stride, source.stride), source.stride)
        )
        self._passes = [one for one in passes if len(one.rows)]
        if not self._passes:
            raise ValueError(f"the sequences hold no detection with a score of {self.settings.min_score:g} or more")
        self.width = max(one.plan.crowd for one in self._passes)
        self._firsts = np.cumsum([0, *(max(one.plan.steps - length + 1, 1) for one in self._passes)])

    def held_out(self, stride: int = 1) -> tuple[dict[int, Labelled], int]:
        """The ends that no clip reaches, by their index in `sources`, and the least multiple of `stride` for them."""
        stride = math.lcm(stride, *(source.stride for source in self.sources))
        parts = {}
        for index, (source, end) in enumerate(zip(self.sources, self.ends, strict=True)):
            if end < math.inf:
                (whole,) = load_labelled(
                    [source.path], Config(self.settings), stride, embeddings=self.embedding_dim > 0
                )
                parts[index] = part_of(whole, end + 1, math.inf)
        return parts, stride

    def _pass(self, sequence: int, phase: int, stride: int) -> _Pass:
        clip = self.stored[sequence]
        first = int(clip.rows[:, 0].min(initial=1)) + phase
        kept = np.flatnonzero((clip.rows[:, 0] >= first) & (clip.rows[:, 0] <= self.ends[sequence]))
        warps = None if clip.warps is None else clip.warps[phase:]
        plan = plan_clip(Clip(clip.rows[kept], warps=warps, first_frame=first, name=clip.name), self.settings, stride)
        if self.settings.clock == "seconds" and (rate := self.sources[sequence].frame_rate):
            plan.dt = plan.dt * np.float32(self.settings.frame_rate / rate)  # so that one tracker serves all rates
        return _Pass(sequence, plan, kept[plan.source_rows], np.cumsum([0, *plan.counts]))

    def __len__(self) -> int:
        return int(self._firsts[-1])

    def __getitem__(self, index: int) -> LabelledClip:
        index = range(len(self))[index]
        place = int(np.searchsorted(self._firsts, index, "right")) - 1
        one, start = self._passes[place], index - self._firsts[place]
        clip, truth = self.stored[one.sequence], self.truths[one.sequence]
        steps = np.arange(start, start + self.length)
        inside = steps < one.plan.steps  # a short sequence ends in empty steps
        steps = steps.clip(max=one.plan.steps - 1)

        rows = _padded(one.rows, one.bounds[steps], one.plan.counts[steps] * inside, self.width, -1)
        valid = rows >= 0
        found = torch.from_numpy(np.where(valid[..., None], clip.rows[rows], 0))
        embeddings = np.zeros((*rows.shape, self.embedding_dim), np.float32)
        if clip.embeddings is not None:
            embeddings[valid] = clip.embeddings[rows[valid]]
        frames = found[:, 0, 0].numpy()
        first, beyond = (np.searchsorted(truth[:, 0], frames + offset) for offset in (0, 1))
        people = torch.from_numpy(_padded(truth, first, beyond - first, max((beyond - first).max(), 1), np.nan))
        identities, true_boxes = _identify(found[..., 1:5], found[..., 5], people)
        return LabelledClip(
            boxes=found[..., 1:5].float(),
            scores=found[..., 5].float(),
            valid=torch.from_numpy(valid),
            embeddings=torch.from_numpy(embeddings),
            identities=identities,
            true_boxes=true_boxes.float(),
            rows=torch.from_numpy(rows),
            warps=torch.eye(3).repeat(self.length, 1, 1)
            if one.plan.warps is None
            else torch.from_numpy(one.plan.warps[steps]),
            dt=torch.from_numpy(one.plan.dt[steps]),
            sequence=torch.tensor(one.sequence),
        )


def _read_clip(source: Source, embeddings: bool) -> Clip:
    if source.detections is None:
        raise FileNotFoundError(f"{source.path} has no det/det.txt; `mpt detect` makes one")
    if source.error:
        raise ValueError(source.error)
    clip = Clip(
        read_detections(source.detections),
        read_embeddings(source.embeddings) if embeddings and source.embeddings else None,
        read_warps(source.warps) if source.warps else None,
        name=source.name,
    )
    check_clip(clip)
    return clip


def _padded(values: np.ndarray, firsts: np.ndarray, counts: np.ndarray, width: int, fill: float) -> np.ndarray:
    """`[T, width, ...]`: for each of T steps `counts` of `values` from `firsts` on, and then `fill`."""
    padded = values[(firsts[:, None] + np.arange(width)).clip(max=len(values) - 1)]
    padded[np.arange(width) >= counts[:, None]] = fill
    return padded


def _identify(boxes: Tensor, scores: Tensor, people: Tensor) -> tuple[Tensor, Tensor]:
    """True ids `[T, M]` and boxes `[T, M, 4]` of detections, from truth `[T, K, 7]` that is padded with NaN."""
    overlap = iou(*all_pairs(boxes.transpose(1, 2), people[..., 2:6].transpose(1, 2)))
    # Of two boxes on one person, a tracker follows the more confident.
    confidence = scores / scores.nan_to_num(0, 0, 0).abs().max().clamp(min=1e-9)
    column = assign(torch.where(overlap >= MIN_OVERLAP, -overlap - confidence[..., None], torch.inf), 1.0)
    person = people[torch.arange(len(people))[:, None], column]
    return torch.where(column >= 0, person[..., 1], -1).long(), torch.where(column[..., None] >= 0, person[..., 2:6], 0)
