"""The step on a table of detections: it pads its own input and files its own output, so both compile with it."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from mpt_torch.tracking.detections import Detections, with_predictions
from mpt_torch.tracking.settings import NUMERIC, Settings
from mpt_torch.tracking.state import State
from mpt_torch.tracking.step import step
from mpt_torch.tracking.tracker import Tracker


@dataclass
class Table:
    """All detections of a batch of clips, and what became of each. The last row is a spare that takes the padding.

    Attributes:
        rows: `[R, 5]` x1, y1, x2, y2, score.
        labels: `[R]` int64.
        embeddings: `[R, D]`.
        ids: `[R]` int64, written by the step: the track that took the detection, or 0.
        boxes: `[R, 4]` written by the step: that track's box.
        predictions: `[R, 7]` displacement, tracked box, adjacent IoU.
    """

    rows: Tensor
    labels: Tensor | None
    embeddings: Tensor | None
    ids: Tensor
    boxes: Tensor
    predictions: Tensor | None = None


pytree.register_dataclass(Table, serialized_type_name="mpt_torch.Table")


class Tick(NamedTuple):
    """One step's place in the table."""

    values: Tensor  # [B, len(NUMERIC)]
    columns: Tensor  # [M] 0, 1, 2, ...: it carries the padded width
    start: Tensor  # [B] int64, each stream's first row
    length: Tensor  # [B] int64, and its number of rows
    dt: Tensor  # [B]
    warp: Tensor | None  # [B, 3, 3]


class Variant(NamedTuple):
    """The optional inputs that a batch has. With the structural settings, they fix the step's code."""

    warps: bool
    labels: bool
    embedding_dim: int | None
    device: torch.device
    predictions: bool = False


def leaves(tree: object) -> list[Tensor]:
    """The tensors of a pytree, in order."""
    return [leaf for leaf in pytree.tree_leaves(tree) if leaf is not None]


def example_inputs(
    settings: Settings, variant: Variant, batch: int, capacity: int, width: int, rows: int
) -> tuple[State, Table, Tick]:
    """Inputs of the right shapes and types, with no detections."""

    def zeros(*shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
        return torch.zeros(shape, dtype=dtype, device=variant.device)

    def indices(size: int) -> Tensor:
        return zeros(size, dtype=torch.int64)

    state = Tracker(settings).init_state(batch, capacity, variant.embedding_dim, variant.device)
    embeddings = zeros(rows, variant.embedding_dim) if variant.embedding_dim else None
    table = Table(zeros(rows, 5), indices(rows) if variant.labels else None, embeddings, indices(rows), zeros(rows, 4))
    table.predictions = zeros(rows, 7) if variant.predictions else None
    warp = zeros(batch, 3, 3) if variant.warps else None
    return (
        state,
        table,
        Tick(zeros(batch, len(NUMERIC)), indices(width), indices(batch), indices(batch), zeros(batch), warp),
    )


class RaggedStep(nn.Module):
    """The leaves of (State, Table, Tick) -> those of the next State, the worst overflow `[]`, and `ignored` `[B]`.

    A tracker that keeps hypotheses adds the leaves of its `Revisions`.
    """

    def __init__(self, settings: Settings, variant: Variant) -> None:
        super().__init__()
        self.settings = settings
        slots, self.layout = pytree.tree_flatten(example_inputs(settings, variant, 1, 1, 1, 1))
        self.present = [slot is not None for slot in slots]

    def forward(self, inputs: list[Tensor]) -> list[Tensor]:
        given = iter(inputs)
        state, table, tick = self.layout.unflatten([next(given) if present else None for present in self.present])
        spare = table.rows.shape[0] - 1
        valid = tick.columns < tick.length[:, None]
        row = torch.where(valid, tick.start[:, None] + tick.columns, spare)
        rows = table.rows[row]
        embeddings, labels = (None if column is None else column[row] for column in (table.embeddings, table.labels))
        detections = Detections(rows[:, :, :4], rows[:, :, 4], valid, embeddings, labels)
        if table.predictions is not None:
            detections = with_predictions(detections, table.predictions[row])
        values = dict(zip(NUMERIC, tick.values.split(1, 1), strict=True))

        state, tracks = step(self.settings, values, state, detections, tick.warp, tick.dt)

        taken = torch.where(tracks.valid, tick.start[:, None] + tracks.detection_index, spare)
        table.ids[taken] = tracks.ids
        table.boxes[taken] = tracks.boxes
        outputs = [*leaves(state), tracks.overflow.amax(), tracks.ignored, *leaves(tracks.revisions)]
        return [output.contiguous() for output in outputs]
