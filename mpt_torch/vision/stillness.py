"""Telling quickly that a camera has not moved."""

import torch
from torch import Tensor

_STEP = 4  # between the pixels that are sampled
_CELL = 8  # samples along a cell's side
_MIN_TEXTURE = 4 * 8**2 * _CELL**2 // 8  # a gradient of 8 grey levels a pixel in an eighth of the samples
_STEPS_A_PIXEL = 16  # a cell that has moved by less than one of them stands still
_MIN_SHARE = 0.75  # of the textured cells
_MIN_CELLS = 16


def stands_still(before: Tensor, after: Tensor, boxes: Tensor) -> Tensor:
    """`[B]`: whether most of the background is where it was. False where that is in doubt.

    Each cell of a grid gets the least-squares shift along x and along y, in integers so that no batch rounds it.

    Args:
        before, after: `[B, H, W]` uint8, with sides that are multiples of 32.
        boxes: `[B, M, 4]` in 0..1 of the frame. The cells whose middle they cover are left out.
    """

    def sample(image: Tensor, down: int = 0, right: int = 0) -> Tensor:
        return image[:, 1 + down :: _STEP, 1 + right :: _STEP].int()

    def by_cell(values: Tensor) -> Tensor:
        rows = values.unflatten(2, (-1, _CELL)).sum(3, dtype=torch.int32)
        return rows.unflatten(3, (-1, _CELL)).sum(4, dtype=torch.int32)

    change = sample(after) - sample(before)
    doubled = torch.stack([sample(after, 0, 1) - sample(after, 0, -1), sample(after, 1) - sample(after, -1)], 1)
    texture, pull = by_cell(doubled * doubled), by_cell(doubled * change[:, None])
    x, y = ((torch.arange(side, device=boxes.device) + 0.5) / side for side in texture.shape[:1:-1])
    x1, y1, x2, y2 = boxes[..., None].unbind(2)
    covered = (((y > y1) & (y < y2))[..., None] & ((x > x1) & (x < x2))[:, :, None]).any(1)
    voting = (texture >= _MIN_TEXTURE) & ~covered[:, None]
    still = voting & (2 * _STEPS_A_PIXEL * pull.abs() < texture)
    voters, votes = voting.sum((2, 3)), still.sum((2, 3))
    return ((voters >= _MIN_CELLS) & (votes >= _MIN_SHARE * voters)).all(1)
