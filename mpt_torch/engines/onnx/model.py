"""From a recorded step to an ONNX model with dynamic sizes."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from onnx import NodeProto, ValueInfoProto, helper

from mpt_torch.engines.onnx import arithmetic, indexing
from mpt_torch.engines.onnx.graph import Graph, Node, element_type, needed
from mpt_torch.engines.onnx.recording import Block, Call, Loop, Size, UntranslatableError, Value

_RULES = arithmetic.RULES | indexing.RULES
_OPSET, _IR = 18, 8


def to_model(block: Block, axes: Mapping[Size, str], inputs: Sequence[str] = (), outputs: Sequence[str] = ()) -> bytes:
    """The `.onnx` file of a recording, with names for its dynamic `axes`. Tensors without names are numbered."""
    inputs = inputs or [f"input{index}" for index in range(len(block.inputs))]
    outputs = outputs or [f"output{index}" for index in range(len(block.outputs))]
    translator = _Translator()
    nodes, read = translator.translate(block, inputs, outputs)
    constants = [tensor for name, tensor in translator.graph.constants.items() if name in read]
    signature = _declared(inputs, block.inputs, axes), _declared(outputs, block.outputs, axes)
    graph, opsets = helper.make_graph(nodes, "step", *signature, constants), [helper.make_opsetid("", _OPSET)]
    return helper.make_model(graph, producer_name="mpt_torch", ir_version=_IR, opset_imports=opsets).SerializeToString()


def _declared(names: Sequence[str], values: Sequence[Value], axes: Mapping[Size, str]) -> list[ValueInfoProto]:
    return [
        helper.make_tensor_value_info(
            name, element_type(dtype), [axes.get(size) if isinstance(size, Size) else size for size in shape]
        )
        for name, (_, dtype, shape) in zip(names, values, strict=True)
    ]


class _Translator:
    def __init__(self) -> None:
        self.graph = Graph()
        self._values: dict[str, Value] = {}  # by their recorded names, with their names in the graph

    def translate(
        self, block: Block, inputs: Sequence[str], outputs: Sequence[str]
    ) -> tuple[list[NodeProto], frozenset[str]]:
        with self.graph.scope() as nodes:
            self._bind(block.inputs, inputs)
            for call in block.calls:
                self._bind(call.results, self._loop(call) if isinstance(call, Loop) else self._call(call))
            for name, value in zip(outputs, self._renamed(block.outputs), strict=True):
                self.graph.add(Node("Identity", (value.name,), (name,), {}))
        return needed(nodes, outputs)

    def _bind(self, values: Sequence[Value], names: Sequence[str]) -> None:
        for value, name in zip(values, names, strict=True):
            self._values[value.name] = renamed = Value(name, value.dtype, value.shape)
            self.graph.note_sizes(renamed)

    def _renamed(self, argument: Any) -> Any:
        if isinstance(argument, Value):
            return self._values[argument.name]
        return tuple(map(self._renamed, argument)) if isinstance(argument, tuple) else argument

    def _call(self, call: Call) -> Sequence[str]:
        try:
            rule, keywords = _RULES[call.operator.rstrip("_")], dict(self._renamed(call.kwargs))
            names = rule(self.graph, call.results[0], *self._renamed(call.args), **keywords)
        except (KeyError, TypeError) as error:
            raise UntranslatableError(f"no ONNX rule covers this use of {call.operator}: {error!r}") from error
        return [names] if isinstance(names, str) else names

    def _loop(self, loop: Loop) -> Sequence[str]:
        graph, body = self.graph, loop.body
        counter, going_on = Value("", torch.int64, ()), body.outputs[0]
        parameters = [counter, going_on, *body.inputs]
        inputs, outputs, results = ([graph.name() for _ in own] for own in (parameters, body.outputs, loop.results))
        nodes, read = self.translate(body, inputs[2:], outputs)
        signature = _declared(inputs, parameters, {}), _declared(outputs, body.outputs, {})
        subgraph = helper.make_graph(nodes, "body", *signature)
        start = (value.name for value in self._renamed(loop.start))
        graph.add(Node("Loop", ("", *start), tuple(results), {"body": subgraph}, read))
        return results
