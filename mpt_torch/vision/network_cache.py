"""What is worked out from a weights file once, and kept under a key of its content. It can be deleted at any time."""

import hashlib
import json
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpt_torch.system.atomic import atomic_path
from mpt_torch.system.cache import cache_dir

_VERSION = 1
_DIGEST = hashlib.sha256().digest_size


def entry_for(weights: Path, name: str, *details: object) -> Path:
    """The place of what `name` and the `repr` of `details` describe."""
    if not weights.is_file():
        raise FileNotFoundError(f"the weights file {weights} does not exist")
    with weights.open("rb") as file:
        key = hashlib.file_digest(file, "sha256")
    key.update(repr((_VERSION, details)).encode())
    return cache_dir("networks") / f"{name}-{key.hexdigest()[:24]}"


def write_entry(path: Path, content: bytes) -> None:
    """Its digest goes first, since a model with wrong bits in its weights would still load."""
    with atomic_path(path, durable=False) as partial:
        partial.write_bytes(hashlib.sha256(content).digest() + content)


def read_entry(path: Path) -> bytes:
    """Raises an OSError or a ValueError unless it is there and whole."""
    stored = path.read_bytes()
    if hashlib.sha256(content := stored[_DIGEST:]).digest() != stored[:_DIGEST]:
        raise ValueError(f"{path} is damaged")
    return content


def remembered(inspect: Callable[[Path], Any], weights: Path) -> Any:
    """`inspect(weights)`, which JSON can hold. Reading a checkpoint safely takes longer than loading its model."""
    path = entry_for(weights, inspect.__name__.strip("_"))
    with suppress(OSError, ValueError):
        return json.loads(read_entry(path))
    found = inspect(weights)
    with suppress(OSError):
        write_entry(path, json.dumps(found).encode())
    return found
