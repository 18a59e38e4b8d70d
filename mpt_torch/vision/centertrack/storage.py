"""The weights file: safetensors, with a header that says which network they are for."""

from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file, save

from mpt_torch.system.atomic import atomic_path
from mpt_torch.vision.centertrack.network import CenterTrackNetwork

_FORMAT, _VERSION = "mpt-centertrack", 1


def save_network(network: CenterTrackNetwork, path: Path) -> None:
    """Write the weights with the backbone's name and the input size."""
    height, width = network.size
    header = {"format": _FORMAT, "version": _VERSION, "backbone": network.backbone_name}
    header |= {"height": height, "width": width}
    tensors = {name: tensor.cpu().contiguous() for name, tensor in network.state_dict().items()}
    with atomic_path(path) as partial:
        partial.write_bytes(save(tensors, {key: str(value) for key, value in header.items()}))


def _header(path: Path) -> dict[str, str]:
    try:
        with safe_open(path, "pt") as file:
            return file.metadata() or {}
    except (SafetensorError, OSError):
        return {}


def is_centertrack(path: Path) -> bool:
    """Whether `mpt train centertrack` wrote this file, going by its header."""
    return _header(path).get("format") == _FORMAT


def load_network(path: Path) -> CenterTrackNetwork:
    """The network that `save_network` wrote, on the CPU."""
    if not path.is_file():
        raise FileNotFoundError(f"the weights file {path} does not exist")
    if not is_centertrack(path):
        raise ValueError(f"{path} is damaged, or is not a weights file from `mpt train centertrack`")
    header = _header(path)
    try:
        if (version := int(header["version"])) > _VERSION:
            raise ValueError(f"it has version {version} and this release reads up to {_VERSION}; upgrade mpt-torch")
        with torch.random.fork_rng(devices=[]):  # loading must not disturb a seeded caller
            network = CenterTrackNetwork(header["backbone"], (int(header["height"]), int(header["width"])))
        network.load_state_dict(load_file(path))
    except KeyError as error:
        raise ValueError(f"{path} cannot be loaded: its header lacks {error}") from None
    except ValueError as error:
        raise ValueError(f"{path} cannot be loaded: {error}") from None
    except RuntimeError:
        raise ValueError(f"{path} does not fit the layers of the {header['backbone']} backbone") from None
    if not all(tensor.isfinite().all() for tensor in network.state_dict().values()):
        raise ValueError(f"{path} holds weights that are not finite; its training diverged")
    return network
