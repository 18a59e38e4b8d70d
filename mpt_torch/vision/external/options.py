"""From the options that name networks, as users give them, to `Networks`."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpt_torch.io.tables import yolo
from mpt_torch.io.tables.vocabulary import checked_name
from mpt_torch.system.quantities import parse_size
from mpt_torch.system.text import read_text
from mpt_torch.tracking.names import spelt_out
from mpt_torch.vision.classes import COCO91_NAMES, COCO_NAMES, numbered_names, split_classes
from mpt_torch.vision.external.code import Code, NamedCode, PassedCode, names_code
from mpt_torch.vision.networks import Networks

_CHOICES = {
    "detector_style": ("coco", "bytetrack"),
    "cmc": ("auto", "none", "flow", "orb", "ecc"),
    "cmc_model": ("similarity", "homography"),
    "profile": ("fast", "balanced", "accurate"),
    "engine": ("auto", "onnx", "torch"),
    "embed": ("auto", "all", "needed"),
}
_SIDES = {"detector_size": (32, 4096), "reid_size": (8, 1024)}
_ONLY_FOR_ONNX = {"detector": ("detector_layout", "detector_pixels"), "reid": ("reid_pixels", "reid_size")}
_NOT_FOR_CODE = {"detector": ("detector_weights", "detector_size", "detector_style"), "reid": ("reid_weights",)}
_WEIGHTS = (".onnx", ".pth", ".pt", ".safetensors")
_NAME_FILES = (".txt", ".names", ".yaml", ".yml", ".json")


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def networks_of(given: Mapping[str, Any], lasting: bool = True) -> Networks:
    """`given` has fields of `Networks`, as text or as Python values. `lasting` is as for `PassedCode.of`."""
    options = dict(given)
    for name, choices in _CHOICES.items():
        if isinstance(options.get(name), str):
            options[name] = spelt_out(options[name], choices)
        if options.get(name, choices[0]) not in choices:
            raise ValueError(f"{_flag(name)} is one of {', '.join(choices)}, not {options[name]!r}")
    for role in ("detector", "reid"):
        _settle_model(options, role, lasting)
    for name, (least, most) in _SIDES.items():
        if name in options:
            options[name] = height, width = parse_size(options[name], _flag(name))
            if min(height, width) < least or max(height, width) > most:
                what = name.replace("_", " ")
                raise ValueError(f"a {what} has sides of {least} to {most} pixels, unlike {height}x{width}")
    if "classes" in options:
        options["classes"] = split_classes(options["classes"])
    if "class_names" in options:
        options["class_names"] = tuple(sorted(read_class_names(options["class_names"]).items()))
    return Networks(**options)


def _settle_model(options: dict[str, Any], role: str, lasting: bool) -> None:
    """Tell a built-in model's name from code and from a file, and refuse options that would do nothing."""
    model, weights = options.get(role), f"{role}_weights"
    if isinstance(model, str | os.PathLike):
        options[role] = model = os.fspath(model)
        if model.lower().endswith(_WEIGHTS) and weights not in options:
            options[weights] = options.pop(role)
        elif names_code(model):
            options[role] = NamedCode.of(model, _flag(role))
    elif callable(model):
        options[role] = PassedCode.of(model, lasting)
    elif model is not None:
        raise TypeError(f"{role} is a name or a callable, not {type(model).__name__}")
    if weights in options:
        options[weights] = Path(options[weights]).expanduser().absolute()
    if isinstance(options.get(role), Code) and (idle := [name for name in _NOT_FOR_CODE[role] if name in options]):
        raise ValueError(f"{_flag(idle[0])} does not reach your function {options[role].label}; leave it out")
    is_onnx = weights in options and options[weights].suffix.lower() == ".onnx"
    if not is_onnx and (idle := [name for name in _ONLY_FOR_ONNX[role] if name in options]):
        raise ValueError(f"{_flag(idle[0])} is for an ONNX file, given with {_flag(weights)}")


def read_class_names(given: Any) -> dict[int, str]:
    """From a list or dict, names joined by commas, `coco`, `coco91`, or a file."""
    if not isinstance(given, str | os.PathLike):
        names = numbered_names(given)
    elif usual := {"coco": COCO_NAMES, "coco91": COCO91_NAMES}.get(str(given).lower()):
        names = usual
    elif (path := Path(given).expanduser()).suffix.lower() in _NAME_FILES or not isinstance(given, str):
        names = _json_names(path) if path.suffix.lower() == ".json" else yolo.read_class_names(path)
    else:
        names = numbered_names(given.split(","))
    if not names:
        raise ValueError(f"--class-names {given} holds no names")
    return names


def _json_names(path: Path) -> dict[int, str]:
    """A list or a dict by number, alone or under `id2label` as in Hugging Face's config.json."""
    try:
        content = json.loads(read_text(path))
        content = content.get("id2label", content) if isinstance(content, dict) else content
        listed = content.values() if isinstance(content, dict) else content
        if not isinstance(content, dict | list) or not all(isinstance(name, str) for name in listed):
            raise ValueError("it holds none, alone or under `id2label`")
        return {number: checked_name(name, path) for number, name in numbered_names(content).items()}
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} cannot be read as class names in JSON: {error}") from None
