"""The step as files that run without this package: a `torch.export` program and an AOTInductor package."""

import functools
import json
import operator
import shutil
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor, fx

from mpt_torch.engines.aoti import build_package, cache_path, dynamic_axes, failure, trace, write_once
from mpt_torch.engines.flat_step import FlatStep, OptionalInputs, leaves
from mpt_torch.io.saved_state import named_tensors
from mpt_torch.system.atomic import atomic_path
from mpt_torch.tracking.configuration import Preset, config_of
from mpt_torch.tracking.detections import Detections
from mpt_torch.tracking.presets import numeric_changes
from mpt_torch.tracking.settings import NUMERIC, Settings
from mpt_torch.tracking.state import State
from mpt_torch.tracking.step import step

if TYPE_CHECKING:
    from torch.export import ExportedProgram

FORMAT_VERSION = 1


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
        state, tracks = step(self.settings, values, state, detections, given.get("warp"), given["dt"], given["active"])
        return named_tensors({"state": state}) | named_tensors(tracks)

    def forward(self, *tensors: Tensor) -> tuple[Tensor, ...]:  # type: ignore[override]
        return tuple(super().forward(list(tensors)))


def export_step(
    folder: str | Path,
    preset: Preset | None = None,
    *,
    config: str | Path | None = None,
    embedding_dim: int | None = None,
    labels: bool = False,
    warps: bool = False,
    per_stream: Sequence[str] = (),
    device: torch.device | str = "cpu",
    package: bool = True,
    **overrides: Any,
) -> list[Path]:
    """Write `program.pt2`, `package.pt2` and `step.json`, which lists their inputs and outputs, and give the paths.

    Args:
        folder: where they go.
        preset: a preset's name, or a `Tracker`; or else `config`, a config file. Keywords override settings.
        embedding_dim, labels, warps: the optional inputs that the step is to take.
        per_stream: numeric settings that are to be inputs `[B]`. The others become constants.
        device: where the step will run. The package is compiled for this machine's kind of processor.
        package: False leaves the package out, and needs no C++ compiler.
    """
    settings, folder = config_of(preset, config, overrides).settings, Path(folder)
    per_stream = list(numeric_changes(settings, {name: getattr(settings, name, 0) for name in per_stream}))
    if embedding_dim is not None and (embedding_dim < 1 or settings.appearance_distance == "none"):
        raise ValueError("embedding_dim must be positive, and needs an appearance_distance other than none")
    folder.mkdir(parents=True, exist_ok=True)
    optional = OptionalInputs(warps, labels, embedding_dim, torch.device(device))
    module = ExportStep(settings, optional, per_stream)
    program = functools.cache(lambda: trace(module, spread=True))
    names = ["program.pt2", "package.pt2"] if package else ["program.pt2"]
    cached = {name: cache_path(module, name, settings.model_dump(), per_stream) for name in names}
    write_once(cached["program.pt2"], lambda path: _save_program(program(), path))
    if package:
        try:
            build_package(cached["package.pt2"], program)
        except Exception as error:  # a missing compiler surfaces as several types, from deep in Inductor
            raise OSError(f"no package could be compiled (the program needs no compiler): {failure(error)}") from error
    else:
        (folder / "package.pt2").unlink(missing_ok=True)  # an earlier export's would not fit the new step.json
    for name, source in cached.items():
        with atomic_path(folder / name) as partial:
            shutil.copyfile(source, partial)
    with atomic_path(folder / "step.json") as partial:
        partial.write_text(json.dumps(_manifest(module), indent=1) + "\n")
    return [folder / name for name in (*names, "step.json")]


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


def _manifest(module: ExportStep) -> dict[str, Any]:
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
        "format": "mpt_torch.step",
        "version": FORMAT_VERSION,
        "torch": torch.__version__,
        "device": str(module.optional.device),
        "state_tensors": module.state_tensors,
        "inputs": describe(inputs),
        "outputs": describe(outputs),
        "settings": module.settings.model_dump(),
    }
