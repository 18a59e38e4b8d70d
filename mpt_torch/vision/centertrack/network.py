"""The backbone and its heads.

Its weights file is safetensors, with a header that says which network they are for.
"""

from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file, save
from torch import Tensor, nn

from mpt_torch.system.atomic import atomic_path
from mpt_torch.tracking.names import hint, spelt_out
from mpt_torch.vision.centertrack.backbones import Dla34Backbone, SmallBackbone
from mpt_torch.vision.images import standardise

BACKBONES: dict[str, type[Dla34Backbone | SmallBackbone]] = {"dla34": Dla34Backbone, "small": SmallBackbone}
STRIDE = 4  # pixels to a cell of the heatmap
MULTIPLE = 32  # of which the input's sides must be
# What is regressed at a person's cell, and its channels. `coding.py` defines each.
HEADS = {"size": 2, "offset": 2, "displacement": 2, "tracked_wh": 2, "tracked_ltrb": 4, "iou": 1}
_EMPTY_LOGIT = -4.6  # a score of 0.01 at first, or the background would swamp the loss
_MAX_SIDE = 8192
_FORMAT, _VERSION = "mpt-centertrack", 1


class CenterTrackNetwork(nn.Module):
    """Two frames and a heatmap of the previous one's people -> a heatmap of this one's, and what `regress` reads.

    Args:
        backbone: one of `BACKBONES`.
        size: the height and width that frames are scaled to fit. It is kept with the weights.
    """

    def __init__(self, backbone: str, size: tuple[int, int]) -> None:
        super().__init__()
        if (backbone := spelt_out(backbone, BACKBONES)) not in BACKBONES:
            listed = ", ".join(BACKBONES)
            raise ValueError(f"unknown backbone {backbone!r}{hint(backbone, BACKBONES)} The backbones are {listed}")
        self.backbone_name, self.size = backbone, checked_size(size)
        self.backbone = BACKBONES[backbone]()
        channels, hidden = self.backbone.channels, self.backbone.head_channels
        scores = nn.Conv2d(hidden, 1, 1)
        scores.bias = nn.Parameter(torch.tensor([_EMPTY_LOGIT]))
        self.heatmap = nn.Sequential(nn.Conv2d(channels, hidden, 3, padding=1), nn.ReLU(inplace=True), scores)
        self.heads = nn.ModuleDict(
            {
                name: nn.Sequential(nn.Linear(9 * channels, 256), nn.ReLU(inplace=True), nn.Linear(256, outputs))
                for name, outputs in HEADS.items()
            }
        )

    def forward(self, images: Tensor, previous: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
        """RGB in 0..255 `[B, 3, H, W]` twice, and `[B, H, W]` -> logits `[B, h, w]` and features `[B, C, h, w]`."""
        inputs = (standardise(images.float()), standardise(previous.float()), prior[:, None])
        features = self.backbone(*(part.contiguous(memory_format=torch.channels_last) for part in inputs))
        return self.heatmap(features)[:, 0].float(), features

    def regress(self, features: Tensor, cells: Tensor) -> dict[str, Tensor]:
        """Each of `HEADS` `[B, K, channels]` at `cells` `[B, K, 2]` column, row.

        A head is the paper's 3x3 and 1x1 convolutions, run only at the few cells where its output is read.
        """
        batch, _, height, width = features.shape
        steps = torch.arange(-1, 2, device=cells.device)
        rows = (cells[..., 1, None, None] + steps[:, None]).clamp(0, height - 1)
        columns = (cells[..., 0, None, None] + steps).clamp(0, width - 1)
        images = torch.arange(batch, device=cells.device)[:, None, None, None]
        patches = features.permute(0, 2, 3, 1)[images, rows, columns].flatten(2)
        return {name: head(patches).float() for name, head in self.heads.items()}


def checked_size(size: tuple[int, int]) -> tuple[int, int]:
    """A height and width that the network can run at."""
    height, width = size
    if not (MULTIPLE <= height <= _MAX_SIDE and MULTIPLE <= width <= _MAX_SIDE):
        raise ValueError(f"the size {height}x{width} must have sides of {MULTIPLE} to {_MAX_SIDE} pixels")
    return height, width


def fitted_size(shape: tuple[int, int], size: tuple[int, int]) -> tuple[int, int]:
    """The height and width of a frame of `shape` once it is scaled to fit `size`."""
    scale = min(size[0] / shape[0], size[1] / shape[1])
    return max(round(shape[0] * scale), 1), max(round(shape[1] * scale), 1)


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
