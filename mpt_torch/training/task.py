"""What the training loop needs of the thing it trains."""

from pathlib import Path
from typing import Any

from torch import Tensor, nn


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
