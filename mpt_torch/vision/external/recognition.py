"""Telling an ONNX detector's layout from its metadata and from its outputs for one trial image."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from mpt_torch.vision.external.layouts import LAYOUTS, Coding, grid_cells
from mpt_torch.vision.external.onnx_model import Metadata
from mpt_torch.vision.external.plausibility import are_corners, are_shares, are_whole, fault_in_boxes, kind_of_logits

_BYTETRACK_SIZES = ((608, 1088), (800, 1440), (896, 1600))
_COCO = 80  # classes
_COCO_POSE = 17 * 3  # values
_BY_LOGITS = {80: "rtdetr", 91: "rfdetr", 92: "detr"}  # of models for COCO
_USUAL_RANKED, _MOST_RANKED = 300, 1000  # rows of a model that picks its own best boxes; heads over a grid give more
_LARGEST_OFFSET = 16  # in cells, of nearly all boxes that YOLOX has not decoded
_OWN_SHAPES = ("yolov7", "rfdetr", "detr", "torchvision", "mmdeploy")
OWN_FUNCTION = "run the model in a function of your own with --detector FILE.py:NAME"


class UnknownLayoutError(ValueError):
    """Its text goes on from the name of the file."""


class _MisfitError(Exception):
    """The outputs are not those of a layout, or do not tell theirs. Its text may say why."""


@dataclass(frozen=True)
class Trial:
    """A detector's `outputs` for an image of `size`. `integers` names those that were no floats."""

    outputs: Mapping[str, np.ndarray]
    size: tuple[int, int]
    metadata: Metadata
    integers: Collection[str] = ()

    def listed(self) -> str:
        """The outputs and their shapes, in words."""
        return ", ".join(f"{name} {list(output.shape)}" for name, output in self.outputs.items()) or "no numbers"

    def on_grid(self, count: int, anchors: int = 1) -> bool:
        """Whether a head with so many `anchors` in each cell gives `count` boxes."""
        return count % anchors == 0 and grid_cells(*self.size, count // anchors) is not None

    def is_dense(self, count: int) -> bool:
        """Whether `count` boxes are those of every cell, so that an object has many."""
        on_grid = self.on_grid(count) or self.on_grid(count, 3)
        return on_grid and count != _USUAL_RANKED and not self.metadata.end_to_end

    def shaped(self, *shape: int | None) -> list[str]:
        """The outputs of this shape, in which None stands for any size."""
        same = (name for name, output in self.outputs.items() if output.ndim == len(shape))
        return [
            name
            for name in same
            if all(side in (None, own) for side, own in zip(shape, self.outputs[name].shape, strict=True))
        ]


def recognise(trial: Trial, given: str | None) -> tuple[str, Coding]:
    """The name of the layout, which is the `given` one if there is one, and how its outputs are read."""
    if given not in (None, *LAYOUTS):
        raise ValueError(f"--detector-layout is one of {', '.join(LAYOUTS)}, not {given!r}")
    if trial.metadata.task in ("classify", "semantic", "depth"):
        raise UnknownLayoutError(f"is a model for the task {trial.metadata.task!r}, and gives no boxes")
    try:
        return _read_as(trial, given)
    except _MisfitError as misfit:
        problem = f"does not fit --detector-layout {given}" if given else "does not tell its layout"
        problem += f": {misfit}" if str(misfit) else ""
    fitting = []
    for layout in LAYOUTS:
        with suppress(_MisfitError):
            fitting.append(_read_as(trial, layout)[0])
    advice = (
        f"Name it with --detector-layout ({', '.join(fitting)}), or" if fitting else "No --detector-layout fits, so"
    )
    with suppress(_MisfitError):
        advice = f"Leave the option out to read it as {_read_as(trial, None)[0]}, or"
    raise UnknownLayoutError(f"gives {trial.listed()}, which {problem}. {advice} {OWN_FUNCTION}")


def _read_as(trial: Trial, given: str | None) -> tuple[str, Coding]:
    layout, coding = (
        _without_batch_axis(trial) or _of_mmdeploy(trial) or _separate_outputs(trial, given) or _one_table(trial, given)
    )
    _require(given in (None, layout))
    if fault := fault_in_boxes(coding, coding.table(trial.outputs), trial.size):
        raise _MisfitError(f"read as {layout}, {fault}" if given is None else fault)
    return layout, coding


def _require(holds: object, fault: str = "") -> None:
    if not holds:
        raise _MisfitError(fault)


def _scores_and_labels(trial: Trial, columns: list[str]) -> tuple[str, str] | None:
    """By their names, or else by their types, since torchvision's exports have no names and several orders."""
    labels = [name for name in columns if "label" in name.lower() or "class" in name.lower()]
    labels += [name for name in columns if name in trial.integers]
    scores = sorted((name for name in columns if name not in labels), key=lambda name: "score" not in name.lower())
    return (scores[0], labels[0]) if scores and labels else None


def _without_batch_axis(trial: Trial) -> tuple[str, Coding] | None:
    """torchvision gives one image's results, and YOLOv7 rows of image, x1, y1, x2, y2, class, score."""
    if boxes := trial.shaped(None, 4):
        count = len(trial.outputs[boxes[0]])
        if not (columns := _scores_and_labels(trial, trial.shaped(count))):
            return None
        coding = Coding((boxes[0], *columns), "corners", "labelled", images="alone")
        if masks := trial.shaped(count, 1, None, None):
            coding = replace(coding, masks=masks[0], mask_kind="probabilities")
        if keypoints := trial.shaped(count, None, 3):
            shape = trial.outputs[keypoints[0]].shape[1], 3
            logits = next((name for name in trial.shaped(count, shape[0]) if name != boxes[0]), None)
            coding = replace(coding, outputs=(*coding.outputs, keypoints[0]), keypoints=shape, keypoint_logits=logits)
        return "torchvision", coding
    if (rows := trial.shaped(None, 7)) and not trial.shaped(None, None, None):
        _require(are_whole(trial.outputs[rows[0]][:, 0]), "its first column is not the number of an image")
        return "yolov7", Coding((rows[0],), "corners", "labelled", images="column", order=(1, 2, 3, 4, 6, 5))
    return None


def _of_mmdeploy(trial: Trial) -> tuple[str, Coding] | None:
    """`dets` ends with the score, and for rotated boxes has the angle before it."""
    tables = trial.shaped(None, None, 5) + trial.shaped(None, None, 6)
    if not tables:
        return None
    *count, width = trial.outputs[tables[0]].shape
    labels, planes = trial.shaped(*count), trial.shaped(*count, None, None)
    keypoints = [name for name in planes if trial.outputs[name].shape[3] == 3]
    if labels and width == 6:
        return "mmdeploy", Coding((tables[0], labels[0]), "rotated", "labelled", order=(0, 1, 2, 3, 5, 6, 4))
    if width == 6 or not (labels or keypoints):
        return None
    coding = Coding((tables[0], *labels[:1], *keypoints[:1]), "corners", "labelled")
    if not labels:
        coding = replace(coding, scores="probabilities", class_count=1)
    if keypoints:
        return "mmdeploy", replace(coding, keypoints=(trial.outputs[keypoints[0]].shape[2], 3))
    return "mmdeploy", replace(coding, masks=next(iter(planes), None), mask_kind="probabilities")


def _separate_outputs(trial: Trial, given: str | None) -> tuple[str, Coding] | None:
    """The DETRs give their boxes apart from their scores, and so did DeepStream-Yolo's earlier exports."""
    outputs = trial.outputs
    # A model with four classes has logits in the shape of its boxes.
    candidates = sorted(trial.shaped(None, None, 4), key=lambda name: "box" not in name.lower() and name != "dets")
    if not candidates:
        return None
    boxes, count = candidates[0], outputs[candidates[0]].shape[:2]
    if columns := _scores_and_labels(trial, trial.shaped(*count) + trial.shaped(*count, 1)):
        coding = Coding((boxes, *columns), "corners", "labelled")
        if trial.is_dense(count[1]) and given in (None, "deepstream"):
            return "deepstream", replace(coding, boxes="corners" if are_corners(outputs[boxes][0]) else "centres")
        _require(given not in ("yolov7", "torchvision", "detr"))
        return given or "rtdetr", coding  # many models are exported in this form, and a layout then names their pixels
    if not (logits := next((name for name in trial.shaped(*count, None) if name != boxes), None)):
        return None
    width, kind = outputs[logits].shape[2], kind_of_logits(outputs[logits][0])
    is_rfdetr = (boxes, logits) == ("dets", "labels")
    stated = "rfdetr" if is_rfdetr else trial.metadata.family if trial.metadata.family in LAYOUTS else None
    kind = "softmax" if kind is None and (stated or _BY_LOGITS.get(width)) == "detr" else kind
    layout = given or stated or ("detr" if kind == "softmax" else _BY_LOGITS.get(width))
    _require(layout in ("rtdetr", "rfdetr", "detr"))
    if layout == "detr":
        _require(not is_rfdetr and (kind != "sigmoid" or stated == "detr"), 'its last class is not "no object"')
        return layout, Coding((boxes, logits), "centres", "softmax", width - 1, normalised=True)
    _require(is_rfdetr or stated == layout or kind != "softmax", 'its last class is "no object"')
    masks = next((name for name in trial.shaped(*count, None, None) if "mask" in name.lower()), None)
    coding = Coding((boxes, logits), "centres", "logits", width, normalised=True, masks=masks, mask_kind="logits")
    return str(layout), coding


def _one_table(trial: Trial, given: str | None) -> tuple[str, Coding]:
    names, metadata = trial.shaped(None, None, None), trial.metadata
    _require(names and given not in _OWN_SHAPES)
    table = trial.outputs[names[0]][0]
    transposed = _has_box_columns(trial, table)
    _require(not transposed or given in (None, "yolov8"), "it has a column for each box")
    table = table.T if transposed else table
    _require(table.shape[1] > 4)
    coding, width = _with_riders(trial, Coding((names[0],), "centres", "labelled", transposed=transposed), table)
    layout = given or ("yolov8" if transposed else _layout_of_rows(trial, names[0], table, width))
    dense, raw = trial.is_dense(len(table)), not transposed and _undecoded(trial, table)
    _require(not raw or layout in ("yolox", "bytetrack"), "its boxes are offsets within the cells of a grid")
    _require(not dense or layout not in ("end-to-end", "rtdetr"), "it gives a box for every cell of a grid")
    if layout in ("end-to-end", "deepstream") or (layout == "rtdetr" and width == 6 and are_whole(table[:, 5])):
        _require(width == 6, "its rows are not a box, a score and a class")
        _require(layout == "end-to-end" or table[:, :4].any(), "it gives no boxes")
        has_corners = layout == "end-to-end" or (layout == "deepstream" and (are_corners(table) or not dense))
        if has_corners and coding.boxes != "rotated":
            coding = replace(coding, boxes="corners")
        return layout, replace(coding, normalised=layout == "rtdetr")
    objectness = layout in ("yolov5", "yolox", "bytetrack")
    if layout != "rtdetr" and not transposed:
        _check_head(trial, layout, table, width - (len(metadata.names) or _COCO), objectness)
    normalised = layout == "rtdetr" or (not raw and are_shares(table) and bool(table[:, :4].any()))
    coding = replace(coding, boxes="grid" if raw else coding.boxes, class_count=width - 4 - objectness)
    return layout, replace(coding, scores="objectness" if objectness else "probabilities", normalised=normalised)


def _check_head(trial: Trial, layout: str, table: np.ndarray, beside_classes: int, objectness: bool) -> None:
    """Refuse rows of another YOLO than `layout`, whose scores would be shifted by a column or be the wrong ones."""
    count = len(table)
    ranked = count <= _MOST_RANKED and not trial.is_dense(count)
    _require(not trial.metadata.end_to_end and not (ranked and are_shares(table)), "it picks its own boxes")
    _require(layout == "yolov5" or trial.on_grid(count) or not trial.on_grid(count, 3), "it has three boxes a cell")
    _require(beside_classes != (4 if objectness else 5), f"it has {'no' if objectness else 'an'} objectness score")


def _with_riders(trial: Trial, coding: Coding, table: np.ndarray) -> tuple[Coding, int]:
    """Find what follows the scores in a table. Also give the width of the table without that."""
    metadata, width = trial.metadata, table.shape[1]
    if metadata.task == "obb":
        return replace(coding, boxes="rotated"), width - 1
    prototypes = trial.shaped(None, None, None, None)
    if len(trial.outputs) == 2 and prototypes and (count := trial.outputs[prototypes[0]].shape[1]) < width - 4:
        return replace(coding, masks=prototypes[0]), width - count
    before = 6 if metadata.end_to_end or not coding.transposed else 4 + (len(metadata.names) or 1)
    if metadata.task == "pose" or (not metadata.names and (np.abs(table[:, before::3]) > 1.01).any()):
        values = 3 if (width - before) % 3 == 0 else 2
        shape = metadata.keypoints or ((width - before) // values, values)
        if (metadata.task == "pose" or width - before == _COCO_POSE) and 0 < shape[0] * shape[1] < width - 4:
            return replace(coding, keypoints=shape), width - shape[0] * shape[1]
    return coding, width


def _has_box_columns(trial: Trial, table: np.ndarray) -> bool:
    """Whether a table is `[4 + classes, boxes]`, as from YOLOv8 on."""
    rows, columns = table.shape
    if trial.metadata.end_to_end or trial.metadata.family == "rtdetr" or rows < 5:
        return False
    if trial.on_grid(columns) != (trial.on_grid(rows) or trial.on_grid(rows, 3)):
        return trial.on_grid(columns)
    if (named := len(trial.metadata.names)) and (rows == named + 4 or columns - named in (4, 5)):
        return rows == named + 4
    begins_with_shares = are_shares(table) and table[:, :4].all()
    return rows < columns and columns not in (6, 4 + _COCO, 5 + _COCO) and not begins_with_shares


def _layout_of_rows(trial: Trial, name: str, table: np.ndarray, width: int) -> str:
    """For a table with a row for each box."""
    metadata, count = trial.metadata, len(table)
    if metadata.family == "rtdetr":
        return "rtdetr"
    if metadata.end_to_end:
        return "end-to-end"
    labelled = width == 6 and are_whole(table[:, 5])
    if labelled and (trial.is_dense(count) or count > _MOST_RANKED) and (are_corners(table) or table[:, 5].max() > 1):
        return "deepstream"
    if trial.on_grid(count, 3):
        return "yolov5"
    if width > 5 and _undecoded(trial, table):
        return _yolox_or_bytetrack(trial, width)
    if not trial.on_grid(count) and count <= _MOST_RANKED:
        if table[:, :4].any() and are_shares(table):
            return "rtdetr"
        if labelled:
            return "end-to-end"
    # Decoded boxes in pixels. YOLOX writes no metadata and calls its output `output`, unlike YOLOv5 and YOLOv6.
    if name == "output" and trial.on_grid(count) and not (metadata.names or metadata.family) and width != 4 + _COCO:
        return _yolox_or_bytetrack(trial, width)
    beside_classes = width - (len(metadata.names) or _COCO)
    if beside_classes == 4:
        return "yolov8"
    _require(beside_classes == 5 and (metadata.names or name in ("output0", "outputs") or not trial.on_grid(count)))
    return "yolov5"


def _yolox_or_bytetrack(trial: Trial, width: int) -> str:
    """They differ only in their pixels. ByteTrack's models have one class and wide inputs of their own sizes."""
    if width > 6 or trial.size[0] == trial.size[1]:
        return "yolox"
    _require(trial.size in _BYTETRACK_SIZES)
    return "bytetrack"


def _undecoded(trial: Trial, table: np.ndarray) -> bool:
    """Whether the centres are offsets within cells. Decoded ones are spread over the image, in pixels or in shares."""
    if (cells := grid_cells(*trial.size, len(table))) is None or trial.metadata.family == "yolo":
        return False
    centres = np.abs(table[:, :2])
    follows_cells = np.ptp(centres[:, 0]) > 0 and np.corrcoef(centres[:, 0], cells[:, 0] * cells[:, 2])[0, 1] > 0.9
    return not follows_cells and bool(np.quantile(centres, 0.99) < _LARGEST_OFFSET)
