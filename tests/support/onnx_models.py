"""Tiny ONNX models that find a rectangle of one colour, and give it in each project's layout.

A model sees the colour only if it is given the pixels that its project would give it, so a wrong channel order, range
or padding finds nothing. None of this uses the product's own tables.
"""

import itertools

import numpy as np
import onnx
from onnx import helper, numpy_helper

COLOUR, BACKGROUND = np.array([230, 120, 20]), 40
BOX = (80, 30, 160, 100)  # in a frame of 120 by 240
MEAN, DEVIATION = np.array([123.675, 116.28, 103.53]), np.array([58.395, 57.12, 57.375])
PREPARED = {
    "rgb-1": lambda colour: colour / 255,
    "rgb-255": lambda colour: colour * 1.0,
    "bgr-255": lambda colour: colour[::-1] * 1.0,
    "rgb-imagenet": lambda colour: (colour - MEAN) / DEVIATION,
}
TO_CENTRES = np.array([[0.5, 0, -1, 0], [0, 0.5, 0, -1], [0.5, 0, 1, 0], [0, 0.5, 0, 1]])


def scene(box=BOX, size=(120, 240)):
    frame = np.full((*size, 3), BACKGROUND, np.uint8)
    frame[box[1] : box[3], box[0] : box[2]] = COLOUR
    return frame


class Graph:
    """Its methods are ONNX's operators. Numbers and arrays become constants."""

    def __init__(self, size=(64, 96), batch=1, dtype=np.float32, channels_last=False, name="images"):
        self.nodes, self.constants, self.outputs, self._count = [], [], [], itertools.count()
        self.type = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
        shape = [batch, *size, 3] if channels_last else [batch, 3, *size]
        self.inputs = [helper.make_tensor_value_info(name, self.type, shape)]
        image = self.Cast(name, to=onnx.TensorProto.FLOAT)
        self.image = self.Transpose(image, perm=[0, 3, 1, 2]) if channels_last else image

    def constant(self, value):
        value = np.asarray(value)
        self.constants.append(
            numpy_helper.from_array(value.astype("f4" if value.dtype.kind == "f" else "i8"), f"c{next(self._count)}")
        )
        return self.constants[-1].name

    def __getattr__(self, operator):
        def add(*inputs, **attributes):
            names = [own if isinstance(own, str) else self.constant(own) for own in inputs]
            self.nodes.append(helper.make_node(operator, names, [f"t{next(self._count)}"], **attributes))
            return self.nodes[-1].output[0]

        return add

    def output(self, name, value, kind=None):
        kind = kind or (self.type if self.type == onnx.TensorProto.FLOAT16 else onnx.TensorProto.FLOAT)
        self.nodes.append(helper.make_node("Cast", [value], [name], to=kind))
        self.outputs.append(helper.make_tensor_value_info(name, kind, None))

    def save(self, path, **metadata):
        graph = helper.make_graph(self.nodes, "test", self.inputs, self.outputs, self.constants)
        model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=9)
        helper.set_model_props(model, {key: str(value) for key, value in metadata.items()})
        onnx.save(model, path)
        return path

    def where(self, pixels, colour):
        """`[B, 1, H, W]` 1 where the image has `colour`."""
        wanted = PREPARED[pixels](np.asarray(colour))
        step = np.abs(PREPARED[pixels](np.asarray(colour) + 1) - wanted).max()
        distance = self.ReduceMax(self.Abs(self.Sub(self.image, wanted.reshape(3, 1, 1))), axes=[1])
        return self.Cast(self.Less(distance, 12 * step), to=onnx.TensorProto.FLOAT)

    def find(self, pixels, padded=(False, False)):
        """Corners `[B, 1, 4]`, and `[B, 1, 1]` 1 if they were found and the top and bottom are as `padded`."""
        mask, corners = self.where(pixels, COLOUR), []
        for axis in (2, 3):
            filled = self.ReduceMax(mask, axes=[axis], keepdims=0)  # [B, 1, W or H]
            first = self.Cast(self.ArgMax(filled, axis=2), to=onnx.TensorProto.FLOAT)
            corners.append((first, self.Add(first, self.ReduceSum(filled, [2]))))
        found, grey = self.ReduceMax(mask, axes=[2, 3], keepdims=0), self.where(pixels, [114] * 3)
        for row, is_padded in zip((0, -1), padded or (), strict=False):
            edge = self.ReduceMin(self.Gather(grey, row, axis=2), axes=[2], keepdims=0)
            found = self.Mul(found, edge if is_padded else self.Sub(1.0, edge))
        return self.Concat(*(pair[end] for end in (0, 1) for pair in corners), axis=2), self.Unsqueeze(found, [2])

    def table(self, box, found, rest, count, row=0, others=None):
        """`[B, count, 4 + len(rest)]` with the box and `rest` in one row if it was `found`, and `others` elsewhere."""
        rest, place = np.asarray(rest, float), np.eye(count, 1, -row)
        own = self.Add(self.MatMul(box, np.eye(4, 4 + len(rest))), np.r_[np.zeros(4), rest])
        others = np.zeros((count, 4 + len(rest))) if others is None else others
        share = self.Mul(found, place)
        return self.Add(self.Mul(share, own), self.Mul(self.Sub(1.0, share), others))


def cells(size):
    """`[N, 3]` column, row and stride."""
    levels = [(stride, range(size[0] // stride), range(size[1] // stride)) for stride in (8, 16, 32)]
    return np.array([(x, y, stride) for stride, rows, columns in levels for y in rows for x in columns], float)


def spread(size, width, anchors=1):
    """Rows with no score, whose boxes lie on their cells as a real head's do."""
    own = np.repeat(cells(size), anchors, 0)
    return np.column_stack([(own[:, :2] + 0.5) * own[:, 2:], own[:, [2, 2]], np.zeros((len(own), width - 4))])


def detector(path, form, label=0, classes=80, size=(64, 96), pixels=None, metadata=None, takes=None, **input):
    """It finds the rectangle of `scene` as class `label` with a score of 0.72. `takes` is its declared size."""
    graph, each = Graph(takes or size, **input), np.eye(classes)[label]
    count, shares = len(cells(size)), TO_CENTRES / np.array(size[::-1] * 2)
    usual = {"yolox": "bgr-255", "yolox decoded": "bgr-255", "rfdetr": "rgb-imagenet", "detr": "rgb-imagenet"}
    usual = usual.get(form, "rgb-1")
    padded = (False, False) if "detr" in form else None if takes else (form[:5] not in ("yolox", "mmdep"), True)
    box, found = graph.find(pixels or usual, padded)
    centres = graph.MatMul(box, shares if "detr" in form else TO_CENTRES)
    queries = np.full((30, 1), 0.4)
    if form in ("yolov8", "segment", "pose"):
        extra = np.full({"yolov8": 0, "segment": 32, "pose": 51}[form], 7.0)
        table = graph.table(centres, found, [*each * 0.72, *extra], count, 5, spread(size, 4 + classes + len(extra)))
        graph.output("output0", graph.Transpose(table, perm=[0, 2, 1]))
        if form == "segment":
            graph.output("output1", graph.Identity(np.zeros((1, 32, 4, 4))))
    elif form in ("yolov5", "yolox decoded"):
        others = spread(size, 5 + classes, 3 if form == "yolov5" else 1)
        graph.output("output", graph.table(centres, found, [0.8, *each * 0.9], len(others), 5, others))
    elif form == "yolox":
        row = count - 9  # of stride 16
        scaled = graph.Div(centres, cells(size)[row, 2])
        offsets = graph.Mul(graph.Sub(scaled, np.r_[cells(size)[row, :2], 0, 0]), [1.0, 1, 0, 0])
        coded = graph.Add(offsets, graph.Mul(graph.Log(graph.Max(scaled, 1e-3)), [0.0, 0, 1, 1]))
        graph.output("output", graph.table(coded, found, [0.8, *each * 0.9], count, row))
    elif form == "end-to-end":
        graph.output("output0", graph.table(box, found, [0.72, label], 300))
    elif form == "yolov7":
        images = np.arange(input.get("batch", 1))[:, None] * np.eye(7)[0]
        rows = graph.MatMul(graph.Squeeze(box, [1]), np.eye(4, 7, 1))
        rows = graph.Add(rows, images + np.array([0, 0, 0, 0, 0, label, 0.72]))
        graph.output("output", graph.Compress(rows, graph.Greater(graph.Reshape(found, [-1]), 0.5), axis=0))
    elif form == "deepstream":
        others = spread(size, 6)
        others[:, :4] = others[:, :4] @ np.linalg.inv(TO_CENTRES)
        twice = graph.table(graph.Add(box, 1.0), found, [0.6, label], count, 6, others)
        graph.output("output", graph.table(box, found, [0.72, label], count, 5, twice))
    elif form == "deepstream apart":
        table = graph.table(centres, found, [0.72, label], count, 5, spread(size, 6))
        for name, columns in {"boxes": np.arange(4), "scores": [4], "classes": [5]}.items():
            graph.output(name, graph.Gather(table, columns, axis=2))
    elif form == "mmdeploy":
        table = graph.table(box, found, [0.72, label], 30)
        graph.output("dets", graph.Gather(table, np.arange(5), axis=2))
        graph.output("labels", graph.Gather(table, 5, axis=2), onnx.TensorProto.INT64)
    elif form == "detr":
        others = np.hstack([queries.repeat(4, 1), np.full((30, classes), -1.0), np.full((30, 1), 9)])
        table = graph.table(centres, found, [*np.where(each, np.log(72), -20), np.log(28)], 30, 3, others)
        graph.output("logits", graph.Gather(table, np.arange(classes + 1) + 4, axis=2))
        graph.output("pred_boxes", graph.Gather(table, np.arange(4), axis=2))
    elif form in ("rtdetr", "rtdetr ranked"):
        rest = each * 0.72 if form == "rtdetr" else [0.72, label]
        others = np.hstack([queries.repeat(4, 1), np.full((30, len(rest)), 0.01 * (form == "rtdetr"))])
        graph.output("output0", graph.table(centres, found, rest, 30, 3, others))
    elif form == "rtdetr own":
        graph.inputs.append(helper.make_tensor_value_info("orig_target_sizes", onnx.TensorProto.INT64, ["N", 2]))
        sizes = graph.Unsqueeze(graph.Tile(graph.Cast("orig_target_sizes", to=onnx.TensorProto.FLOAT), [1, 2]), [1])
        table = graph.table(graph.Mul(graph.Div(box, np.array(size[::-1] * 2, float)), sizes), found, [0.72, label], 30)
        graph.output("labels", graph.Gather(table, 5, axis=2), onnx.TensorProto.INT64)
        graph.output("boxes", graph.Gather(table, np.arange(4), axis=2))
        graph.output("scores", graph.Add(graph.Gather(table, 4, axis=2), graph.ReduceMax(np.zeros(classes))))
    else:
        others = np.hstack([queries.repeat(4, 1), np.full((30, classes), -6.0)])
        table = graph.table(centres, found, np.where(each, np.log(0.72 / 0.28), -6), 30, 3, others)
        boxes, logits = graph.Gather(table, np.arange(4), axis=2), graph.Gather(table, np.arange(classes) + 4, axis=2)
        named = {"dets": boxes, "labels": logits} if form == "rfdetr" else {"logits": logits, "pred_boxes": boxes}
        for name, value in named.items():
            graph.output(name, value)
    return graph.save(path, **metadata or {})


def constant_model(path, metadata=None, **outputs):
    """A model of 64x96 that gives these outputs for any image."""
    graph = Graph()
    for name, value in outputs.items():
        graph.output(name, graph.Identity(np.array(value, float)))
    return graph.save(path, **metadata or {})


def embedder(path, prepare=lambda graph, image: image, size=(32, 16), **input):
    """A model whose embedding is a crop's mean colour after `prepare`."""
    graph = Graph(size, **input)
    graph.output("features", graph.GlobalAveragePool(prepare(graph, graph.image)))
    return graph.save(path)
