"""The weights files of the networks that link tracks."""

from pathlib import Path

from safetensors import SafetensorError, safe_open
from torch import Tensor


def read_weights(path: Path, version_key: str, newest: int, foreign: ValueError) -> dict[str, Tensor]:
    """Read the tensors of a file whose header has its version under `version_key`. Any other file raises `foreign`."""
    try:
        with safe_open(path, "pt") as file:
            version = int((file.metadata() or {})[version_key])
            state = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118  # it cannot be iterated
    except (SafetensorError, KeyError, ValueError):
        raise foreign from None
    if version > newest:
        raise ValueError(f"{path} has version {version}, and this release reads up to {newest}: upgrade")
    return state
