"""Sparse optical flow for a batch of frame pairs: corners, and pyramidal Lucas-Kanade.

Shapes are fixed and nothing is read back from the device. Each pair's result is the same, to the bit, in any batch.
"""

import torch
from torch import Tensor
from torch.nn.functional import grid_sample, max_pool2d, pad

VIEW_SIZE = (256, 448)  # height and width that every frame is reduced to, whatever its shape
_CELL = 8  # at most one corner is taken from each square of this side at half size
_CORNERS = 112
_MIN_RESPONSE = 0.5  # grey levels a pixel, squared: less is the noise of a flat wall
_RADIUS = 3
_ITERATIONS = (2, 1, 1, 2, 4)  # at full size, half size, ...
_DAMPING = 1.0
_MIN_CORRELATION = 0.7


def build_pyramid(grey: Tensor) -> list[Tensor]:
    """`[B, H, W]` uint8 -> `[B, 1, H / 2^level, W / 2^level]` for each level."""
    levels = [grey[:, None].float()]
    for _ in _ITERATIONS[1:]:
        rows = levels[-1][:, :, ::2] + levels[-1][:, :, 1::2]
        levels.append((rows[..., ::2] + rows[..., 1::2]) / 4)
    return levels


def find_corners(pyramid: list[Tensor], boxes: Tensor) -> tuple[Tensor, Tensor]:
    """The strongest Shi-Tomasi corners, spread over a grid, outside `boxes` `[B, M, 4]`.

    Returns:
        Points `[B, N, 2]` and whether each is usable `[B, N]`. Boxes and points are in 0..1 of the frame.
    """
    image = pyramid[1]
    height, width = image.shape[2:]
    x, y = ((torch.arange(side, device=image.device) + 0.5) / side for side in (width, height))
    x1, y1, x2, y2 = boxes[..., None].unbind(2)
    columns, rows = (x > x1 - 2 / width) & (x < x2 + 2 / width), (y > y1 - 2 / height) & (y < y2 + 2 / height)
    free = (rows.transpose(1, 2).float() @ columns.float()) == 0
    inside = ((y - 0.5).abs() < 0.5 - 3 / height)[:, None] & ((x - 0.5).abs() < 0.5 - 3 / width)
    response = _cornerness(image) * (free & inside)[:, None]
    best, index = max_pool2d(response, _CELL, return_indices=True)
    best, order = best.flatten(1).sort(dim=1, descending=True, stable=True)
    index = index.flatten(1).gather(1, order[:, :_CORNERS])
    return torch.stack([x[index % width], y[index // width]], 2), best[:, :_CORNERS] > _MIN_RESPONSE


def _cornerness(image: Tensor) -> Tensor:
    """`[B, 1, H, W]`: the lesser eigenvalue of the gradients' mean products over 3x3 pixels.

    kornia's `gftt_response` is alike, but its convolutions take longer on a CPU than all the rest of the flow.
    """
    by_x, by_y = _gradients(image)
    products = torch.cat([by_x * by_x, by_x * by_y, by_y * by_y], 1)
    products = products[:, :, :-2] + products[:, :, 1:-1] + products[:, :, 2:]
    xx, xy, yy = (products[..., :-2] + products[..., 1:-1] + products[..., 2:]).split(1, 1)
    return pad((xx + yy - ((xx - yy).square() + 4 * xy * xy).sqrt()) / 18, (2, 2, 2, 2))


def _gradients(image: Tensor) -> tuple[Tensor, Tensor]:
    """By x and by y of `[..., H, W]`, each `[..., H - 2, W - 2]`."""
    return (image[..., 1:-1, 2:] - image[..., 1:-1, :-2]) / 2, (image[..., 2:, 1:-1] - image[..., :-2, 1:-1]) / 2


def follow_points(source: list[Tensor], target: list[Tensor], points: Tensor) -> tuple[Tensor, Tensor]:
    """Where `points` `[B, N, 2]` of the pyramid `source` are in `target`, and whether each was found `[B, N]`."""
    steps = torch.arange(-_RADIUS - 1, _RADIUS + 2, device=points.device, dtype=points.dtype)
    wide = torch.stack(torch.meshgrid(steps, steps, indexing="xy"), 2)  # a pixel more each way, for the gradients
    start = moved = points * 2 - 1  # grid_sample's coordinates
    for level in reversed(range(len(source))):
        height, width = source[level].shape[2:]
        pixel = points.new_tensor([2 / width, 2 / height])
        window = (wide[1:-1, 1:-1] * pixel).flatten(0, 1)
        around = _patches(source[level], start, (wide * pixel).flatten(0, 1)).unflatten(2, wide.shape[:2])
        template, solver = around[..., 1:-1, 1:-1].flatten(2), _solver(around) * pixel[:, None]
        for _ in range(_ITERATIONS[level]):
            patch = _patches(target[level], moved, window)
            moved = moved + (solver * (template - patch)[:, :, None]).sum(3)
    template, patch = _centred(template), _centred(patch)
    energy = (template * template).sum(2) * (patch * patch).sum(2)
    alike = (template * patch).sum(2) > _MIN_CORRELATION * energy.sqrt()
    return (moved + 1) / 2, alike & (moved.abs() < 1).all(2)


def _patches(image: Tensor, centres: Tensor, offsets: Tensor) -> Tensor:
    """`[B, N, P]` from `[B, 1, H, W]`, `[B, N, 2]` and `[P, 2]`."""
    # As complex numbers, the points add in whole vectors rather than two values at a time.
    grid = torch.view_as_real(torch.view_as_complex(centres)[..., None] + torch.view_as_complex(offsets))
    return grid_sample(image, grid, padding_mode="border", align_corners=False)[:, 0]


def _centred(patches: Tensor) -> Tensor:
    return patches - patches.mean(-1, keepdim=True)


def _solver(around: Tensor) -> Tensor:
    """`[B, N, 2, P]`: the least-squares map from a patch's difference to its shift in pixels.

    The gradients are centred, so a change of exposure moves nothing.
    """
    by_x, by_y = (_centred(gradient.flatten(2)) for gradient in _gradients(around))
    xx, xy, yy = ((one * other).sum(2, keepdim=True) for one, other in ((by_x, by_x), (by_x, by_y), (by_y, by_y)))
    damping = _DAMPING + 0.01 * (xx + yy)  # or a patch on an edge would slide far along it
    xx, yy = xx + damping, yy + damping
    return torch.stack([yy * by_x - xy * by_y, xx * by_y - xy * by_x], 2) / (xx * yy - xy * xy)[..., None]
