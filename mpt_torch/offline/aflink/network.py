"""AFLink's network, the ends of tracks, and its view of a pair of them.

A piece is `[..., LENGTH, 4]`: the frame, the box's centre and the logarithm of its height, in the order of time.
"""

from pathlib import Path

import numpy as np
import torch
from safetensors.torch import save
from torch import Tensor, nn

from mpt_torch.offline.rows import BOX, FRAME, ID, run_lengths
from mpt_torch.offline.weights import read_weights

LENGTH = 30  # frames in a piece
COLUMNS = 4
MAX_GAP = 30  # frames from one track's last box to the next one's first
MAX_DISTANCE = 1.0  # between those boxes, in their heights
_SCALES = (1 / LENGTH, 3.0, 3.0, 3.0)  # bring each column to about -1..1
_LIMIT = 10.0


class Trajectories:
    """T tracks, from `rows` sorted by id and then frame, that can be read at any time."""

    def __init__(self, rows: np.ndarray) -> None:
        self.starts, self.lengths = run_lengths(np.diff(rows[:, ID]) != 0)
        self.first, self.last = rows[self.starts, FRAME], rows[self.starts + self.lengths - 1, FRAME]
        # All tracks lie end to end on one time line, so that one interpolation reads any of them.
        self._shift = np.cumsum(self.last - self.first + 1) - self.last
        self._times = rows[:, FRAME] + np.repeat(self._shift, self.lengths)
        x1, y1, x2, y2 = rows[:, BOX].T
        self._columns = ((x1 + x2) / 2, (y1 + y2) / 2, np.log(np.maximum(y2 - y1, 1e-9)))

    def at(self, tracks: np.ndarray, frames: np.ndarray) -> np.ndarray:
        """`[P, K, 4]` of `tracks` `[P]` at `frames` `[P, K]`. Beyond a track's end, its outermost box is repeated."""
        frames = frames.clip(self.first[tracks, None], self.last[tracks, None])
        times = frames + self._shift[tracks, None]
        return np.stack([frames, *(np.interp(times, self._times, column) for column in self._columns)], -1)

    def tails(self, tracks: np.ndarray, length: int = LENGTH) -> np.ndarray:
        """`[P, length, 4]`: the last frames of `tracks` `[P]`."""
        return self.at(tracks, self.last[tracks, None] + np.arange(1 - length, 1))

    def heads(self, tracks: np.ndarray, length: int = LENGTH) -> np.ndarray:
        """`[P, length, 4]`: the first frames of `tracks` `[P]`."""
        return self.at(tracks, self.first[tracks, None] + np.arange(length))


def relative(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """`[P, 2, K, 4]`: pieces `[P, K, 4]` seen from the middle of the gap between them, with places in box heights."""
    middle = (earlier[:, -1] + later[:, 0])[:, None, None] / 2
    pairs = np.stack([earlier, later], 1) - middle
    pairs[..., 1:3] /= np.exp(middle[..., 3:])
    return pairs


def network_input(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """`[P, 2, LENGTH, 4]` float32, which depends neither on the image's size nor on where in it the pair is."""
    return (relative(earlier, later) * _SCALES).clip(-_LIMIT, _LIMIT).astype(np.float32)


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
    state = read_weights(path, _VERSION_KEY, VERSION, foreign)
    try:
        with torch.device("meta"):  # no random first weights, which would disturb the caller's seed
            network = AFLink(len(state["earlier.0.convolution.weight"]))
        network.load_state_dict(state, assign=True)
    except (RuntimeError, KeyError):
        raise foreign from None
    return network.float().eval()
