"""The ragged step, compiled once for all batch sizes and crowds by AOTInductor, and cached on disk."""

import functools
import hashlib
import platform
import warnings
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

from mpt_torch.io.atomic import atomic_path
from mpt_torch.io.cache import cache_dir
from mpt_torch.runtime.ragged import RaggedStep, Variant, example_inputs, leaves
from mpt_torch.tracking.settings import Settings

Stepper = Callable[[list[Tensor]], list[Tensor]]

# Two sets of example sizes: an axis that differs between them is dynamic. The first is what the compiler tunes for.
_SIZES = {"batch": (36, 2), "capacity": (48, 3), "width": (40, 5), "rows": (100_003, 7)}
_OPTIONS = {
    # Kernels this small lose more to OpenMP than they gain; the runner gives each core its own streams.
    "cpp.threads": 1,
    "aot_inductor.precompile_headers": False,
}
_loaded: dict[Path, Stepper | None] = {}


@functools.cache
def _code_digest() -> bytes:
    package = Path(__file__).resolve().parents[1]
    files = [*package.glob("ops/*.py"), *package.glob("tracking/*.py"), package / "runtime/ragged.py", Path(__file__)]
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(files))).digest()


def package_path(settings: Settings, variant: Variant) -> Path:
    """Where the step for this code, structure, PyTorch and processor is cached."""
    device = variant.device
    processor = torch.cuda.get_device_name(device) if device.type == "cuda" else _cpu_features()
    key = (settings.structure(), variant, torch.__version__, platform.system(), processor, _code_digest())
    return cache_dir("steps") / f"{hashlib.sha256(repr(key).encode()).hexdigest()[:24]}.pt2"


@functools.cache
def _cpu_features() -> str:
    """Code is built for this very processor, and machines of a cluster may share a home folder."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    flags = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return f"{platform.machine()} {torch.backends.cpu.get_cpu_capability()} {flags}"


def compiled_step(settings: Settings, variant: Variant) -> Stepper | None:
    """Load the step, compiling it first if it is not cached. Warns and gives None where it cannot be compiled."""
    path = package_path(settings, variant)
    if path not in _loaded:
        try:
            _loaded[path] = _load_or_build(settings, variant, path)
        except Exception as error:  # a missing compiler surfaces as several types, from deep in Inductor
            reason = (str(error).strip().splitlines() or [type(error).__name__])[0]
            warnings.warn(f"the step could not be compiled, so it runs eagerly: {reason}", stacklevel=2)
            _loaded[path] = None
    return _loaded[path]


def _load_or_build(settings: Settings, variant: Variant, path: Path) -> Stepper:
    if path.exists():
        try:
            return _load(path, variant.device)
        except RuntimeError:
            path.unlink()  # damaged
    _build(settings, variant, path)
    return _load(path, variant.device)


def _load(path: Path, device: torch.device) -> Stepper:
    # `aoti_load_package` wraps this loader, but imports the whole compiler and parses two pytrees on every call.
    index = -1 if device.index is None else device.index
    return torch._C._aoti.AOTIModelPackageLoader(str(path), "model", False, 1, index).run  # type: ignore[attr-defined]


def _build(settings: Settings, variant: Variant, path: Path) -> None:
    from torch._inductor import aoti_compile_and_package

    example, other = (leaves(example_inputs(settings, variant, *sizes)) for sizes in zip(*_SIZES.values(), strict=True))
    axes = {sizes: torch.export.Dim(name, min=1) for name, sizes in _SIZES.items()}
    dynamic = [
        {axis: axes[sizes] for axis, sizes in enumerate(zip(a.shape, b.shape, strict=True)) if sizes in axes}
        for a, b in zip(example, other, strict=True)
    ]
    with torch.no_grad(), warnings.catch_warnings(), atomic_path(path) as partial:
        warnings.simplefilter("ignore")  # the compiler's own deprecations
        program = torch.export.export(RaggedStep(settings, variant), (example,), dynamic_shapes=(dynamic,))
        aoti_compile_and_package(program, package_path=str(partial), inductor_configs=dict(_OPTIONS))
