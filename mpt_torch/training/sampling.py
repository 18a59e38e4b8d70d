"""Batches that depend only on the seed and the step, whatever the processes, the workers or the point of resuming."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset

from mpt_torch.training.run import Run


def derived_seed(*numbers: int) -> int:
    """A seed for each tuple of numbers, unrelated to its neighbours' seeds."""
    return int(np.random.SeedSequence(numbers).generate_state(1)[0])


class _Draws(Dataset):
    """Item n is the run's n-th sample: each epoch is shuffled, and each sample is made under a seed of its own."""

    def __init__(self, dataset: Any, seed: int) -> None:
        self.dataset, self.seed = dataset, seed
        self.epoch, self.order = -1, np.arange(0)

    def __getitem__(self, position: int) -> Any:
        epoch, place = divmod(position, len(self.dataset))
        if epoch != self.epoch:
            self.epoch, self.order = epoch, np.random.default_rng([self.seed, 1, epoch]).permutation(len(self.dataset))
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(derived_seed(self.seed, 2, position))
            return self.dataset[int(self.order[place])]


def batches(dataset: Any, run: Run, start: int, rank: int, processes: int) -> Iterator[Any]:
    """One process's share of each batch from step `start` on. A data set's `collate` method is used if it has one."""
    if not len(dataset):
        raise ValueError("there is nothing to train on: the data set is empty")
    if run.batch % processes:
        raise ValueError(f"--batch {run.batch} cannot be split evenly among {processes} processes")
    share = run.batch // processes
    firsts = range(start * run.batch + rank * share, run.steps * run.batch, run.batch)
    loader = DataLoader(
        _Draws(dataset, run.seed),
        batch_sampler=(list(range(first, first + share)) for first in firsts),
        collate_fn=getattr(dataset, "collate", None),
        num_workers=run.workers,
        pin_memory=run.device.startswith("cuda"),
    )
    return iter(loader)
