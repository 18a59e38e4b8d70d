"""Replaying a step as a CUDA graph, which launches all its kernels in one call."""

import warnings
from collections.abc import Callable, Container

import torch
from torch import Tensor

from mpt_torch.engines.flat_step import Engine
from mpt_torch.engines.table_step import UNPROVEN, TableStep
from mpt_torch.system.devices import first_line, raise_if_device_lost

SOLVER_BUDGET = 16  # docs/design.md says how it was chosen
Capture = Callable[[Engine, list[Tensor]], tuple[Callable[[], None], list[Tensor]]]


def capture_cuda(engine: Engine, inputs: list[Tensor]) -> tuple[Callable[[], None], list[Tensor]]:
    """A function that repeats `engine` on the memory of `inputs`, and the tensors that it writes."""
    with torch.cuda.device(inputs[0].device):
        side = torch.cuda.Stream()
        side.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(side):  # libraries set themselves up on first use, which cannot be captured
            for _ in range(3):
                engine(inputs)
        torch.cuda.current_stream().wait_stream(side)
        graph = torch.cuda.CUDAGraph()
        # Other threads may be running a detector on this device.
        with torch.cuda.graph(graph, stream=side, capture_error_mode="thread_local"):
            outputs = engine(inputs)
    return graph.replay, outputs


def graph_size(size: int) -> int:
    """The next power of two, from 16: sizes that move in such steps seldom need a new graph."""
    return max(1 << (size - 1).bit_length(), 16)


class CudaGraphEngine:
    """An engine that never reads from the device, captured anew whenever the shapes of its inputs change.

    It behaves as the engine does: a call leaves earlier results alone, so a step can be repeated. The feature bank,
    which the step hands back as it got it, stays in the graph's memory and is not copied. The inputs at the places
    `lasting` are the same tensors in every call, and the graph works on them where they are.
    """

    def __init__(self, engine: Engine, capture: Capture = capture_cuda, lasting: Container[int] = ()) -> None:
        self._engine, self._lasting = engine, lasting
        self._capture: Capture | None = capture
        self._inputs: list[Tensor] = []
        self._graph: tuple[Callable[[], None], list[Tensor]] | None = None

    @property
    def failed(self) -> bool:
        """Whether a capture has failed, so that calls go straight to the engine."""
        return self._capture is None

    def __call__(self, inputs: list[Tensor]) -> list[Tensor]:
        if self._capture is not None and [t.shape for t in inputs] != [t.shape for t in self._inputs]:
            self._record(self._capture, inputs)
        if self._graph is None:
            return self._engine(inputs)
        for fixed, given in zip(self._inputs, inputs, strict=True):
            if fixed.data_ptr() != given.data_ptr():
                fixed.copy_(given)
        replay, outputs = self._graph
        replay()
        in_place = {fixed.data_ptr() for fixed in self._inputs}
        return [output if output.data_ptr() in in_place else output.clone() for output in outputs]

    def _record(self, capture: Capture, inputs: list[Tensor]) -> None:
        self._graph, self._inputs = None, []  # the old graph's memory goes first
        with torch.inference_mode(False):
            self._inputs = [own if place in self._lasting else own.clone() for place, own in enumerate(inputs)]
        try:
            self._graph = capture(self._engine, self._inputs)
        except RuntimeError as error:
            raise_if_device_lost(error, inputs[0].device)
            warnings.warn(f"the step runs without a CUDA graph: {first_line(error)}", stacklevel=2)
            self._capture, self._inputs = None, []


def graphed_table_engine(step: TableStep, capture: Capture = capture_cuda) -> Engine:
    """An engine for one table. A graph needs a solver budget, so a step that spends ours is repeated exactly."""
    if step.settings.solver_budget is not None:
        return CudaGraphEngine(step.eager, capture, step.table_inputs)
    limited = TableStep(step.settings.changed({"solver_budget": SOLVER_BUDGET}), step.optional)
    graph = CudaGraphEngine(limited.eager, capture, step.table_inputs)

    def engine(inputs: list[Tensor]) -> list[Tensor]:
        if graph.failed:
            return step.eager(inputs)
        outputs = graph(inputs)
        outputs[step.state_tensors] = overflow = outputs[step.state_tensors].cpu()  # the caller reads it too
        if int(overflow) != UNPROVEN:
            return outputs
        step.unfile(inputs)
        return step.eager(inputs)

    return engine
