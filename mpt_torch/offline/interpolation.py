"""Filling gaps linearly, and Gaussian smoothed interpolation (GSI). Rows are as `by_track` gives them."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from mpt_torch.offline.rows import BOX, FRAME, ID, LABEL, SOURCE, new_track, run_lengths, spread

_NOISE = 1e-10
_WINDOW = 512  # rows solved at once; the exact solve is cubic in the length
_MARGIN = 96  # rows at each inner edge of a window that only give context


def fill_gaps(rows: np.ndarray, max_gap: float, min_length: float, stride: int = 1) -> np.ndarray:
    """Interpolate gaps of up to `max_gap` frames, in tracks that were seen for `min_length` frames or more.

    A detection counts for `stride` frames, and the frames that the stride skipped are filled in every track.
    """
    same = ~new_track(rows)
    starts, lengths = run_lengths(~same)
    seen = np.add.reduceat(rows[:, SOURCE] >= 0, starts, dtype=np.int64)
    established = np.repeat(seen * stride >= min_length, lengths)[1:]
    missing = np.diff(rows[:, FRAME]) - 1
    fill = same & ((established & (missing <= max_gap)) | (missing < stride))
    return interpolate(rows, fill)[0]


def interpolate(
    rows: np.ndarray, fill: np.ndarray, times: Callable[[np.ndarray], np.ndarray] = np.asarray, step: int = 1
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fill the gaps marked in `fill` `[R - 1]` every `step` frames, in proportion to the `times` of the frames.

    Returns:
        All the rows, the positions `[N]` of the new ones among them, and the given row `[N]` that each comes after.
    """
    missing = np.where(fill, np.diff(rows[:, FRAME]) - 1, 0).astype(np.int64) // step
    gaps = np.flatnonzero(missing)
    gap, place = spread(missing[gaps])
    before = gaps[gap]
    added = rows.take(before, 0)
    moving = slice(BOX.start, LABEL)  # the box and the score
    added[:, FRAME] += (place + 1) * step
    start, now, stop = (times(frames) for frames in (rows[before, FRAME], added[:, FRAME], rows[before + 1, FRAME]))
    added[:, moving] += (rows[before + 1, moving] - added[:, moving]) * ((now - start) / (stop - start))[:, None]
    added[:, SOURCE] = -1
    filled = rows.repeat(np.append(missing, 0) + 1, 0)
    new = before + np.arange(1, len(before) + 1)
    filled[new] = added
    return filled, new, before


def smooth(rows: np.ndarray, tau: float) -> np.ndarray:
    """Replace each unbroken run of a track's boxes by the mean of a Gaussian process, in time linear in its length."""
    boxes = rows[:, BOX].copy()
    broken = new_track(rows) | (np.diff(rows[:, FRAME]) != 1)
    for start, length in zip(*(part.tolist() for part in run_lengths(broken)), strict=True):
        boxes[start : start + length] = _smooth_run(boxes[start : start + length], tau)
    overturned = np.flatnonzero((boxes[:, 2] <= boxes[:, 0]) | (boxes[:, 3] <= boxes[:, 1]))  # by an overshoot
    boxes[overturned] = rows[overturned, BOX]
    rows = rows.copy()
    rows[:, BOX] = boxes
    return rows


def _smooth_run(boxes: np.ndarray, tau: float) -> np.ndarray:
    length = len(boxes)
    size = min(length, _WINDOW)
    # The published scale falls to nothing at tau^3 rows, so a long track takes that of its windows.
    basis, shrink = _smoother(size, min(max(tau * math.log(tau**3 / size), 1 / tau), tau**2))
    if length == size:
        return basis @ (shrink * (basis.T @ boxes))
    smoothed = np.empty_like(boxes)
    done = 0
    while done < length:
        first = min(max(done - _MARGIN, 0), length - size)
        stop = length if first + size == length else first + size - _MARGIN
        smoothed[done:stop] = basis[done - first : stop - first] @ (shrink * (basis.T @ boxes[first : first + size]))
        done = stop
    return smoothed


@functools.lru_cache(maxsize=_WINDOW)
def _smoother(size: int, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """K (K + noise)^-1 for the RBF kernel K as eigenvectors `[size, r]` and their weights `[r, 1]`.

    K has few eigenvalues above the noise, so a pivoted Cholesky factor of low rank holds all that matters of it.
    """
    times = np.arange(size) / scale
    factor, residual = np.zeros((size, size)), np.ones(size)
    rank = 0
    while rank < size and residual[pivot := residual.argmax()] > _NOISE * 1e-4:
        column = np.exp(-0.5 * (times - times[pivot]) ** 2) - factor[:rank, pivot] @ factor[:rank]
        factor[rank] = column / math.sqrt(residual[pivot])
        residual -= factor[rank] ** 2
        rank += 1
    basis, singular, _ = np.linalg.svd(factor[:rank].T, full_matrices=False)
    return basis, (singular**2 / (singular**2 + _NOISE))[:, None]


def fill_skipped(pieces: Iterable[np.ndarray], stride: int, frames: range) -> Iterator[np.ndarray]:
    """Yield a video's rows `[R, 9]`, some whole frames at a time, with a box in each of `frames` and in no other.

    Boxes are interpolated between two looks, and held before the first and after the last.
    """
    for rows in _filled(pieces, stride, frames) if stride > 1 else pieces:
        yield rows[(rows[:, FRAME] >= frames.start) & (rows[:, FRAME] < frames.stop)]


def _filled(pieces: Iterable[np.ndarray], stride: int, frames: range) -> Iterator[np.ndarray]:
    last = np.zeros((0, 9))  # the rows of the latest frame
    for piece in (piece for piece in pieces if len(piece)):
        if not len(last) and (first := piece[0, FRAME]) - frames.start < stride:
            yield held(piece[piece[:, FRAME] == first], range(frames.start, int(first)))
        rows = np.concatenate([last, piece])
        rows = fill_gaps(rows[np.lexsort((rows[:, FRAME], rows[:, ID]))], 0, np.inf, stride)
        rows = rows[np.lexsort((rows[:, ID], rows[:, FRAME]))][len(last) :]
        last = rows[rows[:, FRAME] == rows[-1, FRAME]]
        yield rows
    near_the_end = len(last) and frames.stop - last[0, FRAME] <= stride
    yield held(last, range(int(last[0, FRAME]) + 1, frames.stop)) if near_the_end else last[:0]


def held(rows: np.ndarray, frames: range) -> np.ndarray:
    """Repeat one frame's `rows` `[K, 9]` in each of `frames`, as rows without a detection."""
    copies = np.tile(rows, (len(frames), 1))
    copies[:, FRAME], copies[:, SOURCE] = np.repeat(frames, len(rows)), -1
    return copies
