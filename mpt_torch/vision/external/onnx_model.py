"""An ONNX file that takes images."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mpt_torch.system.onnx_runtime import import_onnx_runtime, open_session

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
