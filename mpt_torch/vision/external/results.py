"""The kinds of result that detection libraries give, known by their shape so that none has to be imported."""

import zlib
from collections.abc import Mapping
from contextlib import suppress
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from mpt_torch.vision.classes import COCO_CLASSES, numbered_names, plain_name

_CORNERS = ("xmin", "ymin", "xmax", "ymax")
_NAMED_CLASSES = range(1000, 1_000_000)  # clear of models' own numbers, and exact in float32


class Columns(NamedTuple):
    """A frame's detections as their library holds them, in arrays, tensors or lists.

    Attributes:
        names: of the classes by number, as far as the result tells them.
        all_named: whether `names` has every class of the model, and not only those in this frame.
    """

    boxes: Any  # [M, 4] x1, y1, x2, y2
    scores: Any  # [M]
    labels: Any  # [M], or None
    names: Mapping[int, str] = {}
    all_named: bool = False


def columns_of(result: Any, known: Mapping[int, str] | None = None) -> Columns | None:
    """The parts of a dict, a list of dicts, or a result of supervision or Ultralytics; None for anything else.

    Labels that are words get the numbers that they have in `known`, or else those of `class_number`.
    """
    if isinstance(result, list | tuple) and result and isinstance(result[0], Mapping) and "box" in result[0]:
        result = _from_pipeline(result)
    if isinstance(result, Mapping):
        if "boxes" not in result:
            raise ValueError(f"a dict of detections needs boxes, scores and perhaps labels, not {list(result)[:8]}")
        return _columns(result["boxes"], result.get("scores"), result.get("labels"), known)
    if hasattr(result, "xyxy") and hasattr(result, "confidence"):  # supervision
        columns = _columns(result.xyxy, result.confidence, result.class_id, known)
        if (words := getattr(result, "data", {}).get("class_name")) is None:
            return columns
        if result.class_id is None:
            return _columns(result.xyxy, result.confidence, list(words), known)
        pairs = zip(map(int, result.class_id), map(str, words), strict=True)
        return columns._replace(names={label: word for label, word in pairs if word})
    if hasattr(result, "xy") and "xyxy" in getattr(result, "data", {}):  # supervision's KeyPoints, from RF-DETR
        boxes = SimpleNamespace(xyxy=result.data["xyxy"], class_id=result.class_id, data=result.data)
        boxes.confidence = getattr(result, "detection_confidence", None)
        return columns_of(boxes, known)
    return _from_ultralytics(result, known)


def numbers_of(value: Any, what: str, dtype: type = np.float64) -> np.ndarray:
    """Turn an array, a tensor or nested lists into an array. `what` names them in an error."""
    if isinstance(value, list | tuple) and value and all(isinstance(part, Tensor) for part in value):
        value = [part.detach().cpu().tolist() for part in value]
    with suppress(ValueError, TypeError, RuntimeError):
        array = value.detach().cpu().double().numpy() if isinstance(value, Tensor) else np.asarray(value)
        if array.dtype.kind in "fiu":
            return array.astype(dtype)
    raise ValueError(f"{what} must be an array or tensor of numbers, not {' '.join(repr(value).split())[:60]}")


def _from_pipeline(found: Any) -> dict[str, Any]:
    """A pipeline of Hugging Face gives a dict for each object."""
    try:
        boxes = [[own["box"][corner] for corner in _CORNERS] for own in found]
        return {"boxes": boxes, "scores": [own["score"] for own in found], "labels": [own["label"] for own in found]}
    except (LookupError, TypeError):
        raise ValueError(f"each dict in a list needs a score, a label and a box of {', '.join(_CORNERS)}") from None


def _from_ultralytics(result: Any, known: Mapping[int, str] | None) -> Columns | None:
    """`Results`, or its `Boxes` alone; or any object with `boxes` and `scores`."""
    boxes: Any = getattr(result, "boxes", result)
    boxes = getattr(result, "obb", None) if boxes is None else boxes  # their upright outlines
    if hasattr(boxes, "xyxy") and hasattr(boxes, "conf"):
        columns = _columns(boxes.xyxy, boxes.conf, getattr(boxes, "cls", None), known)
    elif boxes is not result and hasattr(result, "scores"):
        columns = _columns(boxes, result.scores, getattr(result, "labels", None), known)
    else:
        return None
    names = getattr(result, "names", None)
    return columns._replace(names=numbered_names(names), all_named=True) if names else columns


def _columns(boxes: Any, scores: Any, labels: Any, known: Mapping[int, str] | None) -> Columns:
    if not hasattr(boxes, "__len__"):
        raise ValueError(f"boxes must have shape [M, 4], not be {repr(boxes)[:60]}")
    if not len(boxes):
        return Columns(np.zeros((0, 4)), np.zeros(0), None)
    scores = np.ones(len(boxes)) if scores is None else scores
    if not (isinstance(labels, list | tuple | np.ndarray) and getattr(labels, "ndim", 1) == 1 and _words(labels)):
        return Columns(boxes, scores, labels)
    numbers = {plain_name(name): number for number, name in (known or {}).items()}
    own = {str(word): numbers.get(plain_name(word), class_number(word)) for word in labels}
    return Columns(boxes, scores, [own[word] for word in labels], {number: word for word, number in own.items()})


def _words(labels: Any) -> bool:
    return len(labels) > 0 and all(isinstance(label, str) for label in labels)


def class_number(name: str) -> int:
    """COCO's number for a name, or else one made of its letters, so that every run and every worker agrees on it."""
    if (name := plain_name(name)) in COCO_CLASSES:
        return COCO_CLASSES.index(name)
    return _NAMED_CLASSES[zlib.crc32(name.encode()) % len(_NAMED_CLASSES)]
