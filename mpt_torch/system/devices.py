"""Choosing a device by running a kernel on it, and telling a broken device from a bad input."""

import shutil
import warnings
from collections.abc import Iterable
from typing import NamedTuple

import torch

# Pairs of a track and a detection that take one compiled CPU core about a millisecond. A step on a GPU launches dozens
# of kernels and waits for them, and is not expected to take much less however small it is.
_PAIRS_FOR_A_GPU = 2**18
_LOST_TRACKS = 32  # a rough allowance for each stream


class DeviceChoice(NamedTuple):
    """A device that works, and why it was taken."""

    device: str
    reason: str


class DeviceLostError(OSError):
    """The device runs no more kernels in this process. No input is to blame, and only a new process can go on."""


def probe(device: torch.device | str) -> str | None:
    """Why `device` cannot run the tracker, or None if it can."""
    try:
        _run_kernel(device)
    except Exception as error:  # which type depends on the backend, and on whether PyTorch was built with it
        return first_line(error)
    return None


def _run_kernel(device: torch.device | str) -> None:
    # Allocating works even on a GPU that PyTorch has no kernels for, and a kernel's error shows when it is read.
    (torch.ones(2, dtype=torch.float32 if is_apple(device) else torch.float64, device=device) + 1).sum().item()


def is_apple(device: torch.device | str) -> bool:
    """Whether it is a Mac's GPU. That has no float64, so it runs the networks and leaves the rest to the CPU."""
    return str(device).partition(":")[0] == "mps"


def usable_device(name: torch.device | str) -> torch.device:
    """The device of that name. Raises a ValueError that gives the cause if the tracker cannot run there."""
    if is_apple(name):
        raise ValueError(f"device {name} cannot be used: Apple's GPUs have no float64, which the step needs; use cpu")
    return _working(name)


def _working(name: torch.device | str) -> torch.device:
    if str(name) != "cpu" and (fault := probe(name)):
        raise ValueError(f"device {name} cannot be used: {fault}")
    return torch.device(name)


def choose_device(name: str = "auto") -> DeviceChoice:
    """The device that `name` asks for. `auto` is the first GPU that runs a kernel, or else the CPU.

    Warns where `auto` has to pass over a GPU, and raises a ValueError if a device that was named does not work.
    """
    if name != "auto":
        return DeviceChoice(str(_working(name)), "it was asked for")
    faults = []
    if torch.backends.mps.is_available():
        if (fault := probe("mps")) is None:
            return DeviceChoice("mps", "Apple's GPU ran a test kernel")
        faults.append(f"mps failed a test kernel ({fault})")
    for index in range(max(torch.cuda.device_count(), 1) if torch.cuda.is_available() else 0):
        device = f"cuda:{index}" if index else "cuda"
        if (fault := probe(device)) is None:
            choice = DeviceChoice(device, f"{torch.cuda.get_device_name(index)} ran a test kernel")
            break
        faults.append(f"cuda:{index} failed a test kernel ({fault})")
    else:
        if not faults and shutil.which("nvidia-smi") and torch.version.cuda is None:
            faults.append("this machine has an NVIDIA driver, but this build of PyTorch has no CUDA")
        choice = DeviceChoice("cpu", "; ".join(faults) or "PyTorch finds no CUDA device")
    if faults:
        warnings.warn(f"running on {choice.device}, because {'; '.join(faults)}", stacklevel=2)
    return choice


def step_device(device: str, crowds: Iterable[int] = (), auto: bool = True) -> str:
    """Where the step runs, for `crowds` detections a frame, beside networks on a `device` that `auto` may choose."""
    is_small = auto and sum(crowd * (crowd + _LOST_TRACKS) for crowd in crowds) < _PAIRS_FOR_A_GPU
    return "cpu" if is_small or is_apple(device) else device


def raise_if_device_lost(error: BaseException, device: torch.device | str) -> None:
    """Raise a `DeviceLostError` if `error` has left `device` unusable. Call this before blaming an input for it.

    After an illegal access or a hardware fault CUDA fails every later call of the process, and each library words
    that in its own way. So the device is asked, not the message.
    """
    if isinstance(error, DeviceLostError):
        raise error
    if not isinstance(error, RuntimeError) or not str(device).startswith("cuda"):
        return
    try:
        _run_kernel(device)
    except torch.OutOfMemoryError:
        return  # it recovers when memory is freed
    except RuntimeError:
        raise DeviceLostError(f"device {device} has stopped working: {first_line(error)}") from error


def first_line(error: BaseException) -> str:
    """An error's first line, or its type if it says nothing."""
    return (str(error).strip().splitlines() or [type(error).__name__])[0]
