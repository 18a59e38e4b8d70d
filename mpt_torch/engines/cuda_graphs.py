"""Replaying a step as a CUDA graph, which launches all its kernels in one call."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from mpt_torch.engines.aoti import failure
from mpt_torch.engines.flat_step import Engine

SOLVER_BUDGET = 16  # docs/gpu.md shows how it was chosen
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


class CudaGraphEngine:
    """An engine that never reads from the device, captured anew whenever the shapes of its inputs change.

    It behaves as the engine does: a call leaves earlier results alone, so a step can be repeated. The feature bank,
    which the step hands back as it got it, stays in the graph's memory and is not copied.
    """

    def __init__(self, engine: Engine, capture: Capture = capture_cuda) -> None:
        self._engine = engine
        self._capture: Capture | None = capture
        self._inputs: list[Tensor] = []
        self._graph: tuple[Callable[[], None], list[Tensor]] | None = None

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
            self._inputs = [tensor.clone() for tensor in inputs]
        try:
            self._graph = capture(self._engine, self._inputs)
        except RuntimeError as error:
            warnings.warn(f"the step runs without a CUDA graph: {failure(error)}", stacklevel=2)
            self._capture, self._inputs = None, []
