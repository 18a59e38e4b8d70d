"""Calling a compiled CPU step without holding the GIL, so that each core can run a batch of its own.

PyTorch's loader keeps the GIL for the whole call. The library in the package has a stable C interface, and ctypes
releases the GIL around it.
"""

import ctypes
import functools
import zipfile
from contextlib import AbstractContextManager
from pathlib import Path

import torch
from torch import Tensor

from mpt_torch.engines.aoti import write_once

_Handle, _Size = ctypes.c_void_p, ctypes.c_size_t
_unwrap = ctypes.PYFUNCTYPE(_Handle, ctypes.py_object, ctypes.c_char_p)(("PyCapsule_GetPointer", ctypes.pythonapi))
_wrap = ctypes.PYFUNCTYPE(ctypes.py_object, _Handle, ctypes.c_char_p, _Handle)(("PyCapsule_New", ctypes.pythonapi))


@functools.cache
def _library(package: Path) -> ctypes.CDLL:
    def extract(target: Path) -> None:
        with zipfile.ZipFile(package) as archive:
            target.write_bytes(archive.read(next(name for name in archive.namelist() if name.endswith(".so"))))

    write_once(package.with_suffix(".so"), extract)
    return ctypes.CDLL(str(package.with_suffix(".so")))


class ThreadEngine(AbstractContextManager["ThreadEngine"]):
    """An `Engine` from a cached package, for one thread. Use it in a `with` block."""

    def __init__(self, package: Path) -> None:
        self._library, self._model, outputs = _library(package), _Handle(), _Size()
        self._call("CreateWithDevice", ctypes.byref(self._model), _Size(1), b"cpu", None)
        self._call("GetNumOutputs", self._model, ctypes.byref(outputs))
        self._outputs = (_Handle * outputs.value)()

    def _call(self, function: str, *arguments: object) -> None:
        if getattr(self._library, f"AOTInductorModelContainer{function}")(*arguments):
            raise RuntimeError(f"the compiled step failed in {function}")

    def __call__(self, inputs: list[Tensor]) -> list[Tensor]:
        aoti, outputs = torch._C._aoti, self._outputs  # type: ignore[attr-defined]
        # The library takes over the input handles, and gives away the output handles.
        handles = (_Handle * len(inputs))(
            *[_unwrap(one, None) for one in aoti.unsafe_alloc_void_ptrs_from_tensors(inputs)]
        )
        self._call("Run", self._model, handles, _Size(len(inputs)), outputs, _Size(len(outputs)), None, None)
        return aoti.alloc_tensors_by_stealing_from_void_ptrs([_wrap(handle, None, None) for handle in outputs])

    def __exit__(self, *_: object) -> None:
        self._call("Delete", self._model)
