"""Running a PyTorch network: as it is, or on a CPU converted once for ONNX Runtime, which is several times as fast."""

import hashlib
import io
import json
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from mpt_torch.system.atomic import atomic_path
from mpt_torch.system.cache import cache_dir
from mpt_torch.system.onnx_runtime import open_session
from mpt_torch.system.stages import stage

_VERSION = 1
_DIGEST = hashlib.sha256().digest_size
ENGINES = ("auto", "onnx", "torch")
_CONVERSION = 1  # raise it when a network is built or converted differently
_TOLERANCE = 2e-3  # between the two engines, relative to the largest output


def entry_for(weights: Path, name: str, *details: object) -> Path:
    """The place of what `name` and the `repr` of `details` describe."""
    if not weights.is_file():
        raise FileNotFoundError(f"the weights file {weights} does not exist")
    with weights.open("rb") as file:
        key = hashlib.file_digest(file, "sha256")
    key.update(repr((_VERSION, details)).encode())
    return cache_dir("networks") / f"{name}-{key.hexdigest()[:24]}"


def write_entry(path: Path, content: bytes) -> None:
    """Its digest goes first, since a model with wrong bits in its weights would still load."""
    with atomic_path(path, durable=False) as partial:
        partial.write_bytes(hashlib.sha256(content).digest() + content)


def read_entry(path: Path) -> bytes:
    """Raises an OSError or a ValueError unless it is there and whole."""
    stored = path.read_bytes()
    if hashlib.sha256(content := stored[_DIGEST:]).digest() != stored[:_DIGEST]:
        raise ValueError(f"{path} is damaged")
    return content


def remembered(inspect: Callable[[Path], Any], weights: Path) -> Any:
    """`inspect(weights)`, which JSON can hold. Reading a checkpoint safely takes longer than loading its model."""
    path = entry_for(weights, inspect.__name__.strip("_"))
    with suppress(OSError, ValueError):
        return json.loads(read_entry(path))
    found = inspect(weights)
    with suppress(OSError):
        write_entry(path, json.dumps(found).encode())
    return found


class Blueprint(NamedTuple):
    """How to get a network from `[B, 3, H, W]` to one tensor, without importing its library before it is needed."""

    name: str
    weights: Path
    build: Callable[[], nn.Module]  # in evaluation mode, on the CPU
    size: tuple[int, int] | None = None  # of its input; None for any multiples of 32
    variant: object = None  # whatever else `build` depends on


class Precision:
    """Half precision on CUDA, unless `half` is False, and only until the network overflows in it."""

    def __init__(self, name: str, device: torch.device, half: bool | None = None) -> None:
        self.name, self.device, self.half = name, device, device.type == "cuda" and half is not False

    @property
    def engine(self) -> str:
        """For the user."""
        return "PyTorch in half precision" if self.half else "PyTorch"

    def run(self, compute: Callable[[], Sequence[Tensor]]) -> Sequence[Tensor]:
        """What `compute` gives, all finite. A NaN fails every threshold, and so would pass for an empty scene."""
        with torch.autocast(self.device.type, torch.float16, enabled=self.half):
            outputs = compute()
        if torch.stack([output.isfinite().all() for output in outputs]).all():
            return outputs
        if not self.half:
            raise _not_finite(self.name)
        warnings.warn(
            f"{self.name} gave NaN or inf in half precision, and goes on in float32; --no-half starts that way",
            stacklevel=2,
        )
        self.half = False
        return self.run(compute)


def _not_finite(name: str) -> ValueError:
    return ValueError(f"{name} gives NaN or inf even in float32, so its weights are damaged or their training diverged")


class TorchNetwork:
    """`[B, 3, H, W]` on `device` -> float32."""

    def __init__(self, blueprint: Blueprint, device: torch.device, half: bool | None) -> None:
        self.module = blueprint.build().to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.precision = Precision(blueprint.name, device, half)

    @property
    def engine(self) -> str:
        """Its name for the user."""
        return self.precision.engine

    def __call__(self, images: Tensor) -> Tensor:
        images = images.contiguous(memory_format=torch.channels_last)
        return self.precision.run(lambda: [self.module(images).float()])[0]


class OnnxNetwork:
    """The same on a CPU. Each image runs alone on its caller's thread, so that nothing else shapes its result."""

    engine = "ONNX Runtime"

    def __init__(self, name: str, model: bytes) -> None:
        self.name, self.session = name, open_session(model)

    def __call__(self, images: Tensor) -> Tensor:
        each = [self.session.run(None, {"images": image[None]})[0] for image in images.contiguous().numpy()]
        if not np.isfinite(outputs := np.concatenate(each)).all():
            raise _not_finite(self.name)
        return torch.from_numpy(outputs)


def load_network(
    blueprint: Blueprint, device: torch.device, engine: str = "auto", half: bool | None = None
) -> TorchNetwork | OnnxNetwork:
    """The network on one of `ENGINES`. `auto` is ONNX Runtime on a CPU, unless that fails, and else PyTorch."""
    if engine not in ENGINES:
        raise ValueError(f"unknown engine {engine!r}; it is one of {', '.join(ENGINES)}")
    if engine == "onnx" and device.type != "cpu":
        raise ValueError(f"--engine onnx runs on the CPU, not on {device}; add --device cpu")
    if engine == "torch" or device.type != "cpu":
        return TorchNetwork(blueprint, device, half)
    path = entry_for(
        blueprint.weights, blueprint.name, _CONVERSION, torch.__version__, blueprint.size, blueprint.variant
    )
    with suppress(Exception):  # ONNX Runtime's errors share no base class; whatever is wrong is met again below
        return OnnxNetwork(blueprint.name, read_entry(path))
    module = blueprint.build()
    try:
        with stage(f"converting {blueprint.name}", once=True):
            print(f"Converting {blueprint.name} for ONNX Runtime; later runs find it in {path.parent}", file=sys.stderr)
            model, network = _convert(blueprint, module)
    except Exception as error:
        reason = f"{blueprint.name} does not run on ONNX Runtime ({(str(error).splitlines() or [repr(error)])[0]})"
        if engine == "onnx":
            raise ValueError(f"{reason}; use --engine torch") from None
        warnings.warn(f"{reason}, so it runs on PyTorch, which is slower", stacklevel=2)
        return TorchNetwork(blueprint._replace(build=lambda: module), device, half)
    try:
        write_entry(path, model)
    except OSError as error:
        warnings.warn(f"cannot write to {path.parent} ({error.strerror}), so every run converts anew", stacklevel=2)
    return network


@torch.no_grad()
def _convert(blueprint: Blueprint, module: nn.Module) -> tuple[bytes, OnnxNetwork]:
    """By tracing, which takes a second or two. The result is checked, on another size where sizes are free."""
    generator = torch.Generator().manual_seed(0)
    traced, other = (torch.randn(1, 3, *blueprint.size or size, generator=generator) for size in ((64, 96), (128, 64)))
    axes = None if blueprint.size else {"images": {2: "height", 3: "width"}}
    file: Any = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the newer exporter, which is much slower at this
        torch.onnx.export(
            module, (traced,), file, input_names=["images"], dynamic_axes=axes, opset_version=17, dynamo=False
        )
    network, expected = OnnxNetwork(blueprint.name, file.getvalue()), module(other)
    if (network(other) - expected).abs().max() > _TOLERANCE * expected.abs().max():
        raise ValueError("its results differ from PyTorch's")
    return file.getvalue(), network
