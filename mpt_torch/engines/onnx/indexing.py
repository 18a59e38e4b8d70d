"""ATen's operators that make, shape and index tensors, in ONNX. The rules are like those of `arithmetic`."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from mpt_torch.engines.onnx.arithmetic import Operand, Rule
from mpt_torch.engines.onnx.graph import Graph
from mpt_torch.engines.onnx.recording import Size, UntranslatableError, Value

Index = int | Size
_END = 2**63 - 1
_REDUCTIONS = {"sum": "add", "prod": "mul", "amax": "max", "amin": "min", None: "none"}


def _copy(graph: Graph, out: Value, x: Operand) -> str:
    return graph.typed(x, out.dtype)


def _filled(graph: Graph, out: Value, content: Operand) -> str:
    source = graph.typed(content, out.dtype)
    if isinstance(content, Value) and content.shape == out.shape:
        return source
    return graph.op("Expand", source, graph.integers(out.shape))


def _arange(graph: Graph, out: Value, *bounds: Operand) -> str:
    start, end, step = (0, bounds[0], 1) if len(bounds) == 1 else (*bounds, 1)[:3]
    return graph.op("Range", *(graph.typed(bound, out.dtype) for bound in (start, end, step)))


def _view(graph: Graph, out: Value, x: Value, shape: Sequence[Index]) -> str:
    if x.shape == out.shape:
        return x.name
    if sum(isinstance(size, Size) for size in out.shape) == 1:  # then the shape can be a constant
        shape = [-1 if isinstance(size, Size) else size for size in out.shape]
    return graph.op("Reshape", _before_reshaping(graph, x.name), graph.integers(shape))


def _before_reshaping(graph: Graph, name: str) -> str:
    while node := graph.source(name, "Unsqueeze") or graph.source(name, "Reshape"):
        name = node.inputs[0]
    return name


def _unsqueeze(graph: Graph, out: Value, x: Value, dim: int) -> str:
    """Each node costs about as much as any other at these sizes, so it takes the place of a view before it."""
    if _before_reshaping(graph, x.name) != x.name and sum(isinstance(size, Size) for size in out.shape) == 1:
        return _view(graph, out, x, out.shape)
    return graph.op("Unsqueeze", x.name, graph.constant([dim % len(out.shape)]))


def _squeeze(graph: Graph, out: Value, x: Value, dim: int | Sequence[int]) -> str:
    axes = [axis for axis in ([dim] if isinstance(dim, int) else dim) if x.shape[axis] == 1]
    return graph.op("Squeeze", x.name, graph.constant(axes)) if axes else x.name


def _permute(graph: Graph, out: Value, x: Value, order: Sequence[int]) -> str:
    return graph.op("Transpose", x.name, perm=[axis % len(order) for axis in order])


def _transpose(graph: Graph, out: Value, x: Value, first: int, second: int) -> str:
    order = list(range(len(x.shape)))
    order[first], order[second] = order[second], order[first]
    return _permute(graph, out, x, order)


def _slice(
    graph: Graph, out: Value, x: Value, dim: int = 0, start: Index | None = 0, end: Index | None = None, step: int = 1
) -> str:
    if not start and end in (None, _END) and step == 1:
        return x.name
    bounds = (start or 0, _END if end is None else end, dim, step)
    return graph.op("Slice", x.name, *(graph.integers([bound]) for bound in bounds))


def _select(graph: Graph, out: Value, x: Value, dim: int, index: Operand) -> str:
    return graph.op("Gather", x.name, graph.typed(index, torch.int64), axis=dim)


def _fixed(x: Value, dim: int) -> int:
    if isinstance(length := x.shape[dim], Size):
        raise UntranslatableError("the step takes apart an axis of dynamic size")
    return length


def _split(graph: Graph, out: Value, x: Value, sizes: int | Sequence[Index], dim: int = 0) -> Sequence[str]:
    if isinstance(sizes, int):
        sizes = [min(sizes, _fixed(x, dim) - start) for start in range(0, _fixed(x, dim), sizes)]
    return graph.multiple(len(sizes), "Split", x.name, graph.integers(sizes), axis=dim)


def _cat(graph: Graph, out: Value, parts: Sequence[Value], dim: int = 0) -> str:
    return graph.op("Concat", *(graph.typed(part, out.dtype) for part in parts), axis=dim)


def _stack(graph: Graph, out: Value, parts: Sequence[Value], dim: int = 0) -> str:
    axis = graph.constant([dim])
    return graph.op("Concat", *(graph.op("Unsqueeze", graph.typed(part, out.dtype), axis) for part in parts), axis=dim)


def _roll(graph: Graph, out: Value, x: Value, shifts: Sequence[int], dims: Sequence[int]) -> str:
    (shift,), (dim,) = shifts, dims
    places = graph.op("Sub", _arange(graph, out._replace(dtype=torch.int64), x.shape[dim]), graph.constant(shift))
    return graph.op("Gather", x.name, graph.op("Mod", places, graph.typed(x.shape[dim], torch.int64)), axis=dim)


def _repeat(graph: Graph, out: Value, x: Value, repeats: Sequence[Index]) -> str:
    ranked = graph.op("Expand", x.name, graph.constant([1] * len(repeats)))
    return graph.op("Tile", ranked, graph.integers(repeats))


def _pad(graph: Graph, out: Value, x: Value, margins: Sequence[Index], content: float = 0) -> str:
    axes = graph.constant([-1 - axis for axis in range(len(margins) // 2)])
    before_and_after = graph.integers([*margins[::2], *margins[1::2]])
    return graph.op("Pad", x.name, before_and_after, graph.constant(content, out.dtype), axes)


def _scatter(
    graph: Graph, out: Value, x: Value, dim: int, index: Value, source: Operand, reduce: str | None = None
) -> str:
    updates = _filled(graph, index._replace(dtype=out.dtype), source)
    return graph.op("ScatterElements", x.name, index.name, updates, axis=dim, reduction=_REDUCTIONS[reduce])


def _coordinates(graph: Graph, indices: Sequence[Value | None]) -> tuple[str, str]:
    """Indices of the leading axes, broadcast and stacked to `[..., len(indices)]`; and the shape `...`."""
    names = [graph.typed(own, torch.int64) for own in indices if own is not None and own.dtype != torch.bool]
    if len(names) < len(indices):
        raise UntranslatableError("the step indexes by a mask, or by several tensors that do not lead")
    shape, last = graph.op("Shape", functools.reduce(functools.partial(graph.op, "Add"), names)), graph.constant([-1])
    columns = [graph.op("Unsqueeze", graph.op("Expand", name, shape), last) for name in names]
    return graph.op("Concat", *columns, axis=-1), shape


def _index(graph: Graph, out: Value, x: Value, indices: Sequence[Value | None]) -> str:
    *skipped, last = indices
    if not any(skipped) and last is not None and last.dtype != torch.bool:
        return _select(graph, out, x, len(skipped), last)
    return graph.op("GatherND", x.name, _coordinates(graph, indices)[0])


def _index_put(graph: Graph, out: Value, x: Value, indices: Sequence[Value], source: Value, add: bool = False) -> str:
    coordinates, shape = _coordinates(graph, indices)
    shape = graph.op("Concat", shape, graph.op("Shape", x.name, start=len(indices)), axis=0)
    updates = graph.op("Expand", graph.typed(source, out.dtype), shape)
    return graph.op("ScatterND", x.name, coordinates, updates, reduction="add" if add else "none")


def _fill_with(content: float) -> Rule:
    return lambda graph, out, *_: _filled(graph, out, content)


def _fill_with_last(graph: Graph, out: Value, *arguments: Any) -> str:
    return _filled(graph, out, arguments[-1])


RULES: dict[str, Rule] = {
    "constant": lambda graph, out, content: graph.constant(content, out.dtype),
    "eye": lambda graph, out, *sizes: graph.constant(np.eye(*sizes).tolist(), out.dtype),
    "arange": _arange,
    **dict.fromkeys(["scalar_tensor", "_to_copy", "clone", "detach", "alias"], _copy),
    **dict.fromkeys(["zeros", "zeros_like", "new_zeros"], _fill_with(0)),
    **dict.fromkeys(["ones", "ones_like", "new_ones"], _fill_with(1)),
    **dict.fromkeys(["full", "full_like", "new_full"], _fill_with_last),
    **dict.fromkeys(["view", "_unsafe_view"], _view),
    **dict.fromkeys(["split", "split_with_sizes"], _split),
    **dict.fromkeys(["select", "index_select"], _select),
    **dict.fromkeys(["scatter", "scatter_reduce"], _scatter),
    "expand": lambda graph, out, x, shape: _filled(graph, out, x),
    "unsqueeze": _unsqueeze,
    "squeeze": _squeeze,
    "permute": _permute,
    "transpose": _transpose,
    "slice": _slice,
    "unbind": lambda graph, out, x, dim=0: [_select(graph, out, x, dim, index) for index in range(_fixed(x, dim))],
    "cat": _cat,
    "stack": _stack,
    "roll": _roll,
    "repeat": _repeat,
    "constant_pad_nd": _pad,
    "gather": lambda graph, out, x, dim, index: graph.op("GatherElements", x.name, index.name, axis=dim),
    "scatter_add": functools.partial(_scatter, reduce="sum"),
    "index": _index,
    "index_put": _index_put,
}
