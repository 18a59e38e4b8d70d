"""A backbone that a CPU trains in minutes."""

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate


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
