"""Finding, downloading and safely loading network weights."""

import http.client
import os
import shutil
import sys
import urllib.request
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load_file
from torch import Tensor

from mpt_torch.system.atomic import atomic_path
from mpt_torch.system.cache import cache_dir

_TIMEOUT = 30  # seconds without an answer


def cached_weights(file_name: str, url: str, option: str) -> Path:
    """The cached file, downloaded first if need be: from `$MPT_WEIGHTS_URL/<file_name>` if set, else from `url`."""
    path = cache_dir("weights") / file_name
    if path.exists():
        return path
    if mirror := os.environ.get("MPT_WEIGHTS_URL"):
        url = f"{mirror.rstrip('/')}/{file_name}"
    print(f"Downloading {file_name} to {path.parent}", file=sys.stderr)
    try:
        with atomic_path(path) as partial:
            with urllib.request.urlopen(url, timeout=_TIMEOUT) as response, partial.open("wb") as file:
                shutil.copyfileobj(response, file)
            load_weights(partial)  # a login page or half a file must not enter the cache
    except (OSError, ValueError, http.client.HTTPException) as error:
        reason = "what arrived is not a checkpoint" if isinstance(error, ValueError) else error
        raise OSError(
            f"could not download {file_name} ({reason}). Get it from {url} and put it at {path}, "
            f"or name a file with {option}."
        ) from None
    return path


def load_weights(path: Path) -> dict[str, Tensor]:
    """The state dict in a PyTorch or safetensors checkpoint, read without running any code from it."""
    if not path.is_file():
        raise FileNotFoundError(f"the weights file {path} does not exist")
    try:
        content = load_file(path) if path.suffix == ".safetensors" else _unpickle(path)
    except (OSError, MemoryError):
        raise
    except Exception:  # on arbitrary bytes, the unpickler can raise nearly anything
        raise ValueError(
            f"{path} is damaged, is no checkpoint, or holds objects that could run code. Save its state dict alone."
        ) from None
    for key in ("model", "state_dict"):
        if isinstance(content, dict) and isinstance(content.get(key), dict):
            content = content[key]  # type: ignore[assignment]
    if not isinstance(content, dict) or not content or not all(isinstance(v, Tensor) for v in content.values()):
        raise ValueError(f"{path} holds no state dict")
    return {name.removeprefix("module."): tensor for name, tensor in content.items()}


def _unpickle(path: Path) -> object:
    """Training scripts store their best score as a NumPy number, which is harmless."""
    scalar = np.float64(0).__reduce__()[0]
    numbers = [
        scalar,
        (scalar, "numpy.core.multiarray.scalar"),
        np.dtype,
        np.dtypes.Float32DType,
        np.dtypes.Float64DType,
    ]
    with torch.serialization.safe_globals(numbers):  # type: ignore[arg-type]
        return torch.load(path, map_location="cpu", weights_only=True)
