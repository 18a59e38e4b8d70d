"""The training loop that all `mpt train` commands share."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only
from torch.utils.data import DataLoader, Dataset, default_collate
from torch.utils.tensorboard import SummaryWriter

from mpt_torch.system.replacing import HIDDEN, make_way, set_aside
from mpt_torch.system.stages import Stage, stage
from mpt_torch.training import distributed
from mpt_torch.training.checkpoints import restore_checkpoint, save_checkpoint
from mpt_torch.training.held_out import HeldOut
from mpt_torch.training.run import Run


class TrainingLog:
    """The record of a run that has `start` steps behind it."""

    def __init__(self, run: Run, start: int) -> None:
        # Purging hides what an interrupted run logged after its last checkpoint.
        self.writer = SummaryWriter(str(run.output / "logs"), purge_step=start + 1 if start else None)
        self.steps, self.began = run.steps, time.monotonic()
        self.losses: list[float] = []

    def curves(self, step: int, values: dict[str, float]) -> None:
        """Log a step's figures, and print the mean loss twenty times a run."""
        for name, value in values.items():
            self.writer.add_scalar(name, value, step)
        self.losses.append(values["loss"])
        if step % max(1, self.steps // 20) == 0 or step == self.steps:
            loss, seconds = sum(self.losses) / len(self.losses), time.monotonic() - self.began
            print(f"step {step}/{self.steps}  loss {loss:.4f}  {seconds:.0f} s", file=sys.stderr, flush=True)
            self.losses.clear()

    def pictures(self, step: int, images: dict[str, Tensor]) -> None:
        """Log images `[3, H, W]`."""
        for name, image in images.items():
            self.writer.add_image(name, (image.float() if image.is_floating_point() else image).cpu(), step)
        self.writer.flush()

    def close(self) -> None:
        """Write out what is pending."""
        self.writer.close()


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


class Task(nn.Module):
    """A model with its loss.

    `forward(batch)` returns named scalars, which are all logged; the one named "loss" is minimised. Each is a mean over
    the batch's samples, or a sum divided by `processes.average(count)`, so that it does not depend on how a batch is
    split among processes.
    """

    name: str
    weight_decay: float = 0.0
    max_gradient_norm: float = 10.0

    def parameter_groups(self, learning_rate: float) -> list[dict[str, Any]]:
        """The optimiser's groups."""
        return [{"params": [weight for weight in self.parameters() if weight.requires_grad], "lr": learning_rate}]

    def pictures(self, batch: Any) -> dict[str, Tensor]:
        """Named images `[3, H, W]`, uint8 or in 0..1. Called in eval mode without gradients, in one process."""
        return {}

    def save(self, folder: Path) -> Path:
        """Write the result of training into `folder`, and return its path."""
        raise NotImplementedError


def train(build_task: Callable[[], Task], dataset: Any, run: Run, held_out: HeldOut | None = None) -> Path | None:
    """Train the task that `build_task` makes under the run's seed, on a map-style data set, with AdamW.

    It is scored by `held_out` as it was built and as it ends.
    Returns the path of what the task saved; under `torchrun`, None in all processes but the first.
    """
    with ExitStack() as stack:
        device = stack.enter_context(distributed.joined(run.device))
        torch.manual_seed(run.seed)
        task = build_task().to(device).train()
        before = _score(task, held_out, run)
        model = distributed.replicated(task, device)
        optimiser = torch.optim.AdamW(task.parameter_groups(run.learning_rate), weight_decay=task.weight_decay)
        rates = [group["lr"] for group in optimiser.param_groups]
        scaler = torch.amp.GradScaler(device.type, enabled=run.autocast and device.type != "cpu")
        parts = {"model": task, "optimiser": optimiser, "scaler": scaler}
        start = restore_checkpoint(run, task.name, parts)
        samples = batches(dataset, run, start, distributed.rank(), distributed.count())
        log = stack.enter_context(closing(TrainingLog(run, start))) if distributed.rank() == 0 else None
        progress = stack.enter_context(stage("training")) if log else Stage("training")

        for step, batch in enumerate(samples, start + 1):
            torch.manual_seed(derived_seed(run.seed, 3, step, distributed.rank()))
            batch = tree_map_only(Tensor, lambda tensor: tensor.to(device, non_blocking=True), batch)
            for group, rate in zip(optimiser.param_groups, rates, strict=True):
                group["lr"] = rate * run.rate_factor(step - 1)
            with torch.autocast(device.type, enabled=run.autocast):
                figures = model(batch)
            figures["gradient_norm"] = _descend(task, figures["loss"], optimiser, scaler)
            means = distributed.average(torch.stack([value.detach().float() for value in figures.values()]))
            curves = dict(zip(figures, means.tolist(), strict=True))
            # The scaler skips a step whose gradients overflow, so there only the loss tells.
            if not math.isfinite(curves["loss" if scaler.is_enabled() else "gradient_norm"]):
                raise ValueError(f"training diverged at step {step}: try a lower --learning-rate")
            if log:
                log.curves(step, curves | {"learning_rate": optimiser.param_groups[0]["lr"]})
                if step % run.save_every == 0 or step == run.steps:
                    save_checkpoint(run, task.name, step, parts)
                    with torch.no_grad():
                        log.pictures(step, task.eval().pictures(batch))
                    task.train()
            progress(step - start, run.steps - start)
        result = _save_result(task, run.output, resumed=start > 0) if log else None
        after = _score(task, held_out, run)
        if log and held_out:
            for step, score in ((0, before), (run.steps, after))[start > 0 :]:
                log.writer.add_scalar(f"held_out/{held_out.name}", score, step)
            held_out.report(before, after)
        elif log:
            print("no held-out score: --holdout is 0, or the sequences are too short", file=sys.stderr)
        return result


def _score(task: Task, held_out: HeldOut | None, run: Run) -> float:
    """Every process scores, as a loss may ask the others. Both scores of a run draw the same samples."""
    if held_out is None:
        return math.nan
    torch.manual_seed(derived_seed(run.seed, 4))
    with torch.no_grad():
        score = held_out.score(task.eval())
    task.train()
    return score


def mean_figure(name: str, dataset: Any, samples: int, batch: int) -> Callable[[Task], float]:
    """A held-out score: the mean of one of a task's figures, over `samples` from all over `dataset`."""

    def score(task: Task) -> float:
        device, collate = next(task.parameters()).device, getattr(dataset, "collate", default_collate)
        places, figures = np.linspace(0, len(dataset) - 1, samples).astype(int).tolist(), []
        for first in range(0, samples, batch):
            drawn = collate([dataset[place] for place in places[first : first + batch]])
            figures.append(float(task(tree_map_only(Tensor, lambda tensor: tensor.to(device), drawn))[name]))
        return float(np.mean(figures))

    return score


def _save_result(task: Task, folder: Path, resumed: bool) -> Path:
    """Only the untouched result of the run that was resumed is replaced."""
    (folder / HIDDEN).mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=(folder / HIDDEN).absolute()) as scratch:
        result = task.eval().save(Path(scratch))
        for staged in list(Path(scratch).iterdir()):
            if (path := folder / staged.name).exists() and not resumed:
                set_aside(path)
            make_way(path, staged, [f"train {task.name}"])
            staged.replace(path)
        return folder / result.relative_to(scratch)


def _descend(task: Task, loss: Tensor, optimiser: torch.optim.Optimizer, scaler: torch.amp.GradScaler) -> Tensor:
    """Take one step down `loss`, and return the gradient's norm before clipping."""
    optimiser.zero_grad()
    scaler.scale(loss).backward()
    scaler.unscale_(optimiser)
    norm = torch.nn.utils.clip_grad_norm_(task.parameters(), task.max_gradient_norm)
    scaler.step(optimiser)
    scaler.update()
    return norm
