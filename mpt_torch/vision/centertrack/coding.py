"""Between boxes in the input's pixels and what the heads regress, which is in cells."""

import torch
from torch import Tensor

from mpt_torch.ops.boxes import iou
from mpt_torch.vision.centertrack.heatmaps import centres_and_sizes
from mpt_torch.vision.centertrack.network import STRIDE

TRACKED_BOXES = ("ltrb", "wh")
_MIN_SIZE = 0.25  # cells


def encode(cells: Tensor, boxes: Tensor, previous: Tensor) -> dict[str, Tensor]:
    """What each head should give `[K, channels]` at `cells` `[K, 2]`, for the same people's boxes `[K, 4]` twice."""
    boxes, previous = boxes / STRIDE, previous / STRIDE
    (centres, sizes), (old_centres, old_sizes) = centres_and_sizes(boxes), centres_and_sizes(previous)
    return {
        "size": sizes,
        "offset": centres - cells,
        "displacement": old_centres - centres,
        "tracked_wh": old_sizes - sizes,
        "tracked_ltrb": previous - old_centres.tile(2),
        "iou": iou(boxes, previous)[:, None],
    }


def decode(cells: Tensor, scores: Tensor, heads: dict[str, Tensor], tracked_box: str = "ltrb") -> Tensor:
    """`[..., 13]` box, score, class, displacement, tracked box and IoU, from `cells` `[..., 2]` and their outputs."""
    centres = cells + heads["offset"]
    old_centres = centres + heads["displacement"]
    if tracked_box == "wh":
        tracked = _box(old_centres, heads["size"] + heads["tracked_wh"])
    else:
        tracked = _box(*centres_and_sizes(old_centres.tile(2) + heads["tracked_ltrb"]))
    scores = scores[..., None]
    found = [_box(centres, heads["size"]), scores, torch.zeros_like(scores)]
    return torch.cat([*found, heads["displacement"] * STRIDE, tracked, heads["iou"].clamp(0, 1)], -1)


def _box(centres: Tensor, sizes: Tensor) -> Tensor:
    half = sizes.clamp(min=_MIN_SIZE) / 2
    return torch.cat([centres - half, centres + half], -1) * STRIDE
