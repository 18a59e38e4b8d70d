"""The ends of tracks, and the network's view of a pair of them.

A piece is `[..., LENGTH, 4]`: the frame, the box's centre and the logarithm of its height, in the order of time.
"""

import numpy as np

from mpt_torch.offline.rows import BOX, FRAME, ID, run_lengths

LENGTH = 30  # frames in a piece
COLUMNS = 4
MAX_GAP = 30  # frames from one track's last box to the next one's first
MAX_DISTANCE = 1.0  # between those boxes, in their heights
_SCALES = (1 / LENGTH, 3.0, 3.0, 3.0)  # bring each column to about -1..1
_LIMIT = 10.0


class Trajectories:
    """T tracks, from `rows` sorted by id and then frame, that can be read at any time."""

    def __init__(self, rows: np.ndarray) -> None:
        self.starts, self.lengths = run_lengths(np.diff(rows[:, ID]) != 0)
        self.first, self.last = rows[self.starts, FRAME], rows[self.starts + self.lengths - 1, FRAME]
        # All tracks lie end to end on one time line, so that one interpolation reads any of them.
        self._shift = np.cumsum(self.last - self.first + 1) - self.last
        self._times = rows[:, FRAME] + np.repeat(self._shift, self.lengths)
        x1, y1, x2, y2 = rows[:, BOX].T
        self._columns = ((x1 + x2) / 2, (y1 + y2) / 2, np.log(np.maximum(y2 - y1, 1e-9)))

    def at(self, tracks: np.ndarray, frames: np.ndarray) -> np.ndarray:
        """`[P, K, 4]` of `tracks` `[P]` at `frames` `[P, K]`. Beyond a track's end, its outermost box is repeated."""
        frames = frames.clip(self.first[tracks, None], self.last[tracks, None])
        times = frames + self._shift[tracks, None]
        return np.stack([frames, *(np.interp(times, self._times, column) for column in self._columns)], -1)

    def tails(self, tracks: np.ndarray, length: int = LENGTH) -> np.ndarray:
        """`[P, length, 4]`: the last frames of `tracks` `[P]`."""
        return self.at(tracks, self.last[tracks, None] + np.arange(1 - length, 1))

    def heads(self, tracks: np.ndarray, length: int = LENGTH) -> np.ndarray:
        """`[P, length, 4]`: the first frames of `tracks` `[P]`."""
        return self.at(tracks, self.first[tracks, None] + np.arange(length))


def relative(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """`[P, 2, K, 4]`: pieces `[P, K, 4]` seen from the middle of the gap between them, with places in box heights."""
    middle = (earlier[:, -1] + later[:, 0])[:, None, None] / 2
    pairs = np.stack([earlier, later], 1) - middle
    pairs[..., 1:3] /= np.exp(middle[..., 3:])
    return pairs


def network_input(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """`[P, 2, LENGTH, 4]` float32, which depends neither on the image's size nor on where in it the pair is."""
    return (relative(earlier, later) * _SCALES).clip(-_LIMIT, _LIMIT).astype(np.float32)
