"""Finding the boxes of the same frame that a box overlaps."""

import numpy as np

from mpt_torch.offline.rows import spread
from mpt_torch.ops.boxes import array_iou

_PAIRS = 1 << 18  # compared at once


class BoxIndex:
    """Boxes `[4, R]` in frames `[R]`, sorted so that a query reads only those near it in its frame."""

    def __init__(self, frames: np.ndarray, boxes: np.ndarray) -> None:
        centres = (boxes[0] + boxes[2]) / 2
        self.low, self.high = (float(centres.min()), float(centres.max())) if len(frames) else (0.0, 0.0)
        keys = self._keys(frames, centres)
        self.order = np.argsort(keys)
        self.keys, self.frames, self.boxes = keys[self.order], frames, boxes

    def _keys(self, frames: np.ndarray, x: np.ndarray) -> np.ndarray:
        return frames + (x.clip(self.low, self.high) - self.low) * (0.5 / (self.high - self.low or 1))

    def overlaps(self, frames: np.ndarray, boxes: np.ndarray, least: float) -> tuple[np.ndarray, ...]:
        """The query, the indexed box and the IoU `[P]` of each pair whose IoU is above `least`."""
        centres = (boxes[0] + boxes[2]) / 2
        reach = (boxes[2] - boxes[0]) * max(1 - least, (1 / least - 1) / 2)  # no centre further off overlaps enough
        first = np.searchsorted(self.keys, self._keys(frames, centres - reach))
        counts = np.searchsorted(self.keys, self._keys(frames, centres + reach), "right") - first
        ends = np.searchsorted(np.cumsum(counts), np.arange(_PAIRS, counts.sum(), _PAIRS)).tolist()
        found = []
        for start, stop in zip([0, *ends], [*ends, len(counts)], strict=True):
            query, place = spread(counts[start:stop])
            query += start
            other = self.order[first[query] + place]
            overlap = array_iou(boxes.take(query, 1), self.boxes.take(other, 1))
            close = np.flatnonzero(overlap > least)
            close = close[frames[query[close]] == self.frames[other[close]]]  # keys blur at huge frame numbers
            found.append((query[close], other[close], overlap[close]))
        return tuple(np.concatenate(part) for part in zip(*found, strict=True))
