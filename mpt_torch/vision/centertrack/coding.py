"""Between boxes in the input's pixels and what the heads give: Gaussian peaks, and regressions in cells."""

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from mpt_torch.ops.boxes import iou
from mpt_torch.vision.centertrack.network import STRIDE

_OVERLAP = 0.7  # CornerNet's: a peak is as wide as a box can be off and still overlap this much
_CHUNK = 16  # peaks drawn at once, which bounds the memory
_FAINTEST = -30.0  # exponents below this would give denormal numbers, which are slow
TRACKED_BOXES = ("ltrb", "wh")
_MIN_SIZE = 0.25  # cells


def centres_and_sizes(boxes: Tensor) -> tuple[Tensor, Tensor]:
    """`[..., 4]` xyxy -> `[..., 2]` twice."""
    return (boxes[..., :2] + boxes[..., 2:]) / 2, boxes[..., 2:] - boxes[..., :2]


def peak_deviations(sizes: Tensor) -> Tensor:
    """Sigma `[K]` for boxes of `sizes` `[K, 2]`, by the rule that CenterNet uses."""
    span, area = sizes.sum(1), sizes.prod(1)
    radius = ((_OVERLAP * span) ** 2 + 4 * _OVERLAP * (1 - _OVERLAP) * area).sqrt() - _OVERLAP * span
    return (2 * radius + 1) / 6


def draw_peaks(centres: Tensor, sizes: Tensor, height: int, width: int) -> Tensor:
    """`[height, width]`: the highest of the Gaussians, each exactly 1 in the cell that holds its centre.

    `centres` and `sizes` are `[K, 2]` x, y in cells.
    """
    cells, spread = centres.floor(), -2 * peak_deviations(sizes)[:, None] ** 2
    across = (torch.arange(width, device=centres.device) - cells[:, :1]) ** 2 / spread
    down = (torch.arange(height, device=centres.device) - cells[:, 1:]) ** 2 / spread
    exponent = centres.new_full((height, width), _FAINTEST)
    for start in range(0, len(centres), _CHUNK):
        chunk = slice(start, start + _CHUNK)
        exponent = exponent.maximum((down[chunk, :, None] + across[chunk, None, :]).amax(0))
    return exponent.exp()


def find_peaks(scores: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The highest 3x3 maxima of `[B, h, w]`: scores `[B, K]`, falling, and cells `[B, K, 2]` column, row.

    Where there are fewer than K, the rest score -1.
    """
    highest = max_pool2d(scores[:, None], 3, 1, 1)[:, 0]
    best, index = scores.where(scores == highest, -1).flatten(1).topk(min(count, scores[0].numel()))
    return best, torch.stack([index % scores.shape[2], index // scores.shape[2]], 2)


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
