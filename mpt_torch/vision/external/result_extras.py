"""The keypoints, rotated boxes and masks in the results of detection libraries."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from mpt_torch.vision.external.decoding import sigmoid
from mpt_torch.vision.external.results import numbers_of
from mpt_torch.vision.extras import CORNERS, KEYPOINTS, MASKS, Mask, mask_array


def extras_of(result: Any, kept: np.ndarray, size: tuple[int, int]) -> dict[str, np.ndarray]:
    """Take what a result has beside its boxes, for those that are `kept` `[M]` bool, in a frame of `size`."""

    def part(*names: str) -> Any:
        holders = (result, data) if isinstance(data := getattr(result, "data", None), Mapping) else (result,)
        found = (
            own.get(name) if isinstance(own, Mapping) else getattr(own, name, None) for own in holders for name in names
        )
        return next((value for value in found if value is not None), None)

    extras: dict[str, np.ndarray | None] = {}
    if (keypoints := part("keypoints", "xy")) is not None:
        extras[KEYPOINTS] = points = _points(_unwrapped(keypoints), "keypoints", kept, (None, (2, 3)))
        if points is not None and points.shape[2] == 2:
            extras[KEYPOINTS] = points = np.pad(points, ((0, 0), (0, 0), (0, 1)), constant_values=1)
        for name in ("keypoints_scores", "keypoint_confidence"):  # torchvision's are logits
            if points is not None and len(kept) and (given := part(name)) is not None:
                if (scores := numbers_of(given, name)).shape != (len(kept), points.shape[1]):
                    raise ValueError(f"{name} must have shape {[len(kept), points.shape[1]]}, not {list(scores.shape)}")
                points[..., 2] = sigmoid(scores[kept]) if name == "keypoints_scores" else scores[kept]
    if (corners := getattr(part("obb"), "xyxyxyxy", part("corners", "xyxyxyxy"))) is not None:
        extras[CORNERS] = _points(corners, "corners", kept, (4, (2,)))
    if (masks := part("masks", "mask")) is not None:
        extras[MASKS] = _masks(_unwrapped(masks), kept, size, letterboxed=hasattr(masks, "orig_shape"))
    return {name: extra for name, extra in extras.items() if extra is not None}


def _unwrapped(value: Any) -> Any:
    """Ultralytics keeps its tensors in objects."""
    return value if isinstance(value, np.ndarray | Tensor) else getattr(value, "data", value)


def _points(given: Any, what: str, kept: np.ndarray, shape: tuple[int | None, tuple[int, ...]]) -> np.ndarray | None:
    """`shape` is the number of points, and the numbers of values that one may have. Empty results have any shape."""
    points, (count, widths) = numbers_of(given, what, np.float32), shape
    if points.ndim == 3 and len(points) == len(kept) and count in (None, points.shape[1]) and points.shape[2] in widths:
        return points[kept] if points.shape[1] else None
    if len(kept):
        wanted = f"[{len(kept)}, {count or 'K'}, {' or '.join(map(str, widths))}]"
        raise ValueError(f"{what} must have shape {wanted}, not {list(points.shape)}")
    return None


def _masks(given: Any, kept: np.ndarray, size: tuple[int, int], letterboxed: bool) -> np.ndarray:
    if len(kept) and (not hasattr(given, "__len__") or len(given) != len(kept)):
        raise ValueError(f"masks must have shape [{len(kept)}, H, W], a mask for each box")
    masks = []
    for index in np.flatnonzero(kept).tolist():
        own = given[index]
        pixels = (own.detach() > 0.5).cpu().numpy() if isinstance(own, Tensor) else np.asarray(own)
        pixels = pixels[0] if pixels.ndim == 3 and len(pixels) == 1 else pixels
        if pixels.ndim != 2 or pixels.dtype.kind not in "fiub":
            raise ValueError(f"masks must be numbers of shape [M, H, W], not [M, {str(list(pixels.shape))[1:]}")
        scale = np.divide(size, pixels.shape)
        scale = np.full(2, scale.max()) if letterboxed else scale
        top, left = (size - scale * pixels.shape) / 2
        masks.append(Mask.of(pixels if pixels.dtype == bool else pixels > 0.5).moved(left, top, scale[::-1]))
    return mask_array(masks)
