"""Exporting a step with dynamic sizes, compiling it with AOTInductor, and caching the package on disk."""

import functools
import hashlib
import platform
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from mpt_torch.io.atomic import atomic_path
from mpt_torch.io.cache import cache_dir

if TYPE_CHECKING:
    from torch.export import ExportedProgram

Stepper = Callable[[list[Tensor]], list[Tensor]]
Sizes = Mapping[str, tuple[int, int]]
"""Two example sizes for each dynamic axis, by its name. The first is what the compiler tunes for."""

_OPTIONS = {
    # Kernels this small lose more to OpenMP than they gain; the runner gives each core its own streams.
    "cpp.threads": 1,
    "aot_inductor.precompile_headers": False,
    # Every index is made by the step or checked on loading, and the checks cost more than the gathers.
    "assert_indirect_indexing": False,
    "pattern_matcher": False,  # its patterns are for attention and convolutions, and take seconds to look for
}
_loaded: dict[Path, Stepper | None] = {}


@functools.cache
def _code_digest(modules: tuple[str, ...]) -> bytes:
    package = Path(__file__).resolve().parents[1]
    files = [*package.glob("ops/**/*.py"), *package.glob("tracking/**/*.py"), Path(__file__)]
    files += [package / "runtime" / f"{module}.py" for module in modules]
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(files))).digest()


@functools.cache
def _cpu_features() -> str:
    """Code is built for this very processor, and machines of a cluster may share a home folder."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    flags = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return f"{platform.machine()} {torch.backends.cpu.get_cpu_capability()} {flags}"


def cache_path(key: object, device: torch.device, modules: tuple[str, ...]) -> Path:
    """The place for `repr(key)` with this PyTorch, this processor, and the code of the step and of `modules` here."""
    processor = torch.cuda.get_device_name(device) if device.type == "cuda" else _cpu_features()
    whole = (key, device, torch.__version__, platform.system(), processor, _code_digest(modules))
    return cache_dir("steps") / f"{hashlib.sha256(repr(whole).encode()).hexdigest()[:24]}.pt2"


def dynamic_axes(inputs: Callable[..., list[Tensor]], sizes: Sizes) -> list[dict[int, str]]:
    """For each tensor of `inputs(*sizes)`, the names of its axes that follow a size."""
    example, other = (inputs(*chosen) for chosen in zip(*sizes.values(), strict=True))
    names = {pair: name for name, pair in sizes.items()}
    return [
        {axis: names[pair] for axis, pair in enumerate(zip(a.shape, b.shape, strict=True)) if pair in names}
        for a, b in zip(example, other, strict=True)
    ]


@contextmanager
def _quietly() -> Iterator[None]:
    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the compiler's own deprecations
        yield


def trace(
    module: nn.Module, inputs: Callable[..., list[Tensor]], sizes: Sizes, *, spread: bool = False, lanes: int = 1
) -> "ExportedProgram":
    """Export a module that takes `inputs(*sizes)` as one list, or, if `spread`, as `*arguments`.

    The caller promises a capacity and a width that are multiples of `lanes`, so that no loop needs a remainder.
    """
    axes = {name: torch.export.Dim(name, min=1) for name in sizes}
    if lanes > 1:
        axes |= {name: lanes * axes[name] for name in ("capacity", "width")}
    dynamic = [{axis: axes[name] for axis, name in own.items()} for own in dynamic_axes(inputs, sizes)]
    example = inputs(*(pair[0] for pair in sizes.values()))
    with _quietly():
        if spread:
            return torch.export.export(module, tuple(example), dynamic_shapes=(tuple(dynamic),))
        return torch.export.export(module, (example,), dynamic_shapes=(dynamic,))


def write_once(path: Path, write: Callable[[Path], object]) -> None:
    """Make `path` unless it exists. Processes that want the same file wait for the first, and do not repeat it."""
    from filelock import FileLock

    if path.exists():
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_suffix(".lock")):
        if not path.exists():
            with _quietly(), atomic_path(path) as partial:
                write(partial)


def build_package(path: Path, program: Callable[[], "ExportedProgram"]) -> None:
    """Compile `program()` into `path`, unless that exists."""

    def write(partial: Path) -> None:
        from torch._inductor import aoti_compile_and_package

        aoti_compile_and_package(program(), package_path=str(partial), inductor_configs=dict(_OPTIONS))

    write_once(path, write)


def failure(error: Exception) -> str:
    """A compiler's or driver's error in one line."""
    return (str(error).strip().splitlines() or [type(error).__name__])[0]


def cached_stepper(
    path: Path, device: torch.device, program: Callable[[], "ExportedProgram"], *, for_graphs: bool = False
) -> Stepper | None:
    """Load the package at `path`, compiling it first if need be. Warns and gives None where that fails.

    A stepper `for_graphs` can be captured in a CUDA graph, but takes no lock, so it is not shared with other callers.
    """
    if path in _loaded and (_loaded[path] is None or not for_graphs):
        return _loaded[path]
    try:
        stepper = _load_or_build(path, device, program, for_graphs)
    except Exception as error:  # a missing compiler surfaces as several types, from deep in Inductor
        warnings.warn(f"the step could not be compiled, so it runs eagerly: {failure(error)}", stacklevel=3)
        stepper = None
    if stepper is None or not for_graphs:
        _loaded[path] = stepper
    return stepper


def _load_or_build(
    path: Path, device: torch.device, program: Callable[[], "ExportedProgram"], for_graphs: bool
) -> Stepper:
    if path.exists():
        try:
            return _load(path, device, for_graphs)
        except RuntimeError:
            path.unlink(missing_ok=True)  # damaged
    build_package(path, program)
    return _load(path, device, for_graphs)


def _load(path: Path, device: torch.device, single_threaded: bool) -> Stepper:
    # `aoti_load_package` wraps this loader, but imports the whole compiler and parses two pytrees on every call.
    loader = torch._C._aoti.AOTIModelPackageLoader  # type: ignore[attr-defined]
    return loader(str(path), "model", single_threaded, 1, -1 if device.index is None else device.index).run
