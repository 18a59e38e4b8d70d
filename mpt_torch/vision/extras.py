"""What a detector may give beside a box, and how that moves when the box does."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mpt_torch.tracking.columns import Track

KEYPOINTS = "keypoints"  # [M, K, 3] x, y, confidence
CORNERS = "corners"  # [M, 4, 2] of a rotated box, in order round it
MASKS = "masks"  # [M] of `Mask`, or None where a detection has none


@dataclass(frozen=True, eq=False)
class Mask:
    """An object's pixels, kept small: a hundred masks the size of a 1080p frame would take 200 MB.

    Attributes:
        patch: `[h, w]` bool, or logits that are positive on the object.
        box: x1, y1, x2, y2 of the part of the frame that the patch covers.
    """

    patch: np.ndarray
    box: tuple[float, ...]

    @classmethod
    def of(cls, pixels: np.ndarray) -> "Mask":
        """Cut the object out of a whole picture's `[H, W]` bool or logits, with a margin to interpolate in."""
        inside = pixels if pixels.dtype == bool else pixels > 0
        rows, columns = np.flatnonzero(inside.any(1)), np.flatnonzero(inside.any(0))
        if not len(rows):
            return cls(np.zeros((1, 1), bool), (0, 0, 0, 0))
        left, top = max(int(columns[0]) - 1, 0), max(int(rows[0]) - 1, 0)
        patch = pixels[top : rows[-1] + 2, left : columns[-1] + 2].copy()
        return cls(patch, (left, top, left + patch.shape[1], top + patch.shape[0]))

    def moved(self, left: float, top: float, scale: ArrayLike) -> "Mask":
        """Give the mask with each x at x * scale + left. `scale` may be one for x and one for y."""
        return Mask(self.patch, tuple((np.reshape(self.box, (2, 2)) * np.asarray(scale) + (left, top)).ravel()))

    def paint(self, canvas: np.ndarray) -> None:
        """Set the object's pixels in `canvas` `[H, W]` bool, with bilinear interpolation."""
        values, places = self.patch - np.float32(0.5 if self.patch.dtype == bool else 0), []
        for axis, (low, high) in enumerate((self.box[1::2], self.box[::2])):
            first, last = (int(np.clip(np.ceil(edge - 0.5), 0, canvas.shape[axis])) for edge in (low, high))
            if last <= first:
                return
            size = values.shape[axis]
            at = ((np.arange(first, last) + 0.5 - low) * size / (high - low) - 0.5).clip(0, size - 1)
            below, share = at.astype(int), np.expand_dims(at % 1, 1 - axis).astype(np.float32)
            values = values.take(below, axis) * (1 - share) + values.take(below + 1, axis, mode="clip") * share
            places.append(slice(first, last))
        canvas[tuple(places)] = values > 0


def mask_array(masks: Sequence[Mask]) -> np.ndarray:
    """Make the `[M]` array in which masks ride along."""
    return np.fromiter(masks, object, len(masks))


def moved(extras: Mapping[str, np.ndarray], left: float, top: float, scale: ArrayLike = 1.0) -> dict[str, np.ndarray]:
    """Take extras from the pixels of a crop to those of its frame: x becomes x * scale + left. `scale` may be x, y."""
    result, factors, shift = dict(extras), np.broadcast_to(scale, 2), np.array([left, top])
    for name in extras.keys() & {KEYPOINTS, CORNERS}:
        result[name] = points = extras[name].copy()
        points[..., :2] = points[..., :2] * factors + shift
    if MASKS in extras:
        result[MASKS] = mask_array([mask and mask.moved(left, top, factors) for mask in extras[MASKS]])
    return result


def following(extras: Mapping[str, np.ndarray], before: np.ndarray, after: np.ndarray) -> dict[str, np.ndarray]:
    """Shift the extras of boxes `before` `[M, 4]` as far as their centres have moved in `after`."""
    result, shifts = dict(extras), (after - before).reshape(-1, 2, 2).mean(1)
    for name in extras.keys() & {KEYPOINTS, CORNERS}:
        result[name] = extras[name].copy()
        result[name][..., :2] += shifts[:, None]
    if MASKS in extras:
        pairs = zip(extras[MASKS], shifts, strict=True)
        result[MASKS] = mask_array([mask and mask.moved(left, top, 1) for mask, (left, top) in pairs])
    return result


class Carrier:
    """Gives the rows of frames that the detector passed over the extras of its last look, moved with their boxes.

    Args:
        looks: `[L]` the rising numbers of the frames that were looked at.
    """

    def __init__(self, looks: np.ndarray) -> None:
        self._looks = looks
        self._tracks, self._extras = np.zeros((0, 6)), dict[str, np.ndarray]()  # of the last look

    def fill(self, tracks: np.ndarray, extras: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Fill in the `extras` of `tracks` `[R, 6 or more]`, which come some whole frames at a time and in order."""
        if not (extras and len(tracks) and len(self._looks)):
            return extras
        looks = self._looks[(np.searchsorted(self._looks, tracks[:, Track.FRAME], "right") - 1).clip(0)]
        looked = looks == tracks[:, Track.FRAME]
        known = np.concatenate([self._tracks, tracks[looked, :6]])
        riders = joined([self._extras, _rows(extras, looked)], [len(self._tracks), looked.sum()])
        places = {key: place for place, key in enumerate(map(tuple, known[:, [Track.FRAME, Track.ID]].tolist()))}
        sources = np.array(
            [places.get(key, -1) for key in zip(looks.tolist(), tracks[:, Track.ID].tolist(), strict=True)]
        )
        rows = np.flatnonzero(~looked & (sources >= 0))
        carried = following(_rows(riders, sources[rows]), known[sources[rows], Track.BOX], tracks[rows, Track.BOX])
        for name, extra in extras.items():
            extra[rows] = carried[name]
        latest = known[:, Track.FRAME] == looks.max()
        self._tracks, self._extras = known[latest], _rows(riders, latest)
        return extras


def _rows(extras: Mapping[str, np.ndarray], index: np.ndarray) -> dict[str, np.ndarray]:
    return {name: extra[index] for name, extra in extras.items()}


def joined(parts: Sequence[Mapping[str, np.ndarray]], counts: Sequence[int]) -> dict[str, np.ndarray]:
    """Concatenate the extras of groups of `counts` detections. What a group lacks is NaN, None or 0."""
    result = {}
    for name in dict.fromkeys(name for part in parts for name in part):
        like = max((part[name] for part in parts if name in part), key=len)
        blank = {"f": np.nan, "O": None}.get(like.dtype.kind, 0)
        result[name] = np.concatenate(
            [
                part[name] if name in part and count else np.full((count, *like.shape[1:]), blank, like.dtype)
                for part, count in zip(parts, counts, strict=True)
            ]
        )
    return result


def with_whole_masks(extras: Mapping[str, np.ndarray], height: int, width: int) -> dict[str, np.ndarray]:
    """Turn the masks among `extras` into `[M, H, W]` bool, as other libraries have them."""
    if MASKS not in extras or extras[MASKS].dtype != object:
        return dict(extras)
    canvases = np.zeros((len(extras[MASKS]), height, width), bool)
    for mask, canvas in zip(extras[MASKS], canvases, strict=True):
        if mask:
            mask.paint(canvas)
    return {**extras, MASKS: canvases}
