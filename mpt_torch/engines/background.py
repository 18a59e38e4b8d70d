"""Compiling a live stream's step in another process, and changing over to it between two frames."""

import atexit
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

from torch import Tensor

from mpt_torch.engines.aoti import build_package, cache_path, compiled_engine, trace
from mpt_torch.engines.flat_step import Engine, FlatStep
from mpt_torch.engines.toolchain import missing_tool, recent_failure

LONG_SECONDS, LONG_TICKS = 15.0, 128  # a stream that has run for both is likely to outlast a compile
_LOOK_EVERY = 32  # ticks
_NICENESS = 5  # frames go first, but a busy machine still gets it done
_builds: dict[Path, subprocess.Popen[bytes] | None] = {}


class UpgradingEngine:
    """Runs a CPU step on `engine` until its package is in the cache, and has that built if the stream runs for long."""

    def __init__(self, step: FlatStep, engine: Engine) -> None:
        self._step, self._engine, self._package = step, engine, cache_path(step)
        self._started, self._ticks, self.waiting = time.monotonic(), 0, True

    def __call__(self, inputs: list[Tensor]) -> list[Tensor]:
        self._ticks += 1
        if self.waiting and self._ticks % _LOOK_EVERY == 0:
            if self._package.exists():
                self._engine, self.waiting = compiled_engine(self._step) or self._engine, False
            elif self._ticks >= LONG_TICKS and time.monotonic() - self._started >= LONG_SECONDS:
                _build_once(self._step, self._package)
        return self._engine(inputs)


def _build_once(step: FlatStep, package: Path) -> None:
    if package in _builds:
        return
    _builds[package] = None
    # A frozen program's executable is no Python, and only POSIX can end a process together with its compiler.
    if os.environ.get("MPT_BACKGROUND_COMPILE") == "0" or os.name != "posix" or getattr(sys, "frozen", False):
        return
    if not missing_tool("cpu") and not recent_failure("cpu"):
        with suppress(OSError):  # the stream goes on as it is
            _builds[package] = _start(step)


def _start(step: FlatStep) -> subprocess.Popen[bytes]:
    places = [str(Path(__file__).resolve().parents[2]), *map(str, sys.path)]
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(places), "TORCHINDUCTOR_COMPILE_THREADS": "1"},
        start_new_session=True,
    )
    atexit.register(_stop, process, os.getpid())
    threading.Thread(target=process.wait, name="compile", daemon=True).start()
    os.setpriority(os.PRIO_PROCESS, process.pid, os.nice(0) + _NICENESS)
    assert process.stdin is not None
    process.stdin.write(pickle.dumps((type(step), step.settings, step.optional)))
    process.stdin.flush()
    return process


def _stop(process: subprocess.Popen[bytes], owner: int) -> None:
    if os.getpid() == owner:  # not in a fork
        if process.returncode is None:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
        process.communicate()


def _build_for_parent() -> None:
    kind, settings, optional = pickle.load(sys.stdin.buffer)

    def end_with_parent() -> None:
        os.read(0, 1)  # the pipe closes even if the parent is killed
        os.killpg(0, signal.SIGKILL)

    threading.Thread(target=end_with_parent, daemon=True).start()
    step = kind(settings, optional)
    build_package(cache_path(step), lambda: trace(step), "cpu")


if __name__ == "__main__":
    _build_for_parent()
