"""The step's input, and the clean form in which its stages read it."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils import _pytree as pytree

from mpt_torch.tracking.columns import Predicted
from mpt_torch.tracking.settings import Settings, Values

# Outside these limits, squares of sizes leave float32's range.
MIN_SIZE = 1e-6
MAX_COORDINATE = 1e7
SCORE_SLACK = 0.01  # runners refuse scores that lie further than this outside 0..1


@dataclass
class Detections:
    """One frame's detections for each of B streams, padded to M.

    Attributes:
        boxes: `[B, M, 4]` x1, y1, x2, y2 in pixels.
        scores: `[B, M]` in 0..1.
        valid: `[B, M]` bool, false in padded slots, which may hold anything.
        embeddings: `[B, M, D]` of any length; all zero where a detection has none.
        labels: `[B, M]` integer classes.
        displacements: `[B, M, 2]` a network's estimate of the previous centre less the present one, in pixels.
        tracked_boxes: `[B, M, 4]` its estimate of the box in the previous frame.
        adjacent_iou: `[B, M]` its estimate of the IoU between the two boxes. All three are NaN where there is none.

    Example:
        >>> frame = Detections(torch.tensor([[[10.0, 20, 50, 120]]]), scores=torch.tensor([[0.9]]))
        >>> frame.boxes.shape  # one stream with one detection
        torch.Size([1, 1, 4])
    """

    boxes: Tensor
    scores: Tensor
    valid: Tensor | None = None
    embeddings: Tensor | None = None
    labels: Tensor | None = None
    displacements: Tensor | None = None
    tracked_boxes: Tensor | None = None
    adjacent_iou: Tensor | None = None


torch.export.register_dataclass(Detections, serialized_type_name="mpt_torch.Detections")


class Observed(NamedTuple):
    """Detections in the state's precision, with harmless values in every slot that is not `usable`."""

    boxes: Tensor  # [B, 4, M]
    scores: Tensor  # [B, M] in 0..1
    usable: Tensor  # [B, M]
    high: Tensor  # [B, M]
    ignored: Tensor  # [B] malformed detections
    labels: Tensor | None  # [B, M]
    features: Tensor | None  # [B, M, D] of unit length, or zero
    has_feature: Tensor | None  # [B, M]
    given: Detections  # as they came, but with M > 0
    trust: Tensor | None = None  # [B, M] in 0..1, from low to high, in an adaptive tracker
    confidence: Tensor | None = None  # [B, M] the scores on such a tracker's scale


def with_predictions(detections: Detections, packed: Tensor) -> Detections:
    """`detections` with the displacements, tracked boxes and adjacent IoU that lie side by side in `[..., 7]`."""
    shift, box = packed[..., Predicted.DISPLACEMENT], packed[..., Predicted.TRACKED_BOX]
    return replace(detections, displacements=shift, tracked_boxes=box, adjacent_iou=packed[..., Predicted.ADJACENT_IOU])


def unit_boxes(like: Tensor) -> Tensor:
    """`[4, 1]`: the planar box that fills unused slots, so that no stage divides by zero."""
    return (torch.arange(4, device=like.device) >= 2).to(like.dtype)[:, None]


def well_formed(boxes: Tensor) -> Tensor:
    """`[B, M]`: which of `boxes` `[B, 4, M]` have an area and lie within range. Every comparison is false for NaN."""
    x1, y1, x2, y2 = boxes.unbind(1)
    sized = (x2 - x1 > MIN_SIZE) & (y2 - y1 > MIN_SIZE)
    return sized & (torch.minimum(x1, y1) > -MAX_COORDINATE) & (torch.maximum(x2, y2) < MAX_COORDINATE)


def observe(
    settings: Settings, values: Values, detections: Detections, active: Tensor | None, dtype: torch.dtype
) -> Observed:
    """Drop malformed and faint detections, and all those of streams that are not `active` `[B]`."""
    if detections.scores.shape[1] == 0:
        detections = _one_empty_slot(detections)
    boxes, scores = detections.boxes.to(dtype).transpose(1, 2), detections.scores.to(dtype)
    offered = torch.ones_like(scores, dtype=torch.bool) if detections.valid is None else detections.valid
    if active is not None:
        offered = offered & active[:, None]
    sound = well_formed(boxes) & (scores.abs() < math.inf)
    scores = (torch.where(offered & sound, scores, 0) * values["score_scale"] + values["score_offset"]).clamp(0, 1)
    usable = offered & sound & (scores >= values["min_score"])
    features = has_feature = None
    if detections.embeddings is not None and settings.appearance_distance != "none":
        features, has_feature = _unit_features(detections.embeddings.to(dtype), usable)
    return Observed(
        boxes=torch.where(usable[:, None], boxes, unit_boxes(boxes)).contiguous(),
        scores=scores,
        usable=usable,
        high=usable & (scores > values["high_score"]),
        ignored=(offered & ~sound).sum(1),
        labels=None if detections.labels is None else detections.labels.long(),
        features=features,
        has_feature=has_feature,
        given=detections,
    )


def _one_empty_slot(detections: Detections) -> Detections:
    """Reductions and gathers need M > 0."""
    padded = pytree.tree_map(lambda tensor: pad(tensor, (0, 0) * (tensor.ndim - 2) + (0, 1)), detections)
    return replace(padded, valid=padded.scores > 0)


def _unit_features(embeddings: Tensor, usable: Tensor) -> tuple[Tensor, Tensor]:
    energy = (embeddings.detach() ** 2).sum(2)
    present = usable & (energy > 1e-24) & (energy < math.inf)
    embeddings = torch.where(present[:, :, None], embeddings, 0)
    if embeddings.requires_grad:  # again, now that NaN in the padding cannot reach a gradient
        energy = (embeddings**2).sum(2)
    return embeddings * torch.where(present, energy, 1).rsqrt()[:, :, None], present
