"""The step as files that run without this package: an ONNX model, or a `torch.export` program and its package."""

import functools
import hashlib
import json
import operator
import shutil
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import torch
from torch import Tensor, fx

from mpt_torch.engines.aoti import build_package, cache_path, dynamic_axes, trace, write_once
from mpt_torch.engines.flat_step import FlatStep, OptionalInputs, leaves
from mpt_torch.engines.onnx.recording import record_step
from mpt_torch.engines.toolchain import OLDEST_TORCH, missing_tool
from mpt_torch.io.saved_state import named_tensors
from mpt_torch.system.atomic import atomic_path
from mpt_torch.system.devices import first_line, usable_device
from mpt_torch.system.replacing import set_aside
from mpt_torch.system.stages import stage
from mpt_torch.tracking.configuration import Preset, config_of
from mpt_torch.tracking.detections import Detections
from mpt_torch.tracking.presets import numeric_changes
from mpt_torch.tracking.settings import NUMERIC, Settings
from mpt_torch.tracking.state import State
from mpt_torch.tracking.step import step

FORMAT, FORMAT_VERSION = "mpt_torch.step", 1
Writers = Mapping[str, Callable[[Path], object]]  # by the name of the file
_FILES = ("program.pt2", "package.pt2", "step.onnx")


class ExportStep(FlatStep):
    """The step with a named tensor for each input and output."""

    sizes: ClassVar = {"batch": (36, 2), "capacity": (48, 3), "detections": (40, 5)}

    def __init__(self, settings: Settings, optional: OptionalInputs, per_stream: Sequence[str]) -> None:
        super().__init__(settings, optional)
        self.per_stream = per_stream
        self._names = list(self.example_frame(1, 1))

    def example_frame(self, batch: int, *sizes: int) -> dict[str, Tensor]:
        (detections,), optional, predicts, real = sizes, self.optional, self.settings.reads_predictions, torch.float32
        kinds: dict[str, tuple[torch.dtype, tuple[int, ...]] | None] = {
            "boxes": (real, (detections, 4)),
            "scores": (real, (detections,)),
            "valid": (torch.bool, (detections,)),
            "dt": (real, ()),
            "active": (torch.bool, ()),
            "embeddings": (real, (detections, optional.embedding_dim)) if optional.embedding_dim else None,
            "labels": (torch.int64, (detections,)) if optional.labels else None,
            "warp": (real, (3, 3)) if optional.warps else None,
            "displacements": (real, (detections, 2)) if predicts else None,
            "tracked_boxes": (real, (detections, 4)) if predicts else None,
            "adjacent_iou": (real, (detections,)) if predicts else None,
            **dict.fromkeys(self.per_stream, (real, ())),
        }
        return {name: self.zeros(batch, *kind[1], dtype=kind[0]) for name, kind in kinds.items() if kind}

    def advance(self, state: State, frame: list[Tensor]) -> dict[str, Tensor]:
        given = dict(zip(self._names, frame, strict=True))
        values = {name: state.age.new_full((1, 1), getattr(self.settings, name)) for name in NUMERIC}
        values |= {name: given[name][:, None] for name in self.per_stream}
        detections = Detections(
            **{field.name: given[field.name] for field in fields(Detections) if field.name in given}
        )
        state, tracks = step(
            self.stages, self.settings, values, state, detections, given.get("warp"), given["dt"], given["active"]
        )
        return named_tensors({"state": state}) | named_tensors(tracks)

    def forward(self, *tensors: Tensor) -> tuple[Tensor, ...]:  # type: ignore[override]
        return tuple(super().forward(list(tensors)))


def manifest_of(module: ExportStep) -> dict[str, Any]:
    """The name, type and shape of each input and output, in order, and the settings."""
    fresh = functools.partial(module.optional.fresh_state, module.settings)

    def inputs(batch: int, capacity: int, width: int) -> dict[str, Tensor]:
        return named_tensors({"state": fresh(batch, capacity)}) | module.example_frame(batch, width)

    def outputs(batch: int, capacity: int, width: int) -> dict[str, Tensor]:
        return module.advance(fresh(batch, capacity), leaves(module.example_frame(batch, width)))

    def describe(tensors: Any) -> list[dict[str, Any]]:
        axes = dynamic_axes(lambda *sizes: list(tensors(*sizes).values()), module.sizes)
        return [
            {
                "name": name,
                "dtype": str(tensor.dtype).removeprefix("torch."),
                "shape": [own.get(axis, size) for axis, size in enumerate(tensor.shape)],
            }
            for (name, tensor), own in zip(tensors(1, 1, 1).items(), axes, strict=True)
        ]

    return {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "torch": torch.__version__,
        "device": str(module.optional.device),
        "state_tensors": module.state_tensors,
        "inputs": describe(inputs),
        "outputs": describe(outputs),
        "settings": module.settings.model_dump(),
    }


if TYPE_CHECKING:
    from torch.export import ExportedProgram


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
