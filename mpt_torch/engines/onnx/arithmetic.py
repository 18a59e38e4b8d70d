"""ATen's elementwise operators and reductions in ONNX.

Each rule takes the graph, the operator's first result and its arguments, and gives the names of its results.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch

from mpt_torch.engines.onnx.graph import Graph
from mpt_torch.engines.onnx.recording import Size, UntranslatableError, Value

Rule = Callable[..., str | Sequence[str]]
Operand = Value | Size | float
Axes = int | Sequence[int] | None


def _elementwise(kind: str, for_masks: str | None = None) -> Rule:
    def rule(graph: Graph, out: Value, *operands: Operand) -> str:
        chosen = for_masks if for_masks and out.dtype == torch.bool else kind
        return graph.op(chosen, *(graph.typed(operand, out.dtype) for operand in operands))

    return rule


def _common_type(*operands: Operand) -> torch.dtype:
    """By PyTorch's rules, under which numbers and tensors without axes count for less."""

    def stand_in(operand: Operand) -> Any:
        if isinstance(operand, Value):
            return torch.empty([0] * bool(operand.shape), dtype=operand.dtype, device="cpu")
        return 1 if isinstance(operand, Size) else operand

    return torch.result_type(*map(stand_in, operands))


def _comparison(kind: str, negated: bool = False) -> Rule:
    def rule(graph: Graph, out: Value, first: Value, second: Operand) -> str:
        dtype = _common_type(first, second)
        dtype = torch.int32 if dtype == torch.bool else dtype
        result = graph.op(kind, graph.typed(first, dtype), graph.typed(second, dtype))
        return graph.op("Not", result) if negated else result

    return rule


def _where(graph: Graph, out: Value, mask: Value, chosen: Operand, other: Operand) -> str:
    first, second = graph.typed(chosen, out.dtype), graph.typed(other, out.dtype)
    if out.dtype != torch.bool:
        if negation := graph.source(mask.name, "Not"):
            return graph.op("Where", *negation.inputs, second, first)
        return graph.op("Where", mask.name, first, second)
    # ONNX Runtime has no Where for masks.
    return graph.op("Or", graph.op("And", mask.name, first), graph.op("And", graph.op("Not", mask.name), second))


def _clamp(graph: Graph, out: Value, x: Value, min: Operand | None = None, max: Operand | None = None) -> str:
    result = graph.typed(x, out.dtype)
    if out.dtype.is_floating_point and not any(isinstance(bound, Value) for bound in (min, max)):
        # Without a bound on each side, Clip would make an infinity finite.
        bounds = (-math.inf if min is None else min, math.inf if max is None else max)
        return graph.op("Clip", result, *(graph.typed(bound, out.dtype) for bound in bounds))
    for kind, bound in (("Max", min), ("Min", max)):
        if bound is not None:
            result = graph.op(kind, result, graph.typed(bound, out.dtype))
    return result


def _power(graph: Graph, out: Value, base: Operand, exponent: Operand) -> str:
    x = graph.typed(base, out.dtype)
    if isinstance(exponent, int | float) and exponent in (1, 2, 3):  # as PyTorch rounds them
        return functools.reduce(functools.partial(graph.op, "Mul"), [x] * int(exponent))
    return graph.op("Pow", x, graph.typed(exponent, out.dtype))


def _remainder(graph: Graph, out: Value, x: Operand, divisor: Operand) -> str:
    if out.dtype.is_floating_point:
        raise UntranslatableError("the step takes a remainder of floats")
    return graph.op("Mod", graph.typed(x, out.dtype), graph.typed(divisor, out.dtype))


def _floor_divide(graph: Graph, out: Value, x: Operand, divisor: Operand) -> str:
    multiple = graph.op("Sub", graph.typed(x, out.dtype), _remainder(graph, out, x, divisor))
    return graph.op("Div", multiple, graph.typed(divisor, out.dtype))


def _divide(graph: Graph, out: Value, x: Operand, divisor: Operand) -> str:
    return graph.op("Div", graph.typed(x, out.dtype), graph.typed(divisor, out.dtype))


def _nan_to_num(
    graph: Graph, out: Value, x: Value, nan: float | None = None, high: float | None = None, low: float | None = None
) -> str:
    limits, result = torch.finfo(out.dtype), x.name
    for infinity, given, default in ((math.inf, high, limits.max), (-math.inf, low, limits.min)):
        found = graph.op("Equal", x.name, graph.constant(infinity, out.dtype))
        result = graph.op("Where", found, graph.constant(default if given is None else given, out.dtype), result)
    return graph.op("Where", graph.op("IsNaN", x.name), graph.constant(nan or 0, out.dtype), result)


def _reduction(kind: str) -> Rule:
    def rule(graph: Graph, out: Value, x: Value, dim: Axes = None, keepdim: bool = False) -> str:
        axes = [dim] if isinstance(dim, int) else dim or range(len(x.shape))
        working = torch.int32 if out.dtype == torch.bool else out.dtype  # TensorRT has uint8 only at the ends
        source = graph.cast(graph.typed(x, out.dtype), out.dtype, working)
        return graph.cast(graph.op(kind, source, graph.constant(list(axes)), keepdims=int(keepdim)), working, out.dtype)

    return rule


def _position(kind: str) -> Rule:
    def rule(graph: Graph, out: Value, x: Value, dim: int, keepdim: bool = False) -> str:
        return graph.op(kind, x.name, axis=dim, keepdims=int(keepdim))

    return rule


def _extreme(kind: str) -> Rule:
    def rule(graph: Graph, out: Value, x: Value, dim: int | None = None, keepdim: bool = False) -> list[Any]:
        found = [_reduction(f"Reduce{kind}")(graph, out, x, dim, keepdim)]
        return found if dim is None else [*found, _position(f"Arg{kind}")(graph, out, x, dim, keepdim)]

    return rule


def _cumsum(graph: Graph, out: Value, x: Value, dim: int) -> str:
    working = torch.float64 if out.dtype.is_floating_point else out.dtype  # as PyTorch adds up on the CPU
    return graph.cast(graph.op("CumSum", graph.typed(x, working), graph.constant(dim)), working, out.dtype)


def _topk(
    graph: Graph, out: Value, x: Value, k: int | Size, dim: int = -1, largest: bool = True, sorted: bool = True
) -> Sequence[str]:
    return graph.multiple(2, "TopK", x.name, graph.integers([k]), axis=dim, largest=int(largest))


def _sort(
    graph: Graph, out: Value, x: Value, dim: int = -1, descending: bool = False, stable: bool = True
) -> Sequence[str]:
    return _topk(graph, out, x, x.shape[dim], dim, descending)  # which puts the lower index first among equals


_PLAIN = "Abs Atan Ceil Exp Floor Log Neg Reciprocal Round Sigmoid Sign Sqrt Sub Tanh"
RULES: dict[str, Rule] = {
    **{kind.lower(): _elementwise(kind) for kind in _PLAIN.split()},
    "add": _elementwise("Add", "Or"),
    "mul": _elementwise("Mul", "And"),
    "div": _divide,
    "maximum": _elementwise("Max", "Or"),
    "minimum": _elementwise("Min", "And"),
    "bitwise_and": _elementwise("BitwiseAnd", "And"),
    "bitwise_or": _elementwise("BitwiseOr", "Or"),
    "bitwise_xor": _elementwise("BitwiseXor", "Xor"),
    "bitwise_not": _elementwise("BitwiseNot", "Not"),
    "bmm": _elementwise("MatMul"),
    "mm": _elementwise("MatMul"),
    "rsub": lambda graph, out, x, other: _elementwise("Sub")(graph, out, other, x),
    "rsqrt": lambda graph, out, x: graph.op("Reciprocal", graph.op("Sqrt", graph.typed(x, out.dtype))),
    "relu": lambda graph, out, x: _clamp(graph, out, x, 0),
    "isnan": lambda graph, out, x: graph.op("IsNaN", x.name),
    "eq": _comparison("Equal"),
    "ne": _comparison("Equal", negated=True),
    "lt": _comparison("Less"),
    "le": _comparison("LessOrEqual"),
    "gt": _comparison("Greater"),
    "ge": _comparison("GreaterOrEqual"),
    "where": _where,
    "masked_fill": lambda graph, out, x, mask, value: _where(graph, out, mask, value, x),
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda graph, out, x, bound: _clamp(graph, out, x, None, bound),
    "pow": _power,
    "remainder": _remainder,
    "floor_divide": _floor_divide,
    "nan_to_num": _nan_to_num,
    "sum": _reduction("ReduceSum"),
    "mean": _reduction("ReduceMean"),
    "amax": _reduction("ReduceMax"),
    "amin": _reduction("ReduceMin"),
    "any": _reduction("ReduceMax"),
    "all": _reduction("ReduceMin"),
    "argmax": _position("ArgMax"),
    "argmin": _position("ArgMin"),
    "max": _extreme("Max"),
    "min": _extreme("Min"),
    "cumsum": _cumsum,
    "topk": _topk,
    "sort": _sort,
}
