"""An ONNX file that takes images: running it, and what its graph and its metadata tell of it."""

import ast
import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mpt_torch.system.onnx_runtime import import_onnx_runtime, open_session
from mpt_torch.vision.classes import numbered_names

_TYPES: dict[str, type] = {
    "tensor(float)": np.float32,
    "tensor(float16)": np.float16,
    "tensor(double)": np.float64,
    "tensor(uint8)": np.uint8,
    "tensor(int32)": np.int32,
    "tensor(int64)": np.int64,
}
_CUDA = "CUDAExecutionProvider"
_LUMA = (0.299, 0.587, 0.114)
# All that a graph needs to reorder and scale its pixels before its first layer.
_PREPARING = {"Add", "Sub", "Mul", "Div", "Cast", "Identity", "Transpose", "Split", "Slice", "Gather", "Concat"}
_SIDE = 4  # of the images that are put through those steps
_LONGEST = 1 << 20  # characters in a value


class OnnxModel:
    """A session, and what its file says of its image input.

    Attributes:
        batch: the number of images that it takes at once, or None if any will do.
        size: their height and width, each None if any will do.
        others: the types of its other inputs, by name.
    """

    def __init__(self, path: Path, device: str = "cpu") -> None:
        if not path.is_file():
            raise FileNotFoundError(f"the weights file {path} does not exist")
        self.path = path
        try:
            self._session = _open(path, torch.device(device))
        except MemoryError:
            raise
        except Exception as error:  # ONNX Runtime's errors share no base class
            raise ValueError(f"{path} cannot be loaded as an ONNX model: {_reason(error)}") from None
        self.on_gpu = _CUDA in self._session.get_providers()
        self.metadata: dict[str, str] = dict(self._session.get_modelmeta().custom_metadata_map)
        self.outputs: list[str] = [output.name for output in self._session.get_outputs()]
        inputs = self._session.get_inputs()
        image = next((own for own in inputs if len(own.shape) == 4), None)
        shape = [side if isinstance(side, int) and side > 0 else None for side in image.shape] if image else []
        if image is None or image.type not in _TYPES or not {shape[1], shape[3]} & {None, 1, 3}:
            listed = ", ".join(f"{own.name} {own.shape}" for own in inputs) or "nothing"
            raise ValueError(f"{path} takes {listed}, and not images [B, 3, H, W] or [B, H, W, 3]")
        self.input, self.dtype, self.batch = image.name, _TYPES[image.type], shape[0]
        self.channels_last = shape[1] not in (1, 3) and shape[3] in (1, 3)
        self.channels = shape[3 if self.channels_last else 1] or 3
        self.size = (shape[1], shape[2]) if self.channels_last else (shape[2], shape[3])
        self.others = {own.name: _TYPES.get(own.type, np.float32) for own in inputs if own is not image}

    @property
    def takes_bytes(self) -> bool:
        """Whether its pixels are whole numbers, which can only be 0 to 255."""
        return bool(np.issubdtype(self.dtype, np.integer))

    @property
    def engine(self) -> str:
        """Where it runs, in words."""
        return f"ONNX Runtime ({'CUDA' if self.on_gpu else 'CPU'})"

    def run(self, images: Tensor, others: Mapping[str, Any] | None = None) -> dict[str, np.ndarray]:
        """The float32 outputs by name for `[B, 3, H, W]` float32. `others` give one image's part of each other input.

        A model with a fixed `batch` is given copies of the last image to fill it.
        """
        count, (height, width) = len(images), images.shape[2:]
        if self.channels == 1:
            images = torch.einsum("bchw,c->bhw", images, images.new_tensor(_LUMA))[:, None]
        if self.batch and count < self.batch:
            images = torch.cat([images, images[-1:].expand(self.batch - count, -1, -1, -1)])
        images = images.permute(0, 2, 3, 1) if self.channels_last else images
        images = images.round() if self.takes_bytes else images
        feed: dict[str, np.ndarray] = {self.input: np.ascontiguousarray(images.numpy(), self.dtype)}
        feed |= {name: np.array([part] * len(images), self.others[name]) for name, part in (others or {}).items()}
        try:
            outputs = self._session.run(None, feed)
        except MemoryError:
            raise
        except Exception as error:
            raise ValueError(f"{self.path} fails on an image of {height}x{width}: {_reason(error)}") from None
        return {
            name: output.astype(np.float32, copy=False)
            for name, output in zip(self.outputs, outputs, strict=True)
            if isinstance(output, np.ndarray) and output.dtype.kind in "fiub"
        }


def _open(path: Path, device: torch.device) -> Any:
    runtime = import_onnx_runtime()
    if device.type != "cuda" or _CUDA not in runtime.get_available_providers():
        return open_session(path)
    providers = [(_CUDA, {"device_id": device.index or 0}), "CPUExecutionProvider"]
    return runtime.InferenceSession(str(path), providers=providers)


def _reason(error: Exception) -> str:
    """ONNX Runtime's message on one line, without its codes."""
    return " ".join(str(error).split()).split(" : ", 3)[-1][:300]


_PREPARING |= {"Constant", "Squeeze", "Unsqueeze"}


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
