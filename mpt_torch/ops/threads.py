"""Using every core without letting their number change a result.

PyTorch's CPU kernels round differently with the size of a batch and with the number of threads that share it. So each
piece of work runs on one thread, and the cores run pieces side by side.
"""

import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import torch

Piece = TypeVar("Piece")
Result = TypeVar("Result")


def each_alone(function: Callable[[Piece], Result], pieces: Sequence[Piece]) -> list[Result]:
    """`function` of each piece, without gradients, on as many cores as PyTorch is set to use."""
    run, pool = torch.no_grad()(function), core_pool()
    return list(map(run, pieces) if pool is None else pool.map(run, pieces))


def core_pool() -> ThreadPoolExecutor | None:
    """A thread for each core that PyTorch is set to use, in which it uses no other; None if that is one core."""
    return _pool(threads, os.getpid()) if (threads := torch.get_num_threads()) > 1 else None


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep PyTorch to the calling thread. Its own threads wait for each other, which is slow when cores are busy."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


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
