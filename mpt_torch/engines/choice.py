"""Choosing the engine for a step, and repeating a step that ran out of slots."""

from collections.abc import Callable
from typing import Literal

from torch import Tensor

from mpt_torch.engines.aoti import cache_path, compiled_engine
from mpt_torch.engines.flat_step import Engine, FlatStep, leaves
from mpt_torch.engines.onnx.engine import onnx_engine
from mpt_torch.engines.toolchain import missing_tool


def choose_engine(
    step: FlatStep,
    compile: bool | None,
    *,
    compiling_pays: Callable[[], bool] = lambda: False,
    repeatable: bool = False,
    for_graphs: bool = False,
) -> tuple[Literal["compiled", "onnx", "eager"], Engine]:
    """Open the fastest engine that `compile` allows, and name its kind. None compiles only where that pays.

    Args:
        repeatable: a resumed job must give the same bytes. So unless the step rounds alike in every engine, ONNX
            Runtime is taken only on a machine that cannot compile.
        for_graphs: it will be captured as a CUDA graph.
    """
    if compile is False:
        return "eager", step.eager
    wanted = compile or cache_path(step).exists() or compiling_pays()
    if wanted and (engine := compiled_engine(step, for_graphs=for_graphs)):
        return "compiled", engine
    suits_onnx = step.optional.device.type == "cpu" and not step.optional.tiled
    suits_onnx &= not repeatable or step.stages.rounds_alike or missing_tool("cpu") is not None
    if suits_onnx and (engine := onnx_engine(step)):
        return "onnx", engine
    return "eager", step.eager


def step_with_room(
    step: FlatStep, engine: Engine, state: list[Tensor], frame: list[Tensor], room: Callable[[int], int]
) -> list[Tensor]:
    """Run `step` on the leaves of a `state`. Where it overflows, repeat it with `room` for the slots that it needs."""
    if step.must_be_eager(frame):
        engine = step.eager
    while (missing := step.overflow(outputs := engine(state + frame))) > 0:
        step.unfile(state + frame)
        whole = step.state_of(state)
        state = leaves(whole.resize(room(whole.capacity + missing)))
    return outputs
