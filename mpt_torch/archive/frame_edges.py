"""Keeping a result inside the frame where its detection is. A filter or a smoother overshoots at the edges."""

import numpy as np

from mpt_torch.offline.rows import BOX, FRAME, ID, SOURCE

_SLACK = 0.01  # pixels: a box that ends on the edge may have been rounded past it


def kept_inside(rows: np.ndarray, detections: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """`rows` `[R, 9]`, cut to a frame of this height and width where their `detections` `[D, 6 or more]` lie inside.

    A row without a detection is cut if those before and after it in its track lie inside. Boxes that the detector
    itself let reach past the edge are left whole.
    """
    limits = np.array(size[::-1] * 2, np.float64)
    if not ((rows[:, BOX] < 0) | (rows[:, BOX] > limits)).any():
        return rows
    seen = rows[:, SOURCE] >= 0
    boxes = np.full((len(rows), 4), np.nan)
    boxes[seen] = detections[rows[seen, SOURCE].astype(np.int64), 1:5]
    outside: np.ndarray = np.asarray(((boxes < -_SLACK) | (boxes > limits + _SLACK)).any(1))
    if not seen.all():
        order = np.lexsort((rows[:, FRAME], rows[:, ID]))
        own = outside.copy()
        for way in (order, order[::-1]):
            nearest = way[np.maximum.accumulate(np.where(seen[way], np.arange(len(way)), 0))]
            outside[way] |= own[nearest] & (rows[nearest, ID] == rows[way, ID])
    cut = np.clip(rows[:, BOX], 0, limits)
    vanished = (cut[:, 2:] <= cut[:, :2]).any(1)
    cut[vanished & seen] = np.clip(boxes[vanished & seen], 0, limits)
    result = rows.copy()
    result[:, BOX] = np.where((outside | (vanished & ~seen))[:, None], rows[:, BOX], cut)
    return result
