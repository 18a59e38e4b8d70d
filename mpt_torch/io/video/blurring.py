"""Hiding people in a frame."""

import math

import numpy as np
from PIL import Image

_PADDING = 0.15  # of a box's shorter side, since hair and hands reach out of it
_CELLS = 3  # of one colour each, across that side; a face is smaller than one or two of them


def blur_boxes(image: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    """Give a copy of `image` `[H, W, 3]` in which `boxes` `[M, 4]`, as x1, y1, x2, y2, hold only a few mean colours.

    Unlike a Gaussian blur, this cannot be undone, since the detail is not there any more.
    """
    height, width = image.shape[:2]
    canvas = Image.fromarray(image)
    boxes = np.asarray(boxes, np.float64).reshape(-1, 4)
    boxes = boxes[np.isfinite(boxes).all(1)]
    for x1, y1, x2, y2 in sorted(boxes.tolist(), key=lambda box: (box[2] - box[0]) * (box[3] - box[1])):
        pad = _PADDING * min(x2 - x1, y2 - y1) + 1
        left, top = max(math.floor(x1 - pad), 0), max(math.floor(y1 - pad), 0)
        right, bottom = min(math.ceil(x2 + pad), width), min(math.ceil(y2 + pad), height)
        if pad > 0 and right > left and bottom > top:
            size, cell = (right - left, bottom - top), (min(x2 - x1, y2 - y1) + 2 * pad) / _CELLS
            cells = (max(round(size[0] / max(cell, 4)), 1), max(round(size[1] / max(cell, 4)), 1))
            means = canvas.crop((left, top, right, bottom)).resize(cells, Image.Resampling.BOX)
            canvas.paste(means.resize(size, Image.Resampling.BILINEAR), (left, top))
    return np.array(canvas)
