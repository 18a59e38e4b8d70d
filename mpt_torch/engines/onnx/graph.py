"""Building an ONNX graph, with no node twice and none that is not used."""

import itertools
import math
from collections import ChainMap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from onnx import NodeProto, TensorProto, helper, numpy_helper

from mpt_torch.engines.onnx.recording import Size, UntranslatableError, Value


def element_type(dtype: torch.dtype) -> int:
    """ONNX's number for a type."""
    return helper.np_dtype_to_tensor_dtype(torch.empty(0, dtype=dtype, device="cpu").numpy().dtype)


class Node(NamedTuple):
    """An ONNX node. For a loop, `reads` has all that its body takes from outside."""

    kind: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    attributes: dict[str, Any]
    reads: frozenset[str] = frozenset()


class Graph:
    """Nodes in order. Tensors are known by their names."""

    def __init__(self) -> None:
        self.constants: dict[str, TensorProto] = {}
        self._nodes: list[Node] = []
        self._names = (f"n{number}" for number in itertools.count())
        self._made: ChainMap[object, tuple[str, ...]] = ChainMap()
        self._axes: ChainMap[Size, tuple[str, int]] = ChainMap()  # the first axis that has each size
        self._literals: dict[object, str] = {}
        self._sources: dict[str, Node] = {}

    def name(self) -> str:
        """One that is still free."""
        return next(self._names)

    def add(self, node: Node) -> None:
        """Append a node as it is."""
        self._nodes.append(node)
        self._sources.update(dict.fromkeys(node.outputs, node))

    def source(self, name: str, kind: str) -> Node | None:
        """The node that made a tensor, if it is of this kind."""
        node = self._sources.get(name)
        return node if node is not None and node.kind == kind else None

    def op(self, kind: str, *inputs: str, **attributes: Any) -> str:
        """The output of an operator."""
        return self.multiple(1, kind, *inputs, **attributes)[0]

    def multiple(self, count: int, kind: str, *inputs: str, **attributes: Any) -> tuple[str, ...]:
        """The `count` outputs of an operator."""
        key = (kind, inputs, repr(attributes))
        if (outputs := self._made.get(key)) is None:
            self._made[key] = outputs = tuple(self.name() for _ in range(count))
            self.add(Node(kind, inputs, outputs, attributes))
        return outputs

    def constant(self, content: Any, dtype: torch.dtype = torch.int64) -> str:
        """A number, or nested lists of numbers."""
        key = (repr(content), dtype)
        if key not in self._literals:
            self._literals[key] = name = self.name()
            self.constants[name] = numpy_helper.from_array(
                torch.tensor(content, dtype=dtype, device="cpu").numpy(), name
            )
        return self._literals[key]

    def cast(self, name: str, source: torch.dtype, target: torch.dtype) -> str:
        """A tensor of type `source` as `target`."""
        return name if source == target else self.op("Cast", name, to=element_type(target))

    def typed(self, operand: Value | Size | float, dtype: torch.dtype) -> str:
        """A tensor, a size or a number as a tensor of `dtype`."""
        if isinstance(operand, Value):
            return self.cast(operand.name, operand.dtype, dtype)
        if isinstance(operand, Size):
            return self.cast(self.op("Squeeze", self._size(operand)), torch.int64, dtype)
        return self.constant(operand, dtype)

    def integers(self, entries: Sequence[int | Size]) -> str:
        """`[len(entries)]` int64, such as a shape."""
        if not any(isinstance(entry, Size) for entry in entries):
            return self.constant(list(entries))
        parts = [self._size(entry) if isinstance(entry, Size) else self.constant([entry]) for entry in entries]
        return parts[0] if len(parts) == 1 else self.op("Concat", *parts, axis=0)

    def note_sizes(self, value: Value) -> None:
        """Let later nodes read sizes from this tensor."""
        for axis, size in enumerate(value.shape):
            if isinstance(size, Size) and size not in self._axes:
                self._axes[size] = value.name, axis

    def _size(self, size: Size) -> str:
        """`[1]`: the length of an axis, or else a multiple of a product of lengths plus a constant."""
        if size in self._axes:
            name, axis = self._axes[size]
            return self.op("Shape", name, start=axis, end=axis + 1)
        for count in (1, 2, 3):
            for factors in itertools.combinations_with_replacement(list(self._axes), count):
                products = [math.prod(sizes) for sizes in zip(*(factor.examples for factor in factors), strict=True)]
                if line := _line_through(products, size.examples):
                    result = self.constant([line[0]])
                    for factor in factors:
                        result = self.op("Mul", result, self._size(factor))
                    return self.op("Add", result, self.constant([line[1]]))
        raise UntranslatableError(f"the step computes a size that follows no axis: {size.examples}")

    @contextmanager
    def scope(self) -> Iterator[list[Node]]:
        """Gathers the nodes of a graph or subgraph, which later nodes cannot read."""
        outer = self._nodes, self._made, self._axes
        self._nodes, self._made, self._axes = [], self._made.new_child(), self._axes.new_child()
        yield self._nodes
        self._nodes, self._made, self._axes = outer


def _line_through(xs: Sequence[int], ys: Sequence[int]) -> tuple[int, int] | None:
    """Whole a and b with y = a x + b for every pair, if there are any."""
    slope = (ys[1] - ys[0]) // (xs[1] - xs[0]) if xs[1] != xs[0] else 0
    offset = ys[0] - slope * xs[0]
    return (slope, offset) if all(slope * x + offset == y for x, y in zip(xs, ys, strict=True)) else None


def needed(nodes: Sequence[Node], outputs: Sequence[str]) -> tuple[list[NodeProto], frozenset[str]]:
    """The nodes that `outputs` depend on, and every name that they read."""
    wanted, kept = set(outputs), []
    for node in reversed(nodes):
        if not wanted.isdisjoint(node.outputs):
            wanted.update(node.inputs, node.reads)
            # Older runtimes fail to fuse nodes without names.
            kept.append(helper.make_node(node.kind, node.inputs, node.outputs, node.outputs[0], **node.attributes))
    return kept[::-1], frozenset(wanted)
