"""The step for live streams. Its inputs and its report are packed, so that a tick makes few calls and transfers."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from mpt_torch.runtime.packages import Stepper, cache_path, cached_stepper, trace
from mpt_torch.runtime.ragged import Variant, leaves
from mpt_torch.tracking.detections import SCORE_SLACK, Detections, with_predictions
from mpt_torch.tracking.settings import NUMERIC, Settings
from mpt_torch.tracking.state import State
from mpt_torch.tracking.step import step
from mpt_torch.tracking.tracker import Tracker

ID, INDEX = 4, 7  # columns of the report
LOST = -1
_SIZES = {"batch": (4, 2), "capacity": (48, 3), "width": (40, 5)}


def refill(template: State, tensors: Sequence[Tensor]) -> State:
    """A state like `template` from its `leaves`."""
    slots, layout = pytree.tree_flatten(template)
    given = iter(tensors)
    return layout.unflatten([None if slot is None else next(given) for slot in slots])


class PackedStep(nn.Module):
    """Maps a list of tensors to a list of tensors.

    In:
        the leaves of the state; numeric settings `[B, len(NUMERIC)]`; rows `[B, M, 6]` x1, y1, x2, y2, score, label;
        `[B, 2]` each stream's number of rows, or -1 if it sits out, and its time step; then, if the variant has them,
        embeddings `[B, M, D]` and warps `[B, 3, 3]`; and, if the settings read them, predictions `[B, M, 7]`.

    Out:
        the leaves of the next state; the report `[B, N, 8]` float64 x1, y1, x2, y2, id, score, label, detection index,
        where the id is 0 for no track, and the index `LOST` for a lost one and -2 for one that is not to be shown;
        troubles `[B, 4]`: overflow, scores outside 0..1, a matching that may not be optimal, and malformed
        detections; and the leaves of the `Revisions`, if the settings postpone decisions.
    """

    def __init__(self, settings: Settings, variant: Variant) -> None:
        super().__init__()
        self.settings, self.variant = settings, variant
        slots, self.layout = pytree.tree_flatten(Tracker(settings).init_state(1, 1, variant.embedding_dim))
        self.present = [slot is not None for slot in slots]

    def forward(self, inputs: list[Tensor]) -> list[Tensor]:
        given = iter(inputs)
        state = self.layout.unflatten([next(given) if present else None for present in self.present])
        numbers, rows, tick = next(given), next(given), next(given)
        embeddings = next(given) if self.variant.embedding_dim else None
        warp = next(given) if self.variant.warps else None
        values = dict(zip(NUMERIC, numbers.split(1, 1), strict=True))
        valid = torch.arange(rows.shape[1], dtype=rows.dtype, device=rows.device) < tick[:, :1]
        detections = Detections(rows[:, :, :4], rows[:, :, 4], valid, embeddings, rows[:, :, 5].long())
        if self.settings.reads_predictions:
            detections = with_predictions(detections, next(given))

        state, tracks = step(self.settings, values, state, detections, warp, tick[:, 1], tick[:, 0] >= 0)

        index = torch.where(tracks.valid, tracks.detection_index, tracks.lost.long() + (LOST - 1))
        columns = (tracks.ids, tracks.scores, tracks.labels, index)
        report = torch.cat([tracks.boxes.double(), *(column[:, :, None].double() for column in columns)], 2)
        excess = (detections.scores * values["score_scale"] + values["score_offset"] - 0.5).abs() - 0.5
        outside = (valid & (excess > SCORE_SLACK) & (excess < torch.inf)).sum(1)
        troubles = torch.stack([tracks.overflow, outside, (~tracks.optimal).long(), tracks.ignored], 1)
        return [output.contiguous() for output in (*leaves(state), report, troubles, *leaves(tracks.revisions))]


def example_inputs(settings: Settings, variant: Variant, batch: int, capacity: int, width: int) -> list[Tensor]:
    """Inputs of the right shapes and types, with no detections."""
    shapes: list[tuple[int, ...]] = [(len(NUMERIC),), (width, 6), (2,)]
    shapes += [(width, variant.embedding_dim)] if variant.embedding_dim else []
    shapes += [(3, 3)] if variant.warps else []
    shapes += [(width, 7)] if settings.reads_predictions else []
    state = Tracker(settings).init_state(batch, capacity, variant.embedding_dim, variant.device)
    return [*leaves(state), *(torch.zeros(batch, *shape, device=variant.device) for shape in shapes)]


def packed_path(settings: Settings, variant: Variant) -> Path:
    """Where the compiled step is cached."""
    return cache_path((settings.structure(), variant), variant.device, ("packed",))


def packed_stepper(settings: Settings, variant: Variant, compile: bool | None, for_graphs: bool = False) -> Stepper:
    """The step: compiled if that is asked for, or, with `compile=None`, if it is in the cache."""
    module = PackedStep(settings, variant)

    def eager(inputs: list[Tensor]) -> list[Tensor]:
        with torch.no_grad(), torch.autocast(variant.device.type, enabled=False):
            return module.forward(inputs)

    def example(*sizes: int) -> list[Tensor]:
        return example_inputs(settings, variant, *sizes)

    if compile is False or not ((path := packed_path(settings, variant)).exists() or compile):
        return eager
    return cached_stepper(path, variant.device, lambda: trace(module, example, _SIZES), for_graphs=for_graphs) or eager
