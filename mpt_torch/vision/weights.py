"""Finding, downloading and safely loading network weights."""

import base64
import hashlib
import http.client
import os
import sys
import urllib.error
import urllib.request
import warnings
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from urllib.parse import unquote, urlsplit

import numpy as np
import torch
from safetensors.torch import load_file
from torch import Tensor

from mpt_torch.system.atomic import atomic_path
from mpt_torch.system.cache import cache_dir
from mpt_torch.system.messages import explain
from mpt_torch.system.secrets import shown
from mpt_torch.system.stages import stage

_TIMEOUT = 30  # seconds without an answer
_CHUNK = 1 << 18
# The size and SHA-256 of the authors' files. Each digest is pinned alike by several unrelated projects that use them.
_PUBLISHED = {
    "yolox_nano.pth": (7_694_953, "cd28f55fbbc1829f99d9ac9b38a16d259a22889739c8728ea877610201feff7b"),
    "yolox_tiny.pth": (40_755_013, "9de513de589ac98bb92d3bca53b5af7b9acfa9b0bacb831f7999d0f7afaee8f0"),
    "yolox_s.pth": (72_089_125, "f55ded7181e1b0c13285c56e7790b8f0e8f8db590fe4edb37f0b7f345c913a30"),
    "yolox_m.pth": (203_114_461, "60076992b32da82951c90cfa7bd6ab70eba9eda243e08b940a396f60ac2d19b6"),
    "yolox_l.pth": (434_357_141, "1e6b7fa6240375370b2a8a8eab9066b3cdd43fd1d0bfa8d2027fd3a51def2917"),
    "yolox_x.pth": (793_463_373, "5652330b6ae860043f091b8f550a60c10e1129f416edfdb65c259be6caf355cf"),
    "osnet_x0_25_msmt17.pth": (3_057_863, "6f57607fed9f502b9efed546108132ee715df5a5b6e6932c6269bacb47f59f99"),
    "osnet_x1_0_msmt17.pth": (10_994_685, "b7d73dc67c016fd044e4027ff856019496392a7aca8fa0ed56d862a1632c1cf2"),
}


class _RejectedError(Exception):
    """Why a download is not kept."""


def cached_weights(file_name: str, url: str, option: str, check: Callable[[Path], object] | None = None) -> Path:
    """The cached file, downloaded first if need be: from `$MPT_WEIGHTS_URL/<file_name>` if set, else from `url`.

    A download is kept if it has the published digest. Where there is none, or a mirror serves its own copy, it must be
    a whole checkpoint that passes `check`, which raises a ValueError unless the file loads as the model that is meant.
    """
    path = cache_dir("weights") / file_name
    if path.exists():
        return path
    place = url
    if mirror := os.environ.get("MPT_WEIGHTS_URL"):
        url = f"{mirror.rstrip('/')}/{file_name}"
        place = shown(url) if "@" in mirror or "?" in mirror else url
    print(f"Downloading {file_name} to {path.parent}", file=sys.stderr)
    try:
        with stage(f"downloading {file_name}", once=True) as progress, atomic_path(path) as partial:
            _download(url, partial, progress)
            if not _is_published(partial, file_name, strict=not mirror):
                _check_content(partial, check)
                if file_name in _PUBLISHED:
                    warnings.warn(f"the mirror's {file_name} is not the published file, but it loads", stacklevel=2)
    except (_RejectedError, OSError, ValueError, http.client.HTTPException) as error:
        raise OSError(
            f"could not download {file_name} ({_reason(error)}). Get it from {place} and put it at {path}, "
            f"or name a file with {option}."
        ) from None
    return path


def _download(url: str, path: Path, progress: Callable[[float, float | None], None]) -> None:
    parts = urlsplit(url)
    login, _, host = parts.netloc.rpartition("@")
    request = urllib.request.Request(parts._replace(netloc=host).geturl() if login else url)
    if login:  # urllib would take it for a part of the host's name
        request.add_unredirected_header("Authorization", f"Basic {base64.b64encode(unquote(login).encode()).decode()}")
    with urllib.request.urlopen(request, timeout=_TIMEOUT) as response, path.open("wb") as file:
        length = int(response.headers.get("Content-Length") or 0)
        while chunk := response.read(_CHUNK):
            file.write(chunk)
            progress(file.tell(), length)
        if file.tell() < length:
            raise _RejectedError(f"it ended after {file.tell():,} of {length:,} bytes")


def _is_published(path: Path, file_name: str, strict: bool) -> bool:
    if file_name not in _PUBLISHED:
        return False
    size, digest = _PUBLISHED[file_name]
    with path.open("rb") as file:
        if hashlib.file_digest(file, "sha256").hexdigest() == digest:
            return True
    if strict or path.stat().st_size == size:  # a copy of just that size is the published file, damaged
        raise _RejectedError(f"what arrived does not have the published SHA-256, {digest}")
    return False


def _check_content(path: Path, check: Callable[[Path], object] | None) -> None:
    try:
        load_weights(path)
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                if archive.testzip():  # PyTorch writes these checksums, but does not read them
                    raise _RejectedError("what arrived is damaged")
    except (ValueError, zipfile.BadZipFile, zlib.error):
        raise _RejectedError("what arrived is not a checkpoint") from None
    try:
        if check:
            check(path)
    except ValueError:
        raise _RejectedError("what arrived is a checkpoint of another model") from None


def _reason(error: BaseException) -> str:
    if isinstance(error, urllib.error.URLError) and isinstance(error.reason, OSError):
        error = error.reason
    # These quote the address, which may hold a password.
    return (
        "the address is not valid"
        if isinstance(error, http.client.InvalidURL) or type(error) is ValueError
        else explain(error)
    )


def load_weights(path: Path) -> dict[str, Tensor]:
    """The state dict in a PyTorch or safetensors checkpoint, read without running any code from it."""
    if not path.is_file():
        raise FileNotFoundError(f"the weights file {path} does not exist")
    try:
        content = load_file(path) if path.suffix == ".safetensors" else _unpickle(path)
    except (PermissionError, MemoryError):
        raise
    except Exception:  # on arbitrary bytes, the unpickler can raise nearly anything; a cut archive gives an OSError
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
