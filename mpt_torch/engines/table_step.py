"""The step on a table of detections: it pads its own input and files its own output, so both compile with it."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from mpt_torch.engines.flat_step import FlatStep, OptionalInputs, leaves, packed_values, unflattener, unpacked_values
from mpt_torch.ops.assignment import LONG_AUCTION
from mpt_torch.tracking.columns import Detected, Predicted
from mpt_torch.tracking.detections import Detections, with_predictions
from mpt_torch.tracking.settings import Settings
from mpt_torch.tracking.state import State
from mpt_torch.tracking.step import step

LANES = 8  # padded sizes are multiples of a vector register
UNPROVEN = -1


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
        track_labels: `[R]` int64, written by the step if there are `labels`: that track's class.
    """

    rows: Tensor
    labels: Tensor | None
    embeddings: Tensor | None
    ids: Tensor
    boxes: Tensor
    predictions: Tensor | None = None
    track_labels: Tensor | None = None


torch.export.register_dataclass(Table, serialized_type_name="mpt_torch.Table")


class Tick(NamedTuple):
    """One step's place in the table."""

    values: Tensor  # [B, len(NUMERIC)]
    columns: Tensor  # [M] 0, 1, 2, ...: it carries the padded width
    start: Tensor  # [B] int64, each stream's first row
    length: Tensor  # [B] int64, and its number of rows
    dt: Tensor  # [B]
    warp: Tensor | None  # [B, 3, 3]


class TableStep(FlatStep):
    """The leaves of (State, Table, Tick) -> those of the next State, the worst overflow `[]`, and `ignored` `[B]`.

    The overflow is `UNPROVEN` if there is none and a `solver_budget` ran out.
    A tracker that keeps hypotheses adds the leaves of its `Revisions`.
    """

    sizes: ClassVar = {"batch": (36, 2), "capacity": (48, 3), "width": (40, 5), "rows": (100_003, 7)}
    lanes = LANES

    def __init__(self, settings: Settings, optional: OptionalInputs) -> None:
        super().__init__(settings, optional)
        example = self.example_frame(1, 1, 1)
        self._frame_of = unflattener(example)
        self.table_inputs = range(self.state_tensors, self.state_tensors + len(leaves(example[0])))

    def example_frame(self, batch: int, *sizes: int) -> tuple[Table, Tick]:
        (width, rows), optional, zeros = sizes, self.optional, self.zeros
        indices = partial(zeros, dtype=torch.int64)
        embeddings = zeros(rows, optional.embedding_dim) if optional.embedding_dim else None
        labels, predictions = (
            indices(rows) if optional.labels else None,
            zeros(rows, Predicted.COLUMNS) if optional.predictions else None,
        )
        warp = zeros(batch, 3, 3) if optional.warps else None
        values = packed_values([self.settings] * batch, optional.device)
        tick = Tick(values, indices(width), indices(batch), indices(batch), zeros(batch), warp)
        track_labels = None if labels is None else indices(rows)
        return Table(zeros(rows, 5), labels, embeddings, indices(rows), zeros(rows, 4), predictions, track_labels), tick

    def unfile(self, inputs: list[Tensor]) -> None:
        table, tick = self._frame_of(inputs[self.state_tensors :])
        table.ids[_places(table, tick)[1]] = 0

    def overflow(self, outputs: list[Tensor]) -> int:
        return int(outputs[self.state_tensors])

    def must_be_eager(self, frame: list[Tensor]) -> bool:
        return self.optional.tiled and len(self._frame_of(frame)[1].columns) >= LONG_AUCTION

    def advance(self, state: State, frame: list[Tensor]) -> object:
        table, tick = self._frame_of(frame)
        valid, row, spare = _places(table, tick)
        rows = table.rows[row]
        embeddings, labels = (None if column is None else column[row] for column in (table.embeddings, table.labels))
        detections = Detections(rows[:, :, Detected.BOX], rows[:, :, Detected.SCORE], valid, embeddings, labels)
        if table.predictions is not None:
            detections = with_predictions(detections, table.predictions[row])

        values = unpacked_values(tick.values)
        state, tracks = step(
            self.stages, self.settings, values, state, detections, tick.warp, tick.dt, tiled=self.optional.tiled
        )

        taken = torch.where(tracks.valid, tick.start[:, None] + tracks.detection_index, spare)
        table.ids[taken] = tracks.ids
        table.boxes[taken] = tracks.boxes
        if table.track_labels is not None:
            table.track_labels[taken] = tracks.labels
        overflow = tracks.overflow.amax()
        if self.settings.solver_budget is not None:
            overflow = torch.where((overflow > 0) | tracks.optimal.all(), overflow, UNPROVEN)
        return state, overflow, tracks.ignored, tracks.revisions


def _places(table: Table, tick: Tick) -> tuple[Tensor, Tensor, int]:
    """Which `[B, M]` slots hold a detection, the `[B, M]` row of each, and the spare row, which the others get."""
    valid, spare = tick.columns < tick.length[:, None], table.rows.shape[0] - 1
    return valid, torch.where(valid, tick.start[:, None] + tick.columns, spare), spare
