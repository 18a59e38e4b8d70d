"""YOLOX's checkpoints, and the PyTorch module that they are for."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import nn

from mpt_torch.vision.libraries import import_models
from mpt_torch.vision.weights import load_weights

# Channels of the first layer, which tell the sizes apart.
DETECTORS = {"yolox-nano": 16, "yolox-tiny": 24, "yolox-s": 32, "yolox-m": 48, "yolox-l": 64, "yolox-x": 80}


def identify(path: Path) -> tuple[str, int]:
    """The detector's name and its number of classes."""
    state = load_weights(path)
    stem, head = state.get("backbone.backbone.stem.conv.conv.weight"), state.get("head.cls_preds.0.bias")
    names = [name for name, channels in DETECTORS.items() if stem is not None and len(stem) == channels]
    if head is None or not names:
        raise ValueError(f"{path} is not a YOLOX checkpoint")
    return names[0], len(head)


def trained_size(name: str, style: str) -> tuple[int, int]:
    """The height and width that the published weights of this size and style were trained at."""
    if style == "bytetrack":
        return (800, 1440) if DETECTORS[name] >= DETECTORS["yolox-m"] else (608, 1088)
    return (640, 640) if DETECTORS[name] >= DETECTORS["yolox-s"] else (416, 416)


def build_yolox(name: str, path: Path, classes: Sequence[int]) -> nn.Module:
    """`[B, 3, H, W]` -> `[B, anchors, 5 + len(classes)]`, with boxes not yet decoded by grid and stride."""
    state = load_weights(path)
    config = import_models("yolox.config").YoloxConfig.get_named_config(name)
    config.num_classes = len(classes)
    with torch.random.fork_rng(devices=[]):  # loading must not disturb a seeded caller
        network = config.get_model()
        try:
            network.load_state_dict({key: own[[*classes]] if "cls_preds" in key else own for key, own in state.items()})
        except (RuntimeError, IndexError):
            raise ValueError(f"{path} does not fit the layers of {name}") from None
        backbone = network.backbone.backbone
        backbone.stem = _without_slicing(backbone.stem.conv)
    network.head.decode_in_inference = False  # half precision is too coarse for pixel positions
    return network.eval()


def _without_slicing(block: nn.Module) -> nn.Module:
    """YOLOX stacks each 2x2 pixels as channels and convolves 3x3. One 6x6 convolution gives the same, and sooner."""
    weight = block.get_parameter("conv.weight").detach()
    block.conv = nn.Conv2d(3, len(weight), 6, stride=2, padding=2, bias=False)
    by_part = weight.unflatten(1, (2, 2, 3))  # output, column and row within the 2x2, colour, row, column
    block.conv.weight = nn.Parameter(by_part.permute(0, 3, 4, 2, 5, 1).reshape(-1, 3, 6, 6))
    return block
