"""The network, and its weights as a file."""

from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from mpt_torch.offline.aflink.tracklets import COLUMNS

SHIPPED_WEIGHTS = Path(__file__).with_name("weights.safetensors")
VERSION = 1  # of the layers and of their input
_VERSION_KEY = "mpt_torch.aflink"
_KERNEL = 7


class _TemporalBlock(nn.Module):
    """A convolution along time that all columns share, and batch norm for each column."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.convolution = nn.Conv2d(inputs, outputs, (_KERNEL, 1), bias=False)
        self.norm = nn.BatchNorm1d(outputs * COLUMNS)

    def forward(self, features: Tensor) -> Tensor:
        """`[P, inputs, T, COLUMNS]` -> `[P, outputs, T - 6, COLUMNS]`."""
        # With the channels last in memory, none of these views copies and a step takes half the time.
        last = self.convolution(features).permute(0, 2, 3, 1)
        return self.norm(last.flatten(2).flatten(0, 1)).relu().view(last.shape).permute(0, 3, 1, 2)


def _branch(width: int) -> nn.Module:
    widths = (1, width, 2 * width, 4 * width, 8 * width)
    return nn.Sequential(
        *map(_TemporalBlock, widths, widths[1:]),
        nn.Conv2d(widths[-1], widths[-1], (1, COLUMNS), bias=False),
        nn.BatchNorm2d(widths[-1]),
        nn.ReLU(),
        nn.AdaptiveAvgPool2d(1),
        nn.Flatten(),
    )


class AFLink(nn.Module):
    """Tells whether one track continues another. `width` is the first layer's channels: 32 in the paper."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.earlier, self.later = _branch(width), _branch(width)
        self.head = nn.Sequential(nn.Linear(16 * width, 4 * width), nn.ReLU(), nn.Linear(4 * width, 2))

    def forward(self, pairs: Tensor) -> Tensor:
        """`[P, 2, LENGTH, COLUMNS]` from `network_input` -> `[P, 2]` logits of two people, and of one."""
        earlier, later = pairs.split(1, 1)
        return self.head(torch.cat([self.earlier(earlier), self.later(later)], 1))


def serialised(network: AFLink) -> bytes:
    """The content of a weights file, in half precision."""
    state = {name: value.half() if value.is_floating_point() else value for name, value in network.state_dict().items()}
    return save({name: value.cpu() for name, value in state.items()}, {_VERSION_KEY: str(VERSION)})


def load_aflink(path: Path = SHIPPED_WEIGHTS) -> AFLink:
    """The network in a file from `mpt train aflink`, in evaluation mode."""
    if not path.is_file():
        raise FileNotFoundError(f"the AFLink weights {path} do not exist")
    foreign = ValueError(f"{path} is damaged, or is not a weights file from `mpt train aflink`")
    try:
        with safe_open(path, "pt") as file:
            version = int((file.metadata() or {})[_VERSION_KEY])
            state = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118  # it cannot be iterated
    except (SafetensorError, KeyError, ValueError):
        raise foreign from None
    if version > VERSION:
        raise ValueError(f"{path} has version {version}, and this release reads up to {VERSION}: upgrade")
    try:
        with torch.device("meta"):  # no random first weights, which would disturb the caller's seed
            network = AFLink(len(state["earlier.0.convolution.weight"]))
        network.load_state_dict(state, assign=True)
    except (RuntimeError, KeyError):
        raise foreign from None
    return network.float().eval()
