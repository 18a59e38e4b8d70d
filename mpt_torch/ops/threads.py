"""Using every core without letting their number change a result.

PyTorch's CPU kernels round differently with the size of a batch and with the number of threads that share it. So each
piece of work runs on one thread, and the cores run pieces side by side.
"""

import functools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

Piece = TypeVar("Piece")
Result = TypeVar("Result")


def each_alone(function: Callable[[Piece], Result], pieces: Sequence[Piece]) -> list[Result]:
    """`function` of each piece, without gradients, on as many cores as PyTorch is set to use."""
    run, threads = torch.no_grad()(function), torch.get_num_threads()
    return list(map(run, pieces) if threads == 1 else _pool(threads, os.getpid()).map(run, pieces))


@functools.cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """One for each `process`, since threads do not survive a fork."""
    started = threading.Barrier(threads)

    def confine(_: int) -> None:
        torch.get_num_threads()  # a thread takes the default at its first use, which would undo the next line
        torch.set_num_threads(1)
        started.wait()

    pool = ThreadPoolExecutor(threads, "core")
    list(pool.map(confine, range(threads)))
    torch.set_num_threads(threads)  # the default for later threads, which `confine` also changed
    return pool
