"""The step for live streams. Its inputs and its report are packed, so that a tick makes few calls and transfers."""

from typing import ClassVar

import torch
from torch import Tensor

from mpt_torch.engines.flat_step import FlatStep, packed_values, unpacked_values
from mpt_torch.tracking.columns import Detected, Predicted
from mpt_torch.tracking.detections import SCORE_SLACK, Detections, with_predictions
from mpt_torch.tracking.state import State
from mpt_torch.tracking.step import step

OVERFLOW, OUTSIDE, UNPROVEN, MALFORMED = range(4)  # columns of the troubles
LOST = -1


class StreamStep(FlatStep):
    """One tick of live streams.

    In:
        the leaves of the state; numeric settings `[B, len(NUMERIC)]`; rows `[B, M, 6]` x1, y1, x2, y2, score, label;
        `[B, 2]` each stream's number of rows, or -1 if it sits out, and its time step; then, if the batch has them,
        embeddings `[B, M, D]` and warps `[B, 3, 3]`; and, if the settings read them, predictions `[B, M, 7]`.

    Out:
        the leaves of the next state; the report `[B, N, 8]` float64 x1, y1, x2, y2, id, score, label, detection index,
        where the id is 0 for no track, and the index `LOST` for a lost one and -2 for one that is not to be shown;
        troubles `[B, 4]`: overflow, scores outside 0..1, a matching that may not be optimal, and malformed
        detections; and the leaves of the `Revisions`, if the settings postpone decisions.
    """

    sizes: ClassVar = {"batch": (4, 2), "capacity": (48, 3), "width": (40, 5)}

    def example_frame(self, batch: int, *sizes: int) -> list[Tensor]:
        (width,), dim = sizes, self.optional.embedding_dim
        shapes: list[tuple[int, ...]] = [(width, Detected.COLUMNS), (2,)]
        shapes += [(width, dim)] if dim else []
        shapes += [(3, 3)] if self.optional.warps else []
        shapes += [(width, Predicted.COLUMNS)] if self.settings.reads_predictions else []
        values = packed_values([self.settings] * batch, self.optional.device)
        return [values, *(self.zeros(batch, *shape) for shape in shapes)]

    def overflow(self, outputs: list[Tensor]) -> int:
        outputs[self.state_tensors + 1] = troubles = outputs[self.state_tensors + 1].cpu()  # the caller reads them too
        return max(troubles.numpy()[:, OVERFLOW].tolist())

    def advance(self, state: State, frame: list[Tensor]) -> object:
        given = iter(frame)
        numbers, rows, tick = next(given), next(given), next(given)
        embeddings = next(given) if self.optional.embedding_dim else None
        warp = next(given) if self.optional.warps else None
        values = unpacked_values(numbers)
        valid = torch.arange(rows.shape[1], dtype=rows.dtype, device=rows.device) < tick[:, :1]
        boxes, scores, labels = (rows[:, :, part] for part in (Detected.BOX, Detected.SCORE, Detected.LABEL))
        detections = Detections(boxes, scores, valid, embeddings, labels.long())
        if self.settings.reads_predictions:
            detections = with_predictions(detections, next(given))

        state, tracks = step(self.stages, self.settings, values, state, detections, warp, tick[:, 1], tick[:, 0] >= 0)

        index = torch.where(tracks.valid, tracks.detection_index, tracks.lost.long() + (LOST - 1))
        columns = (tracks.ids, tracks.scores, tracks.labels, index)
        report = torch.cat([tracks.boxes.double(), *(column[:, :, None].double() for column in columns)], 2)
        excess = (detections.scores * values["score_scale"] + values["score_offset"] - 0.5).abs() - 0.5
        outside = (valid & (excess > SCORE_SLACK) & (excess < torch.inf)).sum(1)
        troubles = torch.stack([tracks.overflow, outside, (~tracks.optimal).long(), tracks.ignored], 1)
        return state, report, troubles, tracks.revisions
