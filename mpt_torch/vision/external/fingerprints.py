"""Recognising a callable again in a later run, by its code and by all the values that it holds or reads.

A doubt always gives a new fingerprint: that costs only time, where the opposite would keep a wrong result.
"""

import hashlib
import io
import site
import sys
import sysconfig
import threading
import uuid
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch

_PLAIN = (type(None), type(...), bool, int, float, complex, str, range)
_NO_INFLUENCE = (io.IOBase, type(threading.Lock()), type(threading.RLock()), threading.Thread)
_MOST_OBJECTS = 2_000_000
_PROCESS = uuid.uuid4().hex
_BEFORE_RUN: dict[str, str] = {}


def fingerprint(target: Any) -> str:
    """A digest that is the same in another process if `target` has the same code, values and weights."""
    digest = _digest(target)
    return _BEFORE_RUN.get(digest, digest)


def remember_run(target: Any, before: str) -> None:
    """What a callable changed in itself while it ran, such as a counter or a cache, does not make it another."""
    _BEFORE_RUN[_digest(target)] = before


@cache
def _library_folders() -> tuple[Path, ...]:
    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    return (*map(Path, folders), Path(__file__).parents[2])


@cache
def is_users_file(file: str) -> bool:
    """Whether code is the user's own, and not Python's, an installed library's or ours."""
    return not file.startswith("<frozen") and not any(map(Path(file).is_relative_to, _library_folders()))


def is_users_module(module: ModuleType) -> bool:
    """Likewise for a module. A notebook's has no file."""
    file = vars(module).get("__file__")
    return is_users_file(file) if file else module.__name__ == "__main__"


def _digest(target: Any) -> str:
    digest, waiting = hashlib.sha256(), [target]
    seen: dict[int, tuple[int, Any]] = {}  # it keeps each object alive, so that no id is used twice
    while waiting:
        value = waiting.pop()
        if type(value) in _PLAIN:
            digest.update(ascii(value).encode() + b",")
        elif isinstance(value, bytes | bytearray | memoryview):
            digest.update(hashlib.sha256(value).digest())
        elif id(value) in seen and not isinstance(value, tuple):
            digest.update(b"seen %d," % seen[id(value)][0])
        elif len(seen) > _MOST_OBJECTS:
            return uuid.uuid4().hex
        else:
            if not isinstance(value, tuple):  # equal tuples are shared or not by chance
                seen[id(value)] = len(seen), value
            try:
                parts = list(_parts(value))
            except Exception:  # it cannot be looked into, so it is known only while this process holds it
                parts = [_PROCESS, id(value), getattr(value, "__dict__", None)]
            digest.update(f"{type(value).__name__} {len(parts)},".encode())
            waiting += parts
    return digest.hexdigest()[:32]


def _parts(value: Any) -> Iterator[Any]:
    """What makes `value` what it is."""
    if type(value) in (list, tuple):
        yield from value
    elif type(value) is dict:
        yield from value.items()
    elif isinstance(value, set | frozenset):
        yield from sorted(value, key=repr)
    elif isinstance(value, torch.Tensor):
        content = value.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy()
        yield from (str(value.dtype), *value.shape, hashlib.sha256(content.data).hexdigest())
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield from (str(value.dtype), *value.shape, hashlib.sha256(value.tobytes()).hexdigest())
    elif isinstance(value, ModuleType | type | FunctionType | MethodType | CodeType):
        yield from _parts_of_code(value)
    elif isinstance(value, property):
        yield value.fget
    elif isinstance(value, staticmethod | classmethod):
        yield value.__func__
    elif not isinstance(value, _NO_INFLUENCE):
        pickled = value.__reduce_ex__(4)
        if isinstance(pickled, str):  # a name, such as that of a cached function
            yield from (pickled, getattr(value, "__wrapped__", None))
        else:
            yield from (list(part) if isinstance(part, Iterator) else part for part in pickled)


def _parts_of_code(value: ModuleType | type | FunctionType | MethodType | CodeType) -> Iterator[Any]:
    """The user's own code counts whole, and a library's by its name."""
    if isinstance(value, MethodType):
        yield from (value.__func__, value.__self__)
    elif isinstance(value, CodeType):
        yield from (value.co_code, value.co_consts, value.co_names)
    elif isinstance(value, ModuleType):
        yield value.__name__
        if is_users_module(value):
            yield {name: own for name, own in vars(value).items() if not name.startswith("__")}
    elif isinstance(value, type):
        yield value.__qualname__
        if (module := sys.modules.get(value.__module__)) is not None and not is_users_module(module):
            yield value.__module__
            return
        yield value.__bases__
        yield {name: own for name, own in vars(value).items() if _is_written(name, own)}
    else:
        yield from (value.__defaults__, value.__kwdefaults__, [cell.cell_contents for cell in value.__closure__ or ()])
        if is_users_file(value.__code__.co_filename):
            yield from (value.__code__, vars(value))
            yield {name: value.__globals__[name] for name in _names(value.__code__) if name in value.__globals__}
        else:
            yield from (value.__module__, value.__qualname__)


def _is_written(name: str, attribute: Any) -> bool:
    """Whether a class's author wrote this attribute, and Python did not add it."""
    added = name.startswith(("__", "_abc_")) or type(attribute).__name__ in ("member_descriptor", "_tuplegetter")
    return isinstance(attribute, FunctionType) or not added


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
