"""The training loop that all `mpt train` commands share."""

import math
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from mpt_torch.system.replacing import HIDDEN, make_way, set_aside
from mpt_torch.system.stages import Stage, stage
from mpt_torch.training import distributed
from mpt_torch.training.checkpoints import restore_checkpoint, save_checkpoint
from mpt_torch.training.logging import TrainingLog
from mpt_torch.training.run import Run
from mpt_torch.training.sampling import batches, derived_seed
from mpt_torch.training.task import Task


def train(build_task: Callable[[], Task], dataset: Any, run: Run) -> Path | None:
    """Train the task that `build_task` makes under the run's seed, on a map-style data set, with AdamW.

    Returns the path of what the task saved; under `torchrun`, None in all processes but the first.
    """
    with ExitStack() as stack:
        device = stack.enter_context(distributed.joined(run.device))
        torch.manual_seed(run.seed)
        task = build_task().to(device).train()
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
        return _save_result(task, run.output, resumed=start > 0) if log else None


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
