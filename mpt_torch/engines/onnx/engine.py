"""Running a step in ONNX Runtime, which needs no compiler."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from mpt_torch.engines.flat_step import Engine, FlatStep
from mpt_torch.engines.onnx.recording import Block, Call, record_step
from mpt_torch.system.devices import first_line
from mpt_torch.system.onnx_runtime import open_session

_opened: dict[str, Engine | None] = {}


class _Write(NamedTuple):
    """`inputs[target][indices] = values`, where the model gives the indices and then the values as `outputs[parts]`."""

    target: int
    parts: slice
    returned_at: int | None  # the place of the written tensor among the step's outputs


def onnx_engine(step: FlatStep) -> Engine | None:
    """An engine for a CPU step, which any thread may call.

    Warns and gives None where the step cannot be translated, or ONNX Runtime does not load.
    """
    if (key := repr(step.identity)) not in _opened:
        try:
            _opened[key] = _open(step)
        except Exception as error:  # ONNX Runtime's errors have no common base
            warnings.warn(f"the step runs eagerly, and not in ONNX Runtime: {first_line(error)}", stacklevel=3)
            _opened[key] = None
    return _opened[key]


def _open(step: FlatStep) -> Engine:
    from mpt_torch.engines.onnx.model import to_model  # only now, as the `onnx` package is slow to load

    recording, axes = record_step(step)
    block, writes = _without_writes(recording)
    session = open_session(to_model(block, axes))
    given, wanted = ([entry.name for entry in entries] for entries in (session.get_inputs(), session.get_outputs()))

    def engine(inputs: list[Tensor]) -> list[Tensor]:
        arrays = [tensor.numpy() for tensor in inputs]
        results = session.run(wanted, dict(zip(given, arrays, strict=True)))
        outputs = [torch.from_numpy(array) for array in results[: len(recording.outputs)]]
        for target, parts, returned_at in writes:
            *indices, values = results[parts]
            arrays[target][tuple(indices)] = values
            if returned_at is not None:
                outputs[returned_at] = inputs[target]
        return outputs

    return engine


def _without_writes(block: Block) -> tuple[Block, list[_Write]]:
    """Leave writes into inputs to the caller. ONNX would copy the whole feature bank or table in every step."""
    outputs, writes = list(block.outputs), []
    for call in block.calls:
        if isinstance(call, Call) and call.operator == "index_put_" and call.args[0] in block.inputs:
            (target, indices, values), (written,) = call.args, call.results
            returned_at = outputs.index(written) if written in outputs else None
            if returned_at is not None:
                outputs[returned_at] = indices[0]  # something small keeps its place
            parts = slice(len(outputs), len(outputs) + len(indices) + 1)
            outputs += [*indices, values]
            writes.append(_Write(block.inputs.index(target), parts, returned_at))
    return block._replace(outputs=tuple(outputs)), writes
