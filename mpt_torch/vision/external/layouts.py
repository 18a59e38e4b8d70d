"""The families of ONNX detectors: what each is given, and where in its outputs the boxes are."""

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
    size: tuple[int, int] = (640, 640)  # for a model that takes any, and states none


LAYOUTS = {
    "yolov5": Layout("rgb-1", "centre", 0.45, True),
    "yolov8": Layout("rgb-1", "centre", 0.7, True),
    "end-to-end": Layout("rgb-1", "centre", None, True),
    "yolov7": Layout("rgb-1", "centre", None, True),
    "deepstream": Layout("rgb-1", "centre", 0.45, True),
    "yolox": Layout("bgr-255", "corner", 0.45, False),
    "bytetrack": Layout("rgb-imagenet", "corner", 0.7, False),
    "rtdetr": Layout("rgb-1", "stretch", None, False),
    "rfdetr": Layout("rgb-imagenet", "stretch", None, True),
    "detr": Layout("rgb-imagenet", "unpadded", None, True, (800, 1333)),
    "torchvision": Layout("rgb-1", "unpadded", None, True, (800, 1333)),
    "mmdeploy": Layout("rgb-imagenet", "corner", None, True),
}
STRIDES = ((8, 16, 32), (8, 16, 32, 64), (4, 8, 16, 32))  # of the usual, P6 and P2 heads


@dataclass(frozen=True)
class Coding:
    """Where the boxes and scores are in a model's outputs.

    Attributes:
        outputs: their names. Side by side they make a table with a row for each box, and the box in its first columns.
        boxes: `corners`; `centres` with sizes; those `rotated` by the radians in the last column; or YOLOX's offsets
            and logarithms within the cells of a `grid`.
        scores: what follows the box. One score and the class's number; or a score for each class, as a probability,
            as a logit, as a logit of a softmax whose last class is "no object", or as a probability that the
            objectness before them multiplies.
        class_count: None where the outputs do not tell.
        images: how an image's rows are found: along a batch `axis`, by a first `column`, or `alone` in the outputs.
        order: the columns that make the table, for a model that has them in another order.
        keypoints: how many there are in the table's last columns, and the values of each.
        keypoint_logits: the output with their confidences.
        masks: the output with each box's mask, or with prototypes that the table's last columns weigh.
    """

    outputs: tuple[str, ...]
    boxes: Literal["corners", "centres", "rotated", "grid"]
    scores: Literal["labelled", "probabilities", "logits", "softmax", "objectness"]
    class_count: int | None = None
    transposed: bool = False  # the table has a column for each box
    normalised: bool = False  # boxes are in shares of the image
    images: Literal["axis", "column", "alone"] = "axis"
    order: tuple[int, ...] | None = None
    keypoints: tuple[int, int] | None = None
    keypoint_logits: str | None = None
    masks: str | None = None
    mask_kind: Literal["prototypes", "logits", "probabilities"] = "prototypes"

    def part(self, output: np.ndarray, index: int) -> np.ndarray:
        """Take the image at `index` of a batch out of an output."""
        if self.images == "column":
            return output[output[:, 0] == index]
        return output[index] if self.images == "axis" else output

    def table(self, outputs: Mapping[str, np.ndarray], index: int = 0) -> np.ndarray:
        """Make `[boxes, columns]` for the image at `index` of a batch."""
        parts = [self.part(outputs[name], index) for name in self.outputs]
        parts = [part.reshape(len(part), int(np.prod(part.shape[1:]))) for part in parts]
        table = np.hstack(parts) if len(parts) > 1 else parts[0].T if self.transposed else parts[0]
        return table if self.order is None else table[:, self.order]


@lru_cache(maxsize=16)
def grid_cells(height: int, width: int, count: int) -> np.ndarray | None:
    """`[count, 3]` column, row and stride of each cell, if some usual head has so many cells at this size."""
    for strides in STRIDES:
        shapes = [(-(-height // stride), -(-width // stride), stride) for stride in strides]
        if sum(rows * columns for rows, columns, _ in shapes) == count:
            levels = [[(x, y, stride) for y in range(rows) for x in range(columns)] for rows, columns, stride in shapes]
            return np.concatenate(levels).astype(np.float32)
    return None
