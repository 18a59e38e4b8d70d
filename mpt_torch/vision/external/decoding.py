"""From an ONNX detector's outputs to one row for each object, with its keypoints, corners or mask."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch

from mpt_torch.tracking.columns import Detected
from mpt_torch.vision.external.layouts import Coding, grid_cells
from mpt_torch.vision.external.plausibility import fault_in_boxes
from mpt_torch.vision.extras import CORNERS, KEYPOINTS, MASKS, Mask, mask_array
from mpt_torch.vision.observations import Observation
from mpt_torch.vision.suppression import suppress_duplicates

_MOST_CANDIDATES, _MOST_DETECTIONS = 10_000, 1000  # in a frame, before and after suppression
_LARGEST_BOX_MASK = 64  # pixels of a side; Mask R-CNN's have 28
_ROUND = np.array([[1, 1], [1, -1], [-1, -1], [-1, 1]]) / 2


class Kept(NamedTuple):
    """Which of a model's boxes are wanted."""

    classes: tuple[int, ...] | None  # each box gets its best of these
    min_score: float
    max_iou: float | None


def decode(
    coding: Coding, outputs: Mapping[str, np.ndarray], index: int, size: tuple[int, int], wanted: Kept
) -> Observation:
    """Read the image at `index` of a batch, by falling score and in the pixels of an input of `size`."""
    table = coding.table(outputs, index)
    # A model that picks its own boxes may have given none for the trial image.
    if coding.scores == "labelled" and (fault := fault_in_boxes(coding, table, size)):
        raise ValueError(fault)
    scores, labels = _best_classes(coding, table, wanted.classes)
    kept = np.flatnonzero(scores >= wanted.min_score)
    kept = kept[np.argsort(-scores[kept], kind="stable")[:_MOST_CANDIDATES]]
    with np.errstate(over="ignore", invalid="ignore"):
        corners = _corners(table[kept]) if coding.boxes == "rotated" else None
        boxes = _boxes(coding, table, kept, size) if corners is None else np.hstack([corners.min(1), corners.max(1)])
    seen = Observation(np.column_stack([boxes, scores[kept], labels[kept]]))
    seen.extras |= {} if corners is None else {CORNERS: corners.astype(np.float32)}
    chosen = np.flatnonzero(np.isfinite(seen.detections).all(1))
    chosen = chosen[_distinct(seen[chosen], wanted.max_iou)[:_MOST_DETECTIONS]]
    seen, kept = seen[chosen], kept[chosen]
    if coding.keypoints:
        count, values = coding.keypoints
        seen.extras[KEYPOINTS] = points = np.ones((len(kept), count, 3), np.float32)
        points[..., :values] = table[kept, -count * values :].reshape(-1, count, values)
        points[..., :2] *= size[::-1] if coding.normalised else 1
        if coding.keypoint_logits:
            points[..., 2] = sigmoid(coding.part(outputs[coding.keypoint_logits], index)[kept])
    if coding.masks:
        masks, boxes = coding.part(outputs[coding.masks], index), seen.detections[:, Detected.BOX]
        seen.extras[MASKS] = mask_array(
            [
                _weighed(masks, table[row], box, size)
                if coding.mask_kind == "prototypes"
                else _mask(coding, masks[row], box, size)
                for row, box in zip(kept, boxes, strict=True)
            ]
        )
    return seen


def sigmoid(logits: np.ndarray) -> np.ndarray:
    """Turn logits into probabilities, without overflow."""
    return np.exp(-np.logaddexp(0, -logits))


def _best_classes(coding: Coding, table: np.ndarray, classes: tuple[int, ...] | None) -> tuple[np.ndarray, np.ndarray]:
    if coding.scores == "labelled":
        labels = table[:, 5]
        return table[:, 4] if classes is None else np.where(np.isin(labels, classes), table[:, 4], -np.inf), labels
    numbers = np.arange(coding.class_count or 0) if classes is None else np.array(classes)
    each = table[:, numbers + (5 if coding.scores == "objectness" else 4)]
    scores, labels = each.max(1), numbers[each.argmax(1)]
    if coding.scores == "softmax":
        return np.exp(scores - np.logaddexp.reduce(table[:, 4:], 1)), labels
    if coding.scores == "logits":
        return sigmoid(scores), labels
    return scores * table[:, 4] if coding.scores == "objectness" else scores, labels


def _boxes(coding: Coding, table: np.ndarray, kept: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    boxes = table[kept, :4].astype(np.float64)
    if coding.boxes == "grid":
        if (cells := grid_cells(*size, len(table))) is None:
            raise ValueError(f"{len(table)} boxes fit no grid of YOLOX at {size[0]}x{size[1]}")
        boxes = np.hstack([boxes[:, :2] + cells[kept, :2], np.exp(boxes[:, 2:])]) * cells[kept, 2:]
    if coding.boxes != "corners":
        boxes = np.hstack([boxes[:, :2] - boxes[:, 2:] / 2, boxes[:, :2] + boxes[:, 2:] / 2])
    return boxes * (size[::-1] * 2) if coding.normalised else boxes


def _corners(rows: np.ndarray) -> np.ndarray:
    """`[M, 4, 2]` from rows that begin with a centre and a size, and end with an angle that turns x toward y."""
    cos, sin = np.cos(rows[:, -1].astype(np.float64)), np.sin(rows[:, -1].astype(np.float64))
    turns = np.stack([cos, sin, -sin, cos], 1).reshape(-1, 2, 2)
    return rows[:, None, :2] + (_ROUND * rows[:, None, 2:4]) @ turns


def _distinct(seen: Observation, max_iou: float | None) -> np.ndarray:
    """Give the index of one row for each object, among rows in the order of their scores."""
    rows = seen.detections
    if max_iou is None:  # a model that ranks pairs of box and class may give one box under two classes
        return np.sort(np.unique(rows[:, Detected.BOX], axis=0, return_index=True)[1])
    if CORNERS in seen.extras:
        return _distinct_rotated(seen.extras[CORNERS].astype(np.float64), rows[:, Detected.LABEL], max_iou)
    table = torch.from_numpy(rows)
    kept = suppress_duplicates(table[:, Detected.BOX], table[:, Detected.SCORE], table[:, Detected.LABEL], max_iou)
    return kept.numpy()


def _distinct_rotated(corners: np.ndarray, labels: np.ndarray, max_iou: float) -> np.ndarray:
    """Suppress by ProbIoU, which compares boxes as Gaussians: the upright boxes of slanting neighbours overlap."""
    means = corners.mean(1)
    offsets = corners - means[:, None]
    covariances = offsets.transpose(0, 2, 1) @ offsets / 12 + 1e-6 * np.eye(2)
    volumes = np.linalg.slogdet(covariances)[1]
    waiting, kept = np.arange(len(corners)), list[int]()
    while len(waiting) and len(kept) < _MOST_DETECTIONS:
        kept.append(best := waiting[0])
        waiting = waiting[1:]
        joint, apart = (covariances[waiting] + covariances[best]) / 2, means[waiting] - means[best]
        bhattacharyya = (apart * np.linalg.solve(joint, apart[..., None])[..., 0]).sum(1) / 8
        bhattacharyya += np.linalg.slogdet(joint)[1] / 2 - (volumes[waiting] + volumes[best]) / 4
        overlap = 1 - np.sqrt((1 - np.exp(-bhattacharyya)).clip(0))
        waiting = waiting[(overlap <= max_iou) | (labels[waiting] != labels[best])]
    return np.array(kept, np.int64)


def _weighed(prototypes: np.ndarray, row: np.ndarray, box: np.ndarray, size: tuple[int, int]) -> Mask:
    """Add up `prototypes` `[P, h, w]` by the last P values of a `row`, only within its `box`."""
    cell = np.tile(np.divide(size[::-1], prototypes.shape[:0:-1]), 2)
    last = np.subtract(prototypes.shape[:0:-1], 1)
    first = np.floor(box / cell)[:2].clip(0, last)
    left, top, right, bottom = edges = np.r_[first, np.ceil(box / cell)[2:].clip(first + 1, last + 1)].astype(int)
    logits = np.tensordot(row[-len(prototypes) :], prototypes[:, top:bottom, left:right], 1)
    return Mask(logits, tuple(edges * cell))


def _mask(coding: Coding, values: np.ndarray, box: np.ndarray, size: tuple[int, int]) -> Mask:
    values = values.reshape(values.shape[-2:]) - (0.5 if coding.mask_kind == "probabilities" else 0)
    if coding.mask_kind == "probabilities" and max(values.shape) <= _LARGEST_BOX_MASK and values.shape != size:
        return Mask(values, tuple(box))
    return Mask.of(values).moved(0, 0, np.divide(size, values.shape)[::-1])
