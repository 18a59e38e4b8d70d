"""Whether this machine can compile the step, found out before a minute is spent on trying."""

import hashlib
import os
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import torch

from mpt_torch.system.cache import cache_dir

OLDEST_TORCH = "2.14"  # whose AOTInductor is known to compile the solver's loops correctly
_FAILURE_LASTS = 24 * 3600  # seconds; its cause may pass, as a full disk does


def _compiler() -> str:
    """The one that AOTInductor will call."""
    return os.environ.get("CXX", {"win32": "cl", "darwin": "clang++"}.get(sys.platform, "g++"))


def missing_tool(device_type: str) -> str | None:
    """What keeps AOTInductor from compiling for `cpu` or `cuda` here, or None if nothing does."""
    if torch.__version__ < OLDEST_TORCH:
        return f"compiling needs PyTorch {OLDEST_TORCH} or later"
    found = shutil.which(_compiler())
    # Every Mac has a stub of that name, which opens a dialog if the developer tools are missing.
    if found == "/usr/bin/clang++" and sys.platform == "darwin":
        found = found if subprocess.run(["/usr/bin/xcode-select", "-p"], capture_output=True).returncode == 0 else None
    if found is None:
        return f"there is no C++ compiler ({_compiler()})"
    if device_type == "cuda":
        from torch.utils.cpp_extension import CUDA_HOME

        if CUDA_HOME is None or not Path(CUDA_HOME, "include", "cuda_runtime.h").exists():
            return "there is no CUDA toolkit, which pip does not bring (set CUDA_HOME if it is installed)"
    return None


def _failure_path(device_type: str) -> Path:
    key = (device_type, shutil.which(_compiler()), torch.__version__, sys.prefix)
    return cache_dir("steps") / f"{hashlib.sha256(repr(key).encode()).hexdigest()[:24]}.failed"


def note_outcome(device_type: str, failure: str | None) -> None:
    """Remember why a compile failed, or that it worked."""
    with suppress(OSError):
        if failure is None:
            _failure_path(device_type).unlink(missing_ok=True)
        else:
            _failure_path(device_type).write_text(failure, encoding="utf-8")


def recent_failure(device_type: str) -> str | None:
    """Why the last compile failed, if it did within a day. Until then, only a compile that is asked for is tried."""
    with suppress(OSError):
        if time.time() - (path := _failure_path(device_type)).stat().st_mtime < _FAILURE_LASTS:
            return path.read_text(encoding="utf-8", errors="replace")
    return None
