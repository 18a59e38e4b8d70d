"""The families of ONNX detectors: what each is given, and how its outputs are read."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from mpt_torch.vision.external.pixels import Fit


class Layout(NamedTuple):
    """How a project prepares a frame for its models, and what it does with their boxes."""

    pixels: str
    fit: Fit
    max_iou: float | None  # above this the weaker box is suppressed; None where the model gives each object once
    clips: bool  # boxes are cut at the frame's edge


LAYOUTS = {
    "yolov5": Layout("rgb-1", "centre", 0.45, True),
    "yolov8": Layout("rgb-1", "centre", 0.7, True),
    "end-to-end": Layout("rgb-1", "centre", None, True),
    "yolox": Layout("bgr-255", "corner", 0.45, False),
    "bytetrack": Layout("rgb-imagenet", "corner", 0.7, False),
    "rtdetr": Layout("rgb-1", "stretch", None, False),
    "rfdetr": Layout("rgb-imagenet", "stretch", None, True),
}
STRIDES = ((8, 16, 32), (8, 16, 32, 64), (4, 8, 16, 32))  # of the usual, P6 and P2 heads


@dataclass(frozen=True)
class Coding:
    """Where the boxes and scores are in a model's outputs.

    Attributes:
        outputs: their names. Side by side they make a table with a row for each box, and the box in its first columns.
        boxes: `corners`, `centres` with sizes, or YOLOX's offsets and logarithms within the cells of a `grid`.
        scores: what follows the box. One score and the class's number; or a score for each class, as a probability,
            as a logit, or as a probability that the objectness before them multiplies.
        class_count: None where the outputs do not tell. Further columns, such as masks and keypoints, are not read.
    """

    outputs: tuple[str, ...]
    boxes: Literal["corners", "centres", "grid"]
    scores: Literal["labelled", "probabilities", "logits", "objectness"]
    class_count: int | None = None
    transposed: bool = False  # the table has a column for each box
    normalised: bool = False  # boxes are in shares of the image


@lru_cache(maxsize=16)
def grid_cells(height: int, width: int, count: int) -> np.ndarray | None:
    """`[count, 3]` column, row and stride of each cell, if some usual head has so many cells at this size."""
    for strides in STRIDES:
        shapes = [(-(-height // stride), -(-width // stride), stride) for stride in strides]
        if sum(rows * columns for rows, columns, _ in shapes) == count:
            levels = [[(x, y, stride) for y in range(rows) for x in range(columns)] for rows, columns, stride in shapes]
            return np.concatenate(levels).astype(np.float32)
    return None


def table_of(coding: Coding, outputs: Mapping[str, np.ndarray], index: int) -> np.ndarray:
    """`[boxes, columns]` for the image at `index` of a batch."""
    parts = [outputs[name][index] for name in coding.outputs]
    return np.column_stack(parts) if len(parts) > 1 else parts[0].T if coding.transposed else parts[0]


def decode(
    coding: Coding, table: np.ndarray, size: tuple[int, int], classes: tuple[int, ...] | None, min_score: float
) -> np.ndarray:
    """`[M, 6]` x1, y1, x2, y2, score, class in the pixels of an input of `size`, with each box's best of `classes`."""
    scores, labels = _best_classes(coding, table, classes)
    kept = np.flatnonzero(scores >= min_score)
    boxes = table[kept, :4].astype(np.float64)
    with np.errstate(over="ignore", invalid="ignore"):
        if coding.boxes == "grid":
            if (cells := grid_cells(*size, len(table))) is None:
                raise ValueError(f"{len(table)} boxes fit no grid of YOLOX at {size[0]}x{size[1]}")
            boxes = np.hstack([boxes[:, :2] + cells[kept, :2], np.exp(boxes[:, 2:])]) * cells[kept, 2:]
        if coding.boxes != "corners":
            boxes = np.hstack([boxes[:, :2] - boxes[:, 2:] / 2, boxes[:, :2] + boxes[:, 2:] / 2])
    if coding.normalised:
        boxes = boxes * (size[::-1] * 2)
    rows = np.column_stack([boxes, scores[kept], labels[kept]])
    return rows[np.isfinite(rows).all(1)]


def _best_classes(coding: Coding, table: np.ndarray, classes: tuple[int, ...] | None) -> tuple[np.ndarray, np.ndarray]:
    if coding.scores == "labelled":
        labels = table[:, 5]
        return table[:, 4] if classes is None else np.where(np.isin(labels, classes), table[:, 4], -np.inf), labels
    numbers = np.arange(coding.class_count or 0) if classes is None else np.array(classes)
    each = table[:, numbers + (5 if coding.scores == "objectness" else 4)]
    scores, labels = each.max(1), numbers[each.argmax(1)]
    if coding.scores == "logits":
        return np.exp(-np.logaddexp(0, -scores)), labels
    return scores * table[:, 4] if coding.scores == "objectness" else scores, labels
