"""A tiny task with batch norm, random samples and a loss over a varying count."""

import torch
from torch import nn

from mpt_torch.training.distributed import average
from mpt_torch.training.loop import Task
from mpt_torch.training.run import Run


class Toy(Task):
    name = "toy"

    def __init__(self, width=6):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(3, width, bias=False), nn.BatchNorm1d(width), nn.Linear(width, 1))

    def forward(self, batch):
        counted = (batch[:, 0] > -1).float()
        errors = (self.layers(batch)[:, 0] - batch.sum(1)).square()
        return {"loss": (errors * counted).sum() / average(counted.sum())}

    def pictures(self, batch):
        return {"inputs": self.layers(batch).sigmoid().expand(3, -1, -1)}

    def save(self, folder):
        return folder


class Points:
    def __init__(self, fail_after=float("inf")):
        self.left = fail_after

    def __len__(self):
        return 20

    def __getitem__(self, index):
        self.left -= 1
        if self.left < 0:
            raise KeyboardInterrupt
        return torch.randn(3) + index / 20


def toy_run(folder, **changes):
    return Run(folder, **{"steps": 30, "batch": 8, "learning_rate": 0.05, "save_every": 10} | changes)
