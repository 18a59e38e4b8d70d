"""An ONNX file that takes images: running it, and what its metadata tells of it."""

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

from mpt_torch.system.onnx_runtime import CUDA, open_cuda_session, open_session
from mpt_torch.vision.classes import numbered_names

_TYPES: dict[str, type] = {
    "tensor(float)": np.float32,
    "tensor(float16)": np.float16,
    "tensor(double)": np.float64,
    "tensor(uint8)": np.uint8,
    "tensor(int32)": np.int32,
    "tensor(int64)": np.int64,
}
_LUMA = (0.299, 0.587, 0.114)
_LONGEST = 1 << 20  # characters in a value


class Input(NamedTuple):
    """One of a model's inputs. A side of its shape is None if any will do."""

    dtype: type
    shape: list[int | None]


class OnnxModel:
    """A session, and what its file says of its image input.

    Attributes:
        batch: the number of images that it takes at once, or None if any will do.
        size: their height and width, each None if any will do.
        others: its other inputs, by name.
        integers: the names of the outputs that are no floats.
    """

    def __init__(self, path: Path, device: str = "cpu") -> None:
        if not path.is_file():
            raise FileNotFoundError(f"the weights file {path} does not exist")
        self.path, place = path, torch.device(device)
        try:
            self._session = open_cuda_session(path, place.index or 0) if place.type == "cuda" else open_session(path)
        except MemoryError:
            raise
        except Exception as error:  # ONNX Runtime's errors share no base class
            raise ValueError(f"{path} cannot be loaded as an ONNX model: {_reason(error)}") from None
        self.on_gpu = CUDA in self._session.get_providers()
        self.metadata: dict[str, str] = dict(self._session.get_modelmeta().custom_metadata_map)
        self.outputs: list[str] = [output.name for output in self._session.get_outputs()]
        self.integers = [output.name for output in self._session.get_outputs() if "int" in output.type]
        inputs = self._session.get_inputs()
        image = next((own for rank in (4, 3) for own in inputs if len(own.shape) == rank), None)
        shape = [1, *_sides(image)][-4:] if image else []
        self._has_batch_axis = image is not None and len(image.shape) == 4  # torchvision's take a list of images
        if image is None or image.type not in _TYPES or not {shape[1], shape[3]} & {None, 1, 3}:
            listed = ", ".join(f"{own.name} {own.shape}" for own in inputs) or "nothing"
            raise ValueError(f"{path} takes {listed}, and not images [B, 3, H, W] or [B, H, W, 3]")
        self.input, self.dtype, self.batch = image.name, _TYPES[image.type], shape[0]
        self.channels_last = shape[1] not in (1, 3) and shape[3] in (1, 3)
        self.channels = shape[3 if self.channels_last else 1] or 3
        self.size = (shape[1], shape[2]) if self.channels_last else (shape[2], shape[3])
        self.others = {
            own.name: Input(_TYPES.get(own.type, np.float32), _sides(own)) for own in inputs if own is not image
        }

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
        feed: dict[str, np.ndarray] = {
            name: np.array([part] * len(images), self.others[name].dtype) for name, part in (others or {}).items()
        }
        feed[self.input] = np.ascontiguousarray((images if self._has_batch_axis else images[0]).numpy(), self.dtype)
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


def _sides(entry: Any) -> list[int | None]:
    return [side if isinstance(side, int) and side > 0 else None for side in entry.shape]


def _reason(error: Exception) -> str:
    """ONNX Runtime's message on one line, without its codes."""
    return " ".join(str(error).split()).split(" : ", 3)[-1][:300]


@dataclass(frozen=True)
class Metadata:
    """Every part may be missing, and one that makes no sense counts as missing."""

    names: dict[int, str]
    size: tuple[int, int] | None = None
    stride: int = 32
    task: str = "detect"
    family: str | None = None  # yolo, or the name of a layout
    end_to_end: bool = False
    keypoints: tuple[int, int] | None = None  # how many, and the values of each
    most_frames: int | None = None  # in a batch, though its input takes any number


def read_metadata(entries: Mapping[str, str]) -> Metadata:
    """Ultralytics and YOLOv5 write Python literals, and some exporters of RF-DETR write one JSON object."""
    values: dict[str, Any] = {key: _literal(text) for key, text in entries.items()}
    if isinstance(own := values.get("rfdetr_inference"), dict):  # rfdetr 1.11 itself writes no names
        names = _names(own.get("class_id_to_name")) or _names(own.get("class_names"))
        return Metadata(names, _size(own.get("input_shape")), family="rfdetr")
    names = next(filter(None, (_names(values.get(key)) for key in ("names", "class_names", "id2label"))), {})
    words = f"{entries.get('head', '')} {entries.get('description', '').partition(' trained on')[0]}".lower()
    family = "yolo" if "stride" in entries or entries.get("author") == "Ultralytics" else None
    stride, arguments = values.get("stride"), values.get("args")
    suppresses, batch = isinstance(arguments, dict) and arguments.get("nms") is True, values.get("batch")
    shape: Any = values.get("kpt_shape")
    has_keypoints = isinstance(shape, list | tuple) and len(shape) == 2 and all(type(side) is int for side in shape)
    return Metadata(
        names,
        _size(values.get("imgsz")),
        stride if stride in (8, 16, 32, 64, 128) and isinstance(stride, int) else 32,
        entries.get("task", "detect"),
        "rtdetr" if "rtdetr" in words.replace("-", "") else family,
        values.get("end2end") is True or suppresses,
        (shape[0], shape[1]) if has_keypoints and shape[1] in (2, 3) else None,
        # The loop over the images was unrolled for the export's batch, and any further ones get zeros.
        (batch if isinstance(batch, int) and batch > 0 else 1) if suppresses else None,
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
