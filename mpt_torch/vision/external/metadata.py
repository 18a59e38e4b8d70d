"""What exporters write into an ONNX detector's metadata."""

import ast
import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from mpt_torch.vision.classes import numbered_names

_LONGEST = 1 << 20  # characters in a value


@dataclass(frozen=True)
class Metadata:
    """Every part may be missing, and one that makes no sense counts as missing."""

    names: dict[int, str]
    size: tuple[int, int] | None = None
    stride: int = 32
    task: str = "detect"
    family: str | None = None  # yolo, rtdetr or rfdetr
    end_to_end: bool = False


def read_metadata(entries: Mapping[str, str]) -> Metadata:
    """Ultralytics and YOLOv5 write Python literals under several keys, and RF-DETR one JSON object."""
    values = {key: _literal(text) for key, text in entries.items()}
    if isinstance(own := values.get("rfdetr_inference"), dict):
        names = _names(own.get("class_id_to_name")) or _names(own.get("class_names"))
        return Metadata(names, _size(own.get("input_shape")), family="rfdetr")
    names = next(filter(None, (_names(values.get(key)) for key in ("names", "class_names", "id2label"))), {})
    words = f"{entries.get('head', '')} {entries.get('description', '').partition(' trained on')[0]}".lower()
    family = "yolo" if "stride" in entries or entries.get("author") == "Ultralytics" else None
    stride, arguments = values.get("stride"), values.get("args")
    return Metadata(
        names,
        _size(values.get("imgsz")),
        stride if stride in (8, 16, 32, 64, 128) and isinstance(stride, int) else 32,
        entries.get("task", "detect"),
        "rtdetr" if "rtdetr" in words.replace("-", "") else family,
        values.get("end2end") is True or (isinstance(arguments, dict) and arguments.get("nms") is True),
    )


def _literal(text: str) -> Any:
    """Neither reader runs any code."""
    for read in (json.loads, ast.literal_eval) if len(text) < _LONGEST else ():
        with suppress(ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
            return read(text)
    return None


def _names(value: Any) -> dict[int, str]:
    with suppress(ValueError):
        return numbered_names(value) if isinstance(value, dict | list | tuple) else {}
    return {}


def _size(value: Any) -> tuple[int, int] | None:
    sides = value[-2:] if isinstance(value, list | tuple) else [value, value]
    if len(sides) == 2 and all(isinstance(side, int) and 32 <= side <= 4096 for side in sides):
        return sides[0], sides[1]
    return None
