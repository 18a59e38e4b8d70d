"""The step as files that run without this package: an ONNX model, or a `torch.export` program and its package."""

import functools
import hashlib
import json
import operator
import shutil
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import fx

from mpt_torch.engines.aoti import build_package, cache_path, trace, write_once
from mpt_torch.engines.export_step import FORMAT, ExportStep, manifest_of
from mpt_torch.engines.flat_step import OptionalInputs
from mpt_torch.engines.onnx.recording import record_step
from mpt_torch.engines.toolchain import OLDEST_TORCH, missing_tool
from mpt_torch.system.atomic import atomic_path
from mpt_torch.system.devices import first_line, usable_device
from mpt_torch.system.replacing import set_aside
from mpt_torch.system.stages import stage
from mpt_torch.tracking.configuration import Preset, config_of
from mpt_torch.tracking.presets import numeric_changes

if TYPE_CHECKING:
    from torch.export import ExportedProgram

Writers = Mapping[str, Callable[[Path], object]]  # by the name of the file
_FILES = ("program.pt2", "package.pt2", "step.onnx")


def export_step(
    folder: str | Path,
    preset: Preset | None = None,
    *,
    format: Literal["torch", "onnx"] = "torch",
    config: str | Path | None = None,
    embedding_dim: int | None = None,
    labels: bool = False,
    warps: bool = False,
    per_stream: Sequence[str] = (),
    device: torch.device | str = "cpu",
    package: bool = True,
    **overrides: Any,
) -> list[Path]:
    """Write the step, with dynamic sizes, beside `step.json`, which lists its inputs and outputs. Gives the paths.

    Args:
        folder: where the files go.
        preset: a preset's name, or a `Tracker`; or else `config`, a config file. Keywords override settings.
        format: `torch` writes `program.pt2` and `package.pt2`; `onnx` writes `step.onnx`, and needs no compiler.
        embedding_dim, labels, warps: the optional inputs that the step is to take.
        per_stream: numeric settings that are to be inputs `[B]`. The others become constants.
        device: where the `torch` files will run. The package is compiled for this machine's kind of processor.
        package: False leaves `package.pt2` out. So does a machine that cannot compile it, with a warning.

    Example:
        >>> export_step("exported", "imprasso", format="onnx", embedding_dim=512)
    """
    settings, folder = config_of(preset, config, overrides).settings, Path(folder)
    per_stream = list(numeric_changes(settings, {name: getattr(settings, name, 0) for name in per_stream}))
    if format not in ("torch", "onnx"):
        raise ValueError(f"format must be 'torch' or 'onnx', not {format!r}")
    if embedding_dim is not None and (embedding_dim < 1 or settings.appearance_distance == "none"):
        raise ValueError("embedding_dim must be positive, and needs an appearance_distance other than none")
    optional = OptionalInputs(warps, labels, embedding_dim, usable_device("cpu" if format == "onnx" else device))
    module = ExportStep(settings, optional, per_stream)
    manifest = manifest_of(module)
    folder.mkdir(parents=True, exist_ok=True)
    writers = _onnx_file(module, manifest) if format == "onnx" else _torch_files(module, package)
    _publish(folder, writers, manifest)
    return [folder / name for name in (*writers, "step.json")]


def _onnx_file(module: ExportStep, manifest: Mapping[str, Any]) -> Writers:
    from mpt_torch.engines.onnx.model import to_model  # only now, as the `onnx` package is slow to load

    inputs = [entry["name"] for entry in manifest["inputs"]]
    outputs = [f"out.{entry['name']}" for entry in manifest["outputs"]]  # ONNX gives no name to two tensors
    with stage("writing step.onnx", once=True):
        content = to_model(*record_step(module), inputs, outputs)
    return {"step.onnx": lambda path: path.write_bytes(content)}


def _torch_files(module: ExportStep, package: bool) -> Writers:
    kind = module.optional.device.type
    cached = {name: cache_path(module, name, module.settings.model_dump(), module.per_stream) for name in _FILES[:2]}
    missing = missing_tool(kind) if package and not cached["package.pt2"].exists() else None
    if missing:
        warnings.warn(f"package.pt2 is left out, because {missing}", stacklevel=3)
    program = functools.cache(lambda: trace(module, spread=True))
    try:
        with stage("tracing program.pt2", once=True):
            write_once(cached["program.pt2"], lambda path: _save_program(program(), path))
    except Exception as error:
        if torch.__version__ >= OLDEST_TORCH:
            raise
        advice = f"use PyTorch {OLDEST_TORCH} or later, or the onnx format"
        raise OSError(f"PyTorch {torch.__version__} cannot export the step ({first_line(error)}); {advice}") from error
    if missing or not package:
        del cached["package.pt2"]
    else:
        try:
            with stage("compiling package.pt2", once=True):
                build_package(cached["package.pt2"], program, kind)
        except Exception as error:  # a broken compiler surfaces as several types, from deep in Inductor
            raise OSError(f"no package could be compiled (the program needs none): {first_line(error)}") from error
    return {name: functools.partial(shutil.copyfile, source) for name, source in cached.items()}


def _publish(folder: Path, writers: Writers, manifest: Mapping[str, Any]) -> None:
    """Write the files. An earlier export's go if they no longer fit `step.json`, and anybody else's are set aside."""
    earlier = _earlier_manifest(folder / "step.json")
    ours, digests = earlier.get("sha256"), {}
    fits = all(earlier.get(key) == value for key, value in json.loads(json.dumps(manifest)).items())
    for name in _FILES:
        path = folder / name
        # The first release listed no digests.
        known = path.is_file() and (_digest(path) == ours.get(name) if ours else bool(earlier) and name != "step.onnx")
        if name in writers:
            with atomic_path(path) as partial:
                writers[name](partial)
                if path.exists() and not known:
                    set_aside(path, "is not as an earlier export left it")
        elif known and not fits:
            path.unlink()
        if name in writers or (known and fits):
            digests[name] = _digest(path)
    with atomic_path(folder / "step.json") as partial:
        partial.write_text(json.dumps({**manifest, "sha256": digests}, indent=1) + "\n")
        if not earlier and (folder / "step.json").exists():
            set_aside(folder / "step.json", "is not from an earlier export")


def _earlier_manifest(path: Path) -> dict[str, Any]:
    try:
        found = json.loads(path.read_bytes())
        return found if found["format"] == FORMAT and isinstance(found.get("sha256", {}), dict) else {}
    except (OSError, ValueError, LookupError, TypeError):
        return {}


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _save_program(program: "ExportedProgram", path: Path) -> None:
    for module in program.graph_module.modules():
        if isinstance(module, fx.GraphModule):
            _spell_out_sums(module)
    examples, program.example_inputs = program.example_inputs, None  # they would be stored as a pickle
    torch.export.save(program, path)
    program.example_inputs = examples


def _spell_out_sums(module: fx.GraphModule) -> None:
    """Tracing a loop turns sums of sizes into `sym_sum`, which `torch.export.save` cannot write."""
    for node in module.graph.find_nodes(op="call_function", target=torch.sym_sum):
        terms: Any = node.args[0]
        total = terms[0]
        with module.graph.inserting_before(node):
            for term in terms[1:]:
                value = sum(part.meta["val"] if isinstance(part, fx.Node) else part for part in (total, term))
                total = module.graph.call_function(operator.add, (total, term))
                total.meta = {**node.meta, "val": value}
        node.replace_all_uses_with(total)
        module.graph.erase_node(node)
    module.recompile()
