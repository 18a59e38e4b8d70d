"""What Hugging Face's Optimum and mmdeploy write beside an ONNX file. A file that makes no sense counts as missing."""

import json
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mpt_torch.system.text import read_text
from mpt_torch.vision.classes import numbered_names
from mpt_torch.vision.external.onnx_model import Metadata

# Conditional and Deformable DETR take ImageNet's pixels and have a sigmoid for each class, as RF-DETR does.
_FAMILIES = {
    "detr": ("detr", "yolos", "table-transformer"),
    "rtdetr": ("rt_detr", "rt_detr_v2", "d_fine"),
    "rfdetr": ("conditional_detr", "deformable_detr", "dab-detr", "rf_detr"),
}
_NONSENSE = (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError, StopIteration)


def with_hugging_face_config(metadata: Metadata, model: Path, logits: int) -> Metadata:
    """Add the family and the class names in a `config.json`, if it is that of a model with so many `logits`."""
    for folder in (model.parent, *[model.parent.parent] * (model.parent.name == "onnx")):
        with suppress(*_NONSENSE):
            config = json.loads(read_text(folder / "config.json"))
            family = next(name for name, kinds in _FAMILIES.items() if config["model_type"] in kinds)
            names = numbered_names(config["id2label"])
            if max(names) + 1 + (family == "detr") == logits:
                real = {number: name for number, name in names.items() if name not in ("N/A", f"LABEL_{number}")}
                return replace(metadata, family=family, names=metadata.names or real)
    return metadata


def mmdeploy_preparation(model: Path) -> tuple[str, bool] | None:
    """Read from a `pipeline.json` the model's pixels, and whether frames are stretched."""
    with suppress(*_NONSENSE):
        tasks = json.loads(read_text(model.with_name("pipeline.json")))["pipeline"]["tasks"]
        steps: dict[str, Any] = {step["type"]: step for task in tasks for step in task.get("transforms", ())}
        scaling = steps["Normalize"]
        means, deviations = np.array(scaling["mean"], float), np.array(scaling["std"], float)
        spans = {"255": (0, 1), "1": (0, 255), "imagenet": (114.5, 57.6)}
        span = next(
            name for name, usual in spans.items() if np.allclose([means.mean(), deviations.mean()], usual, 0.05)
        )
        stretches = "Resize" in steps and not steps["Resize"].get("keep_ratio")
        return f"{'rgb' if scaling.get('to_rgb') else 'bgr'}-{span}", stretches
    return None
