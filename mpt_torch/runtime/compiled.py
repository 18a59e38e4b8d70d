"""The ragged step, compiled once for all batch sizes and crowds by AOTInductor, and cached on disk."""

from pathlib import Path
from typing import TYPE_CHECKING

from torch import Tensor

from mpt_torch.runtime.buckets import LANES
from mpt_torch.runtime.packages import Stepper, cache_path, cached_stepper, trace
from mpt_torch.runtime.ragged import RaggedStep, Variant, example_inputs, leaves
from mpt_torch.tracking.settings import Settings

if TYPE_CHECKING:
    from torch.export import ExportedProgram

_SIZES = {"batch": (36, 2), "capacity": (48, 3), "width": (40, 5), "rows": (100_003, 7)}


def package_path(settings: Settings, variant: Variant) -> Path:
    """Where the step for this code, structure, PyTorch and processor is cached."""
    return cache_path((settings.structure(), variant), variant.device, ("ragged", "compiled"))


def compiled_step(settings: Settings, variant: Variant) -> Stepper | None:
    """Load the step, compiling it first if it is not cached. Warns and gives None where it cannot be compiled."""
    return cached_stepper(package_path(settings, variant), variant.device, lambda: _build(settings, variant))


def _build(settings: Settings, variant: Variant) -> "ExportedProgram":
    def example(*sizes: int) -> list[Tensor]:
        return leaves(example_inputs(settings, variant, *sizes))

    return trace(RaggedStep(settings, variant), example, _SIZES, lanes=LANES)
