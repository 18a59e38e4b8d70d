"""Recording the operators of a step, and finding which of their integers are sizes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from mpt_torch.engines.flat_step import FlatStep
from mpt_torch.ops.loops import loops_run_by

# The dynamic sizes of the three recordings. They are primes, so that no product of some passes for another, and both
# tiny and large, so that a step that treats the two apart is refused and not mistranslated.
_EXAMPLE_SIZES = ((2, 5, 3, 7), (3, 11, 17, 13), (5, 71, 67, 79))
_PLACEMENT = {"device", "dtype", "layout", "memory_format", "non_blocking", "pin_memory"}  # results show their type


class UntranslatableError(ValueError):
    """The step does something that the ONNX model would not do alike."""


@dataclass(frozen=True)
class Size:
    """An integer that follows the inputs' sizes, known by its value in each recording."""

    examples: tuple[int, ...]


class Value(NamedTuple):
    """A tensor."""

    name: str
    dtype: torch.dtype
    shape: tuple[int | Size, ...]


class Call(NamedTuple):
    """One ATen operator."""

    operator: str
    args: tuple[Any, ...]
    kwargs: tuple[tuple[str, Any], ...]
    results: tuple[Value, ...]


class Block(NamedTuple):
    """A function: the whole step, or the body of a loop, which may also read what came before the loop."""

    inputs: tuple[Value, ...]
    calls: tuple["Call | Loop", ...]
    outputs: tuple[Value, ...]


class Loop(NamedTuple):
    """A `repeat_while`. Both `start` and the body's outputs begin with whether to go on."""

    start: tuple[Value, ...]
    body: Block
    results: tuple[Value, ...]


def record_step(step: FlatStep) -> tuple[Block, dict[Size, str]]:
    """What a CPU step does, and the names of its dynamic sizes."""
    sizes = [own[: len(step.sizes)] for own in _EXAMPLE_SIZES]
    with torch.inference_mode(False):  # in that mode, composite operators would reach the recorder whole
        block = record(step.eager, [step.example(*own) for own in sizes])
    return block, dict(zip(map(Size, zip(*sizes, strict=True)), step.sizes, strict=True))


def record(function: Callable[[list[Tensor]], Sequence[Tensor]], examples: Sequence[list[Tensor]]) -> Block:
    """What `function` does for any sizes of its inputs, from three `examples` that have no dynamic size in common."""
    recordings = []
    for inputs in examples:
        recorder = _Recorder()
        with recorder, loops_run_by(recorder.loop):
            recordings.append(recorder.block(function, inputs))
    return _merged(*recordings)


def _merged(*versions: Any) -> Any:
    """One tree for several that differ only in integers."""
    first = versions[0]
    if all(version == first for version in versions[1:]):
        return first
    if all(type(version) is int for version in versions):
        return Size(versions)
    if all(isinstance(version, float) and version != version for version in versions):
        return first
    if all(isinstance(version, tuple) and len(version) == len(first) for version in versions):
        parts = map(_merged, *versions)
        return tuple(parts) if type(first) is tuple else type(first)(*parts)
    raise UntranslatableError("the step takes another course at another size")


class _Recorder(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self._calls: list[Call | Loop] = []
        self._known: dict[int, tuple[Tensor, Value | None]] = {}  # by id; holding the tensor keeps that unique
        self._count = 0

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or PyTorch would import its compiler, which takes longer than all the rest

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = func.overloadpacket.__name__, kwargs or {}
        if name == "lift_fresh":
            return args[0]
        read = self._read(args), self._read([item for item in kwargs.items() if item[0] not in _PLACEMENT])
        result = func(*args, **kwargs)
        if not isinstance(result, Tensor | tuple | list):
            raise UntranslatableError(f"the step reads a tensor's value on the host, through {name}")
        if func._schema.is_mutable:
            self._forget_views(args[0])
        results = [result] if isinstance(result, Tensor) else result
        self._calls.append(Call(name, *read, self._define(results)))
        return result

    def block(self, function: Callable[[list[Tensor]], Sequence[Tensor]], inputs: list[Tensor]) -> Block:
        outer, known, self._calls = self._calls, dict(self._known), []
        parameters, outputs = self._define(inputs), self._read(function(inputs))
        block = Block(parameters, tuple(self._calls), outputs)
        self._calls, self._known = outer, known
        return block

    def loop(self, pending: Callable[[Any], Tensor], body: Callable[[Any], Any], carry: Any) -> Any:
        def one_pass(tensors: list[Tensor]) -> list[Tensor]:
            after = body(type(carry)(*tensors))
            return [pending(after).any(), *after]

        start = self._read([pending(carry).any(), *carry])
        inner, results = ([tensor.clone() for tensor in carry] for _ in range(2))
        self._calls.append(Loop(start, self.block(one_pass, inner), self._define(results)))
        return type(carry)(*results)

    def _define(self, tensors: Sequence[Tensor]) -> tuple[Value, ...]:
        values = []
        for tensor in tensors:
            self._count += 1
            values.append(Value(f"t{self._count}", tensor.dtype, tuple(tensor.shape)))
            self._known[id(tensor)] = tensor, values[-1]
        return tuple(values)

    def _read(self, argument: Any) -> Any:
        if isinstance(argument, list | tuple):
            return tuple(map(self._read, argument))
        if not isinstance(argument, Tensor):
            return argument
        if id(argument) not in self._known:
            self._calls.append(Call("constant", (argument.tolist(),), (), self._define([argument])))
        if (value := self._known[id(argument)][1]) is None:
            raise UntranslatableError("the step reads a tensor that it changed through a view")
        return value

    def _forget_views(self, written: Tensor) -> None:
        """ONNX writes nothing in place, so other tensors on the same memory would not see the change."""
        memory = written.untyped_storage().data_ptr()
        for key, (tensor, _) in self._known.items():
            if tensor.untyped_storage().data_ptr() == memory:
                self._known[key] = tensor, None
