"""Boxes for the frames that a profile's stride skipped, whatever the preset and its post-processing."""

from collections.abc import Iterable, Iterator

import numpy as np

from mpt_torch.archive.video import Video
from mpt_torch.offline.interpolation import fill_gaps
from mpt_torch.offline.rows import FRAME, ID, SOURCE


def fill_skipped(pieces: Iterable[np.ndarray], video: Video) -> Iterator[np.ndarray]:
    """A video's rows `[R, 9]`, some whole frames at a time, kept to the frames `video.fills`.

    If it `fills_stride`, boxes are interpolated between two looks, and held before the first and after the last.
    """
    if (frames := video.fills) is None:
        yield from pieces
        return
    for rows in _filled(pieces, video.stride, frames) if video.fills_stride else pieces:
        yield rows[(rows[:, FRAME] >= frames.start) & (rows[:, FRAME] < frames.stop)]


def _filled(pieces: Iterable[np.ndarray], stride: int, frames: range) -> Iterator[np.ndarray]:
    last = np.zeros((0, 9))  # the rows of the latest frame
    for piece in (piece for piece in pieces if len(piece)):
        if not len(last) and (first := piece[0, FRAME]) - frames.start < stride:
            yield _held(piece[piece[:, FRAME] == first], range(frames.start, int(first)))
        rows = np.concatenate([last, piece])
        rows = fill_gaps(rows[np.lexsort((rows[:, FRAME], rows[:, ID]))], 0, np.inf, stride)
        rows = rows[np.lexsort((rows[:, ID], rows[:, FRAME]))][len(last) :]
        last = rows[rows[:, FRAME] == rows[-1, FRAME]]
        yield rows
    near_the_end = len(last) and frames.stop - last[0, FRAME] <= stride
    yield _held(last, range(int(last[0, FRAME]) + 1, frames.stop)) if near_the_end else last[:0]


def _held(rows: np.ndarray, frames: range) -> np.ndarray:
    copies = np.tile(rows, (len(frames), 1))
    copies[:, FRAME], copies[:, SOURCE] = np.repeat(frames, len(rows)), -1
    return copies
