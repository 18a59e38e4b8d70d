"""One loop for eager, compiled, recorded and fixed-budget runs."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor

Carry = TypeVar("Carry", bound=tuple[Tensor, ...])
_thread = threading.local()


@contextmanager
def loops_run_by(runner: Callable[..., Any]) -> Iterator[None]:
    """Hand this thread's open-ended loops to `runner(pending, body, carry)`, so that it can record them."""
    _thread.runner = runner
    try:
        yield
    finally:
        del _thread.runner


def repeat_while(
    pending: Callable[[Carry], Tensor], body: Callable[[Carry], Carry], carry: Carry, budget: int | None = None
) -> Carry:
    """Apply `body` to a named tuple of tensors while any element of `pending(carry)` is true.

    With a `budget`, `body` runs exactly that often and nothing is read back from the device. Either way it must
    leave finished streams as they are.
    """
    if budget is not None:
        for _ in range(budget):
            carry = body(carry)
        return carry
    if not torch.compiler.is_compiling():
        if runner := getattr(_thread, "runner", None):
            return runner(pending, body, carry)
        while pending(carry).any():
            carry = body(carry)
        return carry
    pack = type(carry)

    # At least one pass: after none, AOTInductor hands back the input buffers themselves and then reuses them.
    def unfinished(first: Tensor, *tensors: Tensor) -> Tensor:
        return first | pending(pack(*tensors)).any()

    def advance(first: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
        return torch.zeros_like(first), *body(pack(*tensors))

    return pack(*torch.while_loop(unfinished, advance, (carry[0].new_ones((), dtype=torch.bool), *carry))[1:])
