"""Telling an ONNX detector's layout from its metadata and from its outputs for one trial image."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mpt_torch.vision.external.layouts import LAYOUTS, Coding, grid_cells
from mpt_torch.vision.external.onnx_model import Metadata

_BYTETRACK_SIZES = ((608, 1088), (800, 1440), (896, 1600))
_COCO = 80  # classes
_MOST_RANKED = 1000  # rows of a model that picks its own best boxes; heads over a grid give more
_LARGEST_SHARE = 2  # of an image, in a normalised box
_LARGEST_OFFSET = 16  # in cells, of nearly all boxes that YOLOX has not decoded


class UnknownLayoutError(ValueError):
    """Its text goes on from the name of the file."""


@dataclass(frozen=True)
class Trial:
    """A detector's `outputs`, each with its batch axis, for an image of `size`."""

    outputs: Mapping[str, np.ndarray]
    size: tuple[int, int]
    metadata: Metadata

    def listed(self) -> str:
        """The outputs and their shapes, in words."""
        return ", ".join(f"{name} {list(output.shape)}" for name, output in self.outputs.items()) or "no numbers"

    def on_grid(self, count: int, anchors: int = 1) -> bool:
        """Whether a head with so many `anchors` in each cell gives `count` boxes."""
        return count % anchors == 0 and grid_cells(*self.size, count // anchors) is not None


def recognise(trial: Trial, given: str | None) -> tuple[str, Coding]:
    """The name of the layout, which is the `given` one if there is one, and how its outputs are read."""
    if given not in (None, *LAYOUTS):
        raise ValueError(f"--detector-layout is one of {', '.join(LAYOUTS)}, not {given!r}")
    if trial.metadata.task in ("obb", "classify", "semantic", "depth"):
        raise UnknownLayoutError(f"is a model for the task {trial.metadata.task!r}, and gives no upright boxes")
    layout, coding = _separate_outputs(trial, given) or _one_table(trial, given)
    if coding.class_count is not None and coding.class_count < 1:
        raise UnknownLayoutError(f"gives {trial.listed()}, which does not fit --detector-layout {layout}")
    return layout, coding


def _undecided(trial: Trial, *layouts: str) -> UnknownLayoutError:
    return UnknownLayoutError(
        f"gives {trial.listed()}, which does not tell its layout. Name it with --detector-layout "
        f"({', '.join(layouts or LAYOUTS)}), or run the model in a function of your own with --detector FILE.py:NAME"
    )


def _separate_outputs(trial: Trial, given: str | None) -> tuple[str, Coding] | None:
    """The DETRs give their boxes apart from their scores."""
    outputs = trial.outputs
    tables = [name for name, output in outputs.items() if output.ndim == 3]
    candidates = sorted((name for name in tables if outputs[name].shape[2] == 4), key=lambda name: not _of_boxes(name))
    if not candidates:
        return None
    boxes, count = candidates[0], outputs[candidates[0]].shape[:2]
    columns = [name for name, output in outputs.items() if output.shape == count]
    scores = next((name for name in columns if "score" in name.lower()), None)
    labels = next((name for name in columns if "label" in name.lower() or "class" in name.lower()), None)
    if scores and labels:
        return given or "rtdetr", Coding((boxes, scores, labels), "corners", "labelled")
    if not (logits := next((name for name in tables if name != boxes and outputs[name].shape[:2] == count), None)):
        return None
    width = outputs[logits].shape[2]
    own = trial.metadata.family == "rfdetr" or (boxes, logits) == ("dets", "labels")
    layout = given or ("rfdetr" if own else {80: "rtdetr", 91: "rfdetr"}.get(width))
    if layout not in ("rtdetr", "rfdetr") or not _normalised(outputs[boxes][0]):
        raise _undecided(trial, "rtdetr", "rfdetr")
    return layout, Coding((boxes, logits), "centres", "logits", width, normalised=True)


def _of_boxes(name: str) -> bool:
    """For a model with four classes, whose logits have the shape of its boxes."""
    return "box" in name.lower() or name == "dets"


def _one_table(trial: Trial, given: str | None) -> tuple[str, Coding]:
    name = next((name for name, output in trial.outputs.items() if output.ndim == 3), None)
    if name is None or given == "rfdetr":
        raise _undecided(trial)
    table, metadata = trial.outputs[name][0], trial.metadata
    transposed = given in (None, "yolov8") and _has_box_columns(trial, table)
    table = table.T if transposed else table
    if table.shape[1] < 5:
        raise _undecided(trial)
    # Segmentation models give a weight for each of the masks in their second output.
    masks = next((output.shape[1] for output in trial.outputs.values() if output.ndim == 4), 0)
    width = table.shape[1] - (masks if masks < table.shape[1] - 4 and len(trial.outputs) == 2 else 0)
    layout = given or ("yolov8" if transposed else _layout_of_rows(trial, name, table, width))
    if layout == "end-to-end" or (layout == "rtdetr" and width == 6 and _whole(table[:, 5])):
        if (width < 6 if metadata.task == "pose" else width != 6) or not _whole(table[:, 5]):
            raise UnknownLayoutError(f"gives {trial.listed()}, which does not fit --detector-layout {layout}")
        own = layout == "rtdetr"
        return layout, Coding((name,), "centres" if own else "corners", "labelled", normalised=own)
    objectness = layout in ("yolov5", "yolox", "bytetrack")
    count = width - 4 - objectness
    if metadata.task == "pose":
        count = min(len(metadata.names) or 1, count)
    if not (np.abs(table[:, 4 : 4 + objectness + count] - 0.5) <= 0.51).all():
        raise UnknownLayoutError(
            f"gives {trial.listed()}, whose scores are not between 0 and 1 when it is read as {layout}. Name another "
            "layout with --detector-layout, or run it in a function of your own with --detector FILE.py:NAME"
        )
    raw = layout in ("yolox", "bytetrack") and _undecoded(trial, table)
    normalised = layout == "rtdetr" or (not raw and _normalised(table) and bool(table[:, :4].any()))
    scores = "objectness" if objectness else "probabilities"
    return layout, Coding((name,), "grid" if raw else "centres", scores, count, transposed, normalised)  # type: ignore[arg-type]


def _has_box_columns(trial: Trial, table: np.ndarray) -> bool:
    """Whether a table is `[4 + classes, boxes]`, as from YOLOv8 on."""
    rows, columns = table.shape
    if trial.metadata.end_to_end or trial.metadata.family == "rtdetr" or rows < 5:
        return False
    if trial.on_grid(columns) != (trial.on_grid(rows) or trial.on_grid(rows, 3)):
        return trial.on_grid(columns)
    if (named := len(trial.metadata.names)) and (rows == named + 4 or columns - named in (4, 5)):
        return rows == named + 4
    begins_with_shares = _normalised(table) and table[:, :4].all()
    return rows < columns and columns not in (6, 4 + _COCO, 5 + _COCO) and not begins_with_shares


def _layout_of_rows(trial: Trial, name: str, table: np.ndarray, width: int) -> str:
    """For a table with a row for each box."""
    metadata, count = trial.metadata, len(table)
    if metadata.family == "rtdetr":
        return "rtdetr"
    if metadata.end_to_end:
        return "end-to-end"
    if trial.on_grid(count, 3):
        return "yolov5"
    if width > 5 and _undecoded(trial, table):
        return _yolox_or_bytetrack(trial, width)
    if not trial.on_grid(count) and count <= _MOST_RANKED:
        if table[:, :4].any() and _normalised(table):
            return "rtdetr"
        if (width == 6 or metadata.task == "pose") and _whole(table[:, 5]):
            return "end-to-end"
    # Decoded boxes in pixels. YOLOX writes no metadata and calls its output `output`, unlike YOLOv5 and YOLOv6.
    if name == "output" and trial.on_grid(count) and not (metadata.names or metadata.family) and width != 4 + _COCO:
        return _yolox_or_bytetrack(trial, width)
    beside_classes = width - (len(metadata.names) or _COCO)
    if beside_classes == 4:
        return "yolov8"
    if beside_classes == 5 and (metadata.names or name in ("output0", "outputs") or not trial.on_grid(count)):
        return "yolov5"
    raise _undecided(trial)


def _yolox_or_bytetrack(trial: Trial, width: int) -> str:
    """They differ only in their pixels. ByteTrack's models have one class and wide inputs of their own sizes."""
    if width > 6 or trial.size[0] == trial.size[1]:
        return "yolox"
    if trial.size in _BYTETRACK_SIZES:
        return "bytetrack"
    raise _undecided(trial, "yolox", "bytetrack")


def _undecoded(trial: Trial, table: np.ndarray) -> bool:
    """Whether the centres are offsets within cells. Decoded ones are spread over the image, in pixels or in shares."""
    if (cells := grid_cells(*trial.size, len(table))) is None or trial.metadata.family == "yolo":
        return False
    centres = np.abs(table[:, :2])
    follows_cells = np.ptp(centres[:, 0]) > 0 and np.corrcoef(centres[:, 0], cells[:, 0] * cells[:, 2])[0, 1] > 0.9
    return not follows_cells and bool(np.quantile(centres, 0.99) < _LARGEST_OFFSET)


def _normalised(table: np.ndarray) -> bool:
    return bool((np.abs(table[:, :4]) <= _LARGEST_SHARE).all())


def _whole(column: np.ndarray) -> bool:
    return bool((column == column.round()).all())
