"""What the graph of an ONNX model tells of it: the pixels that it expects, its classes and its lowest score."""

import re
from typing import Any, NamedTuple

import numpy as np

from mpt_torch.vision.external.onnx_model import OnnxModel

# All that a graph needs to reorder and scale its pixels before its first layer.
_PREPARING = {"Add", "Sub", "Mul", "Div", "Cast", "Identity", "Transpose", "Split", "Slice", "Gather", "Concat"}
_PREPARING |= {"Constant", "Squeeze", "Unsqueeze"}
_SIDE = 4  # of the images that are put through those steps


class Preparation(NamedTuple):
    """A graph's first steps: each channel becomes `(value - mean) * gain`, and they may be put in reverse order."""

    gain: float = 1.0
    means: tuple[float, ...] = (0.0, 0.0, 0.0)
    reverses: bool = False

    @property
    def takes_255(self) -> bool:
        """Whether it brings 0..255 down to about 1, by a division by 255 or by a deviation near 58."""
        return 1 / 300 < self.gain < 1 / 40


def read_graph(model: OnnxModel) -> Any:
    """The `onnx.ModelProto`, without any weights that are in other files."""
    import onnx

    return onnx.load(model.path, format="protobuf", load_external_data=False)


def has_bias_of(proto: Any, length: int) -> bool:
    """Whether some layer has this many outputs, as the last one of a model with so many classes does."""
    return any(list(tensor.dims) == [length] for tensor in proto.graph.initializer)


def read_preparation(model: OnnxModel, proto: Any) -> Preparation:
    """Found by running the graph's first steps alone on plain colours, so that it is no matter how they are written."""
    if model.channels != 3:
        return Preparation()
    colours: np.ndarray = np.array([[0, 0, 0], [200, 0, 0], [0, 200, 0], [0, 0, 200]], model.dtype)
    try:
        black, *lit = (_prepared(model, proto, colour) for colour in colours)
    except Exception:  # steps that fit only the model's own size, or weights in another file
        return Preparation()
    change = (np.array(lit) - black) / 200  # [input channel, output channel]
    places = np.abs(change).argmax(1)
    gains = change[np.arange(3), places]
    if sorted(places) != [0, 1, 2] or not (gains > 0).all():
        return Preparation()
    return Preparation(float(gains.mean()), tuple((-black[places] / gains).tolist()), places[0] == 2)


def _prepared(model: OnnxModel, proto: Any, colour: np.ndarray) -> np.ndarray:
    """`[3]`: what has become of a plain `colour` in the last whole image before the first layer."""
    from onnx import numpy_helper
    from onnx.reference import ReferenceEvaluator

    image = np.broadcast_to(colour, (1, _SIDE, _SIDE, 3))
    last = (image if model.channels_last else image.transpose(0, 3, 1, 2)).copy()
    opsets = {own.domain: own.version for own in proto.opset_import}
    constants = {tensor.name: tensor for tensor in proto.graph.initializer if np.prod(tensor.dims) <= _SIDE}
    makers = {node.output[0]: node for node in proto.graph.node if node.op_type == "Constant"}
    images = {model.input: last}

    def value(name: str) -> np.ndarray:
        if name in makers:
            return ReferenceEvaluator(makers[name], opsets=opsets).run(None, {})[0]  # type: ignore[index]
        return images[name] if name in images else numpy_helper.to_array(constants[name])

    for node in proto.graph.node:
        names = [name for name in node.input if name]
        known = all(name in images or name in constants or name in makers for name in names)
        if node.op_type in _PREPARING and known and any(name in images for name in names):
            outputs: Any = ReferenceEvaluator(node, opsets=opsets).run(None, {name: value(name) for name in names})
            images |= dict(zip(node.output, outputs, strict=True))
            last = next((own for own in outputs if sorted(np.shape(own)) == [1, 3, _SIDE, _SIDE]), last)
    return np.moveaxis(last, last.shape.index(3), 0).reshape(3, -1)[:, 0].astype(np.float64)


def has_module(proto: Any, name: str) -> bool:
    """Whether the PyTorch model that was exported had a part of this name in its backbone."""
    pattern = re.compile(rf"backbone[./]{name}[./]")
    return any(pattern.search(part.name) for part in (*proto.graph.initializer, *proto.graph.node))


def score_cut(proto: Any) -> float | None:
    """Find the score below which a model that suppresses its own duplicates drops a box."""
    from onnx import numpy_helper

    nodes = list(proto.graph.node)
    for node in nodes:  # torchvision puts its suppression in a branch
        nodes += [inner for attribute in node.attribute for inner in attribute.g.node]
    if not (suppressions := [node for node in nodes if node.op_type == "NonMaxSuppression"]):
        return None
    tensors = {tensor.name: tensor for tensor in proto.graph.initializer}
    tensors |= {node.output[0]: node.attribute[0].t for node in nodes if node.op_type == "Constant"}
    selecting = {node.input[0] for node in nodes if node.op_type in ("NonZero", "Cast")}
    names = [node.input[4] for node in suppressions if len(node.input) > 4]
    names += [node.input[1] for node in nodes if node.op_type == "Greater" and node.output[0] in selecting]
    scalars = (tensors[name] for name in names if name in tensors and tensors[name].data_type)
    values = (numpy_helper.to_array(tensor).item() for tensor in scalars if np.prod(tensor.dims) == 1)
    return min((value for value in values if 0 < value < 1), default=None)
