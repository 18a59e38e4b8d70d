"""The backbones: the paper's DLA-34, and a small one that a CPU trains in minutes."""

from collections import OrderedDict
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, max_pool2d

_WIDTHS = (64, 128, 256, 512)  # at strides 4 to 32


def convolution(inputs: int, outputs: int, kernel: int = 3, stride: int = 1) -> nn.Sequential:
    """With batch norm and ReLU."""
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, kernel, stride, kernel // 2, bias=False),
        nn.BatchNorm2d(outputs),
        nn.ReLU(inplace=True),
    )


class SmallBackbone(nn.Module):
    """Down to stride 16 and back up to 4. No layer runs at full resolution, where a CPU would wait for memory."""

    channels, head_channels = 32, 32

    def __init__(self) -> None:
        super().__init__()
        self.fine = nn.Sequential(convolution(7, 16, stride=2), convolution(16, 32, stride=2), convolution(32, 32))
        self.middle = nn.Sequential(convolution(32, 48, stride=2), convolution(48, 48), convolution(48, 48))
        self.coarse = nn.Sequential(
            convolution(48, 96, stride=2), convolution(96, 96), convolution(96, 96), convolution(96, 48, 1)
        )
        self.merge_middle = nn.Sequential(convolution(48, 48), convolution(48, 32, 1))
        self.merge_fine = convolution(32, 32)

    def forward(self, images: Tensor, previous: Tensor, prior: Tensor) -> Tensor:
        """`[B, 3, H, W]` twice and `[B, 1, H, W]` -> `[B, 32, H / 4, W / 4]`."""
        fine = self.fine(torch.cat([images, previous, prior], 1))
        middle = self.middle(fine)
        middle = self.merge_middle(middle + interpolate(self.coarse(middle), scale_factor=2.0))
        return self.merge_fine(fine + interpolate(middle, scale_factor=2.0))


class _Residual(nn.Module):
    def __init__(self, inputs: int, outputs: int, stride: int = 1) -> None:
        super().__init__()
        self.conv1, self.bn1, _ = convolution(inputs, outputs, stride=stride)
        self.conv2, self.bn2, _ = convolution(outputs, outputs)

    def forward(self, features: Tensor, shortcut: Tensor) -> Tensor:
        return (self.bn2(self.conv2(self.bn1(self.conv1(features)).relu())) + shortcut).relu()


class _Pair(nn.Module):
    """Two residual blocks, and a root that joins their outputs with `carried` channels from earlier."""

    def __init__(self, inputs: int, outputs: int, stride: int, carried: int = 0) -> None:
        super().__init__()
        self.stride = stride
        self.tree1, self.tree2 = _Residual(inputs, outputs, stride), _Residual(outputs, outputs)
        self.project = convolution(inputs, outputs, 1)[:2] if inputs != outputs else nn.Identity()
        root = convolution(2 * outputs + carried, outputs, 1)
        self.root = nn.Sequential(OrderedDict(zip(("conv", "bn", "relu"), root, strict=True)))

    def forward(self, features: Tensor, *carried: Tensor) -> Tensor:
        first = self.tree1(features, self.project(max_pool2d(features, self.stride)))
        return self.root(torch.cat([self.tree2(first, first), first, *carried], 1))


class _TwoPairs(nn.Module):
    """A deeper stage, whose last root also sees the stage's input and the first pair's output."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.tree1, self.tree2 = _Pair(inputs, outputs, 2), _Pair(outputs, outputs, 1, inputs + outputs)

    def forward(self, features: Tensor, pooled: Tensor) -> Tensor:
        first = self.tree1(features)
        return self.tree2(first, pooled, first)


class Encoder(nn.Module):
    """DLA-34 without its classifier."""

    def __init__(self) -> None:
        super().__init__()
        self.base_layer = convolution(3, 16, 7)
        self.level0, self.level1 = convolution(16, 16), convolution(16, 32, stride=2)
        self.level2 = _Pair(32, 64, 2)
        self.level3, self.level4 = _TwoPairs(64, 128), _TwoPairs(128, 256)
        self.level5 = _Pair(256, 512, 2, carried=256)

    def forward(self, images: Tensor, context: Tensor) -> list[Tensor]:
        """`[B, 3, H, W]`, and `[B, 16, H, W]` to add after the first layer -> features at strides 4, 8, 16 and 32."""
        levels = [self.level2(self.level1(self.level0(self.base_layer(images) + context)))]
        for stage in (self.level3, self.level4, self.level5):
            levels.append(stage(levels[-1], max_pool2d(levels[-1], 2)))
        return levels


class _Deformable(nn.Module):
    """A 3x3 convolution that moves and weighs its nine taps. It starts as a plain one."""

    def __init__(self, inputs: int, outputs: int) -> None:
        from torchvision.ops import DeformConv2d  # only now, as it takes seconds to load

        super().__init__()
        self.taps = nn.Conv2d(inputs, 27, 3, padding=1)
        for parameter in self.taps.parameters():
            nn.init.zeros_(parameter)
        self.convolution = DeformConv2d(inputs, outputs, 3, padding=1, bias=False)
        self.norm = nn.BatchNorm2d(outputs)

    def forward(self, features: Tensor) -> Tensor:
        shifts, weights = self.taps(features).float().split([18, 9], 1)
        with torch.autocast(features.device.type, enabled=False):  # there is no bfloat16 kernel
            return self.norm(self.convolution(features.float(), shifts, weights.sigmoid())).relu()


class _Aggregation(nn.Module):
    """Merges coarser levels into the first, one after another, and gives the first and each merge's result."""

    def __init__(self, widths: Sequence[int]) -> None:
        super().__init__()
        self.projections = nn.ModuleList(_Deformable(width, widths[0]) for width in widths[1:])
        self.nodes = nn.ModuleList(_Deformable(widths[0], widths[0]) for _ in widths[1:])

    def forward(self, merged: Tensor, coarser: Sequence[Tensor]) -> list[Tensor]:
        results = [merged]
        for project, node, level in zip(self.projections, self.nodes, coarser, strict=True):
            merged = node(merged + interpolate(project(level), merged.shape[2:], mode="bilinear"))
            results.append(merged)
        return results


class Dla34Backbone(nn.Module):
    """The previous frame and the prior heatmap each have a first layer of their own."""

    channels, head_channels = _WIDTHS[0], 256

    def __init__(self) -> None:
        super().__init__()
        self.encoder = Encoder()
        self.previous_layer, self.prior_layer = convolution(3, 16, 7), convolution(1, 16, 7)
        self.rounds = nn.ModuleList(
            _Aggregation([_WIDTHS[level], *[_WIDTHS[level + 1]] * (3 - level)]) for level in (2, 1, 0)
        )
        self.last_round = _Aggregation(_WIDTHS[:3])

    def forward(self, images: Tensor, previous: Tensor, prior: Tensor) -> Tensor:
        """`[B, 3, H, W]` twice and `[B, 1, H, W]` -> `[B, 64, H / 4, W / 4]`."""
        levels = self.encoder(images, self.previous_layer(previous) + self.prior_layer(prior))
        merged, ends = [levels.pop()], []
        for aggregate in self.rounds:  # each round ends one level finer
            merged = aggregate(levels.pop(), merged)
            ends.append(merged[-1])
        return self.last_round(ends[2], [ends[1], ends[0]])[-1]
