"""Exporting a step with dynamic sizes, compiling it with AOTInductor, and caching the package on disk."""

import ctypes
import functools
import hashlib
import platform
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from mpt_torch.engines.flat_step import Engine, FlatStep
from mpt_torch.engines.toolchain import missing_tool, note_outcome
from mpt_torch.system.atomic import atomic_path
from mpt_torch.system.cache import cache_dir
from mpt_torch.system.devices import first_line
from mpt_torch.system.stages import stage

if TYPE_CHECKING:
    from torch.export import ExportedProgram

_OPTIONS = {
    # Kernels this small lose more to OpenMP than they gain; the runner gives each core its own streams.
    "cpp.threads": 1,
    "aot_inductor.precompile_headers": False,
    # Every index is made by the step or checked on loading, and the checks cost more than the gathers.
    "assert_indirect_indexing": False,
    "pattern_matcher": False,  # its patterns are for attention and convolutions, and take seconds to look for
}
# The step's kernels are so small that their number counts, so independent elementwise ones share a launch.
_GPU_OPTIONS = {
    "combo_kernels": True,
    "combo_kernels_pointwise_only": True,
    "combo_kernel_max_num_nodes": 16,
    "combo_kernel_peak_memory_pct_threshold": None,
}
_loaded: dict[Path, Engine | None] = {}
_Handle, _Size = ctypes.c_void_p, ctypes.c_size_t
_unwrap = ctypes.PYFUNCTYPE(_Handle, ctypes.py_object, ctypes.c_char_p)(("PyCapsule_GetPointer", ctypes.pythonapi))
_wrap = ctypes.PYFUNCTYPE(ctypes.py_object, _Handle, ctypes.c_char_p, _Handle)(("PyCapsule_New", ctypes.pythonapi))


@functools.cache
def _code_digest() -> bytes:
    package = Path(__file__).resolve().parents[1]
    files = [file for pattern in ("ops/*", "tracking/**/*", "engines/*") for file in package.glob(f"{pattern}.py")]
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(files))).digest()


@functools.cache
def _cpu_features() -> str:
    """Code is built for this very processor, and machines of a cluster may share a home folder."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    flags = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return f"{platform.machine()} {torch.backends.cpu.get_cpu_capability()} {flags}"


def cache_path(step: FlatStep, *key: object) -> Path:
    """The place for this step and `repr(key)`, with this code, PyTorch and processors."""
    # A CUDA package has native code for the host too.
    gpu = torch.cuda.get_device_name(step.optional.device) if step.optional.device.type == "cuda" else None
    whole = (step.identity, key, torch.__version__, platform.system(), _cpu_features(), gpu, _code_digest())
    return cache_dir("steps") / f"{hashlib.sha256(repr(whole).encode()).hexdigest()[:24]}.pt2"


def dynamic_axes(inputs: Callable[..., list[Tensor]], sizes: Mapping[str, tuple[int, int]]) -> list[dict[int, str]]:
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


def trace(step: FlatStep, *, spread: bool = False) -> "ExportedProgram":
    """Export a step that takes its inputs as one list, or, if `spread`, as `*arguments`."""
    axes = {name: torch.export.Dim(name, min=1) for name in step.sizes}
    if step.lanes > 1:
        axes |= {name: step.lanes * axes[name] for name in ("capacity", "width")}
    dynamic = [{axis: axes[name] for axis, name in own.items()} for own in dynamic_axes(step.example, step.sizes)]
    example = step.example(*(pair[0] for pair in step.sizes.values()))
    with _quietly():
        if spread:
            return torch.export.export(step, tuple(example), dynamic_shapes=(tuple(dynamic),))
        return torch.export.export(step, (example,), dynamic_shapes=(dynamic,))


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


def compiler_options(device_type: str) -> dict[str, object]:
    """Inductor's settings for the step on `cpu` or `cuda`."""
    return {**_OPTIONS, **(_GPU_OPTIONS if device_type == "cuda" else {})}


def build_package(path: Path, program: Callable[[], "ExportedProgram"], device_type: str) -> None:
    """Compile `program()` into `path`, unless that exists."""

    def write(partial: Path) -> None:
        from torch._inductor import aoti_compile_and_package

        aoti_compile_and_package(program(), package_path=str(partial), inductor_configs=compiler_options(device_type))

    try:
        write_once(path, write)
    except Exception as error:
        note_outcome(device_type, first_line(error))
        raise
    note_outcome(device_type, None)


def compiled_engine(step: FlatStep, *, for_graphs: bool = False) -> Engine | None:
    """Load the step's package, compiling it first if it is not cached. Warns and gives None where that fails.

    An engine `for_graphs` can be captured in a CUDA graph, but takes no lock, so it is not shared with other callers.
    """
    path = cache_path(step)
    if path in _loaded and (_loaded[path] is None or not for_graphs):
        return _loaded[path]
    try:
        engine = _load_or_build(path, step, for_graphs)
    except Exception as error:  # a broken compiler surfaces as several types, from deep in Inductor
        warnings.warn(f"the step could not be compiled, so it runs more slowly: {first_line(error)}", stacklevel=3)
        engine = None
    if engine is None or not for_graphs:
        _loaded[path] = engine
    return engine


def _load_or_build(path: Path, step: FlatStep, single_threaded: bool) -> Engine:
    device = step.optional.device
    if not path.exists() and (missing := missing_tool(device.type)):
        raise OSError(missing)
    # `aoti_load_package` wraps this loader, but imports the whole compiler and parses two pytrees on every call.
    loader, index = torch._C._aoti.AOTIModelPackageLoader, device.index  # type: ignore[attr-defined]
    load = functools.partial(loader, str(path), "model", single_threaded, 1, -1 if index is None else index)
    if path.exists():
        with suppress(RuntimeError):
            return load().run
        path.unlink(missing_ok=True)  # damaged
    with stage("compiling the step", once=True):
        build_package(path, lambda: trace(step), device.type)
    return load().run


@functools.cache
def _library(package: Path) -> ctypes.CDLL:
    def extract(target: Path) -> None:
        with zipfile.ZipFile(package) as archive:
            target.write_bytes(archive.read(next(name for name in archive.namelist() if name.endswith(".so"))))

    write_once(package.with_suffix(".so"), extract)
    return ctypes.CDLL(str(package.with_suffix(".so")))


class ThreadEngine(AbstractContextManager["ThreadEngine"]):
    """An `Engine` from a cached package, for one thread. Use it in a `with` block."""

    def __init__(self, package: Path) -> None:
        self._library, self._model, outputs = _library(package), _Handle(), _Size()
        self._call("CreateWithDevice", ctypes.byref(self._model), _Size(1), b"cpu", None)
        self._call("GetNumOutputs", self._model, ctypes.byref(outputs))
        self._outputs = (_Handle * outputs.value)()

    def _call(self, function: str, *arguments: object) -> None:
        if getattr(self._library, f"AOTInductorModelContainer{function}")(*arguments):
            raise RuntimeError(f"the compiled step failed in {function}")

    def __call__(self, inputs: list[Tensor]) -> list[Tensor]:
        aoti, outputs = torch._C._aoti, self._outputs  # type: ignore[attr-defined]
        # The library takes over the input handles, and gives away the output handles.
        handles = (_Handle * len(inputs))(
            *[_unwrap(one, None) for one in aoti.unsafe_alloc_void_ptrs_from_tensors(inputs)]
        )
        self._call("Run", self._model, handles, _Size(len(inputs)), outputs, _Size(len(outputs)), None, None)
        return aoti.alloc_tensors_by_stealing_from_void_ptrs([_wrap(handle, None, None) for handle in outputs])

    def __exit__(self, *_: object) -> None:
        self._call("Delete", self._model)
