"""The batch runner's engine on a GPU that has only a driver: the eager step, replayed as a CUDA graph."""

from torch import Tensor

from mpt_torch.engines.cuda_graphs import SOLVER_BUDGET, Capture, CudaGraphEngine, capture_cuda
from mpt_torch.engines.flat_step import Engine
from mpt_torch.engines.table_step import UNPROVEN, TableStep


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
        if int(overflow):
            step.unfile(inputs)
        return step.eager(inputs) if int(overflow) == UNPROVEN else outputs

    return engine
