"""Whether an ONNX detector's outputs can mean what a layout takes them to mean."""

import numpy as np

from mpt_torch.vision.external.layouts import Coding

_LARGEST_SHARE = 2  # of an image, in a normalised box
_FARTHEST = 4  # sides of the image, from its corner to most boxes
_FEWEST = 8  # boxes, to judge by how their values lie
_PRIOR = -2  # a head with a sigmoid for each class keeps most logits far below this


def are_shares(table: np.ndarray) -> bool:
    """Whether the boxes in a table's first columns are in shares of the image."""
    return bool((np.abs(table[:, :4]) <= _LARGEST_SHARE).all())


def are_whole(column: np.ndarray) -> bool:
    """Whether the values are whole numbers, as those of classes are."""
    return bool((column == column.round()).all())


def are_corners(table: np.ndarray) -> bool:
    """Whether nearly every box's second point lies beyond its first. Most sizes are less than their centres."""
    boxes = table[table[:, :4].any(1), :4]
    ordered = np.count_nonzero((boxes[:, 2:] > boxes[:, :2]).all(1))
    return len(boxes) >= _FEWEST and not are_shares(boxes) and bool(ordered > 0.95 * len(boxes))


def kind_of_logits(logits: np.ndarray) -> str | None:
    """Tell from `[queries, classes]` whether the last class is a `softmax`'s "no object", or each has a `sigmoid`."""
    if logits.shape[1] > 1 and np.mean((logits.argmax(1) == logits.shape[1] - 1) & (logits[:, -1] > 0)) > 0.5:
        return "softmax"
    return "sigmoid" if np.median(logits) < _PRIOR else None


def fault_in_boxes(coding: Coding, table: np.ndarray, size: tuple[int, int]) -> str | None:
    """Say what cannot be right in `table` `[boxes, columns]` for an image of `size`, if it is read by `coding`."""
    if coding.class_count is not None and coding.class_count < 1:
        return "it has no class"
    if coding.scores not in ("logits", "softmax"):
        count = 1 if coding.scores == "labelled" else (coding.class_count or 0) + (coding.scores == "objectness")
        if (np.abs(table[:, 4 : 4 + count] - 0.5) > 0.51)[table[:, 4] != -1].any():  # some pad their rows with -1
            return "its scores are not between 0 and 1"
    table = table[table[:, :4].any(1) & np.isfinite(table[:, :6]).all(1) & (table[:, 4] != -1)]
    if coding.scores == "labelled" and not are_whole(table[:, 5]):
        return "its classes are not whole numbers"
    if coding.boxes == "grid" or not len(table):
        return None
    if coding.normalised and not are_shares(table):
        return "its boxes are in pixels, and not in shares of the image"
    if len(table) >= _FEWEST and not coding.normalised and are_shares(table):
        return "its boxes are no larger than a pixel"
    if np.median(np.abs(table[:, :4]).max(1)) > _FARTHEST * max(size):
        return "its boxes lie far outside the image"
    sizes = table[:, 2:4] - table[:, :2] if coding.boxes == "corners" else table[:, 2:4]
    if (sizes < 0).any(1).sum() > max(len(table) / 2, 2):
        return "most of its boxes have a negative size"
    if coding.boxes == "centres" and are_corners(table):
        return "its boxes are two corners, and not a centre and a size"
    return None
