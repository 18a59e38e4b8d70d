"""A run's curves and pictures in TensorBoard, and its progress on standard error."""

import sys
import time

from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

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
