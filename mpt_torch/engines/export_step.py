"""The step as it is exported, with a name for each tensor, and the description of it that goes into `step.json`."""

import functools
from collections.abc import Sequence
from dataclasses import fields
from typing import Any, ClassVar

import torch
from torch import Tensor

from mpt_torch.engines.aoti import dynamic_axes
from mpt_torch.engines.flat_step import FlatStep, OptionalInputs, leaves
from mpt_torch.io.saved_state import named_tensors
from mpt_torch.tracking.detections import Detections
from mpt_torch.tracking.settings import NUMERIC, Settings
from mpt_torch.tracking.state import State
from mpt_torch.tracking.step import step

FORMAT, FORMAT_VERSION = "mpt_torch.step", 1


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
