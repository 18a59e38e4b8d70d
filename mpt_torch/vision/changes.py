"""Telling where a picture has changed since it was last looked at."""

import numpy as np
import torch
from torch.nn.functional import interpolate

from mpt_torch.io.video.frames import Pixels, size_of

CELL = 8  # pixels of a thumbnail along a cell's side
_USUAL_SIDE, _MOST_REDUCTION = 320, 6  # somebody 30 pixels tall must still fill a few
_LEAST_CHANGE, _MOST_NOISE = 12, 28  # of 255
_NOISE_FACTOR = 6  # times the lower quartile of the differences, which makes over five standard deviations
_LEAST_PIXELS = 2  # in a cell


def thumbnail_of(pixels: Pixels) -> np.ndarray:
    """Average a frame down to `[h, w, 3]` uint8 RGB in whole cells, which takes out most of a sensor's noise."""
    size = size_of(pixels)
    reduction = min(max(max(size) / _USUAL_SIDE, 1), _MOST_REDUCTION)
    height, width = (max(round(side / reduction / CELL), 1) * CELL for side in size)
    if not isinstance(pixels, np.ndarray):
        return pixels.scaled(height, width)
    planes = interpolate(
        torch.from_numpy(pixels).permute(2, 0, 1)[None], (height, width), mode="bilinear", antialias=True
    )
    return planes[0].permute(1, 2, 0).contiguous().numpy()


def changed_cells(reference: np.ndarray, thumbnail: np.ndarray) -> np.ndarray:
    """Mark `[h / CELL, w / CELL]` the cells in which two thumbnails differ by more than their noise.

    The `reference` is as old as each cell's last look, so a change counts however slowly it came.
    """
    differences = np.maximum(reference, thumbnail) - np.minimum(reference, thumbnail)
    difference = np.maximum(np.maximum(differences[..., 0], differences[..., 1]), differences[..., 2])
    sample = difference[::3, ::3].ravel()
    quartile = int(np.bincount(sample).cumsum().searchsorted(len(sample) / 4))
    changed = difference > min(max(_NOISE_FACTOR * quartile, _LEAST_CHANGE), _MOST_NOISE)
    by_row = changed.view(np.uint8).reshape(-1, CELL, changed.shape[1]).sum(1, dtype=np.uint8)
    return by_row.reshape(len(by_row), -1, CELL).sum(2) >= _LEAST_PIXELS


def with_cells(reference: np.ndarray, thumbnail: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Give `reference` with the marked `cells` taken from `thumbnail`."""
    if cells.all():
        return thumbnail
    marked = cells.repeat(CELL, 0).repeat(CELL * 3, 1).reshape(reference.shape)
    return np.where(marked, thumbnail, reference)
