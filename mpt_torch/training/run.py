"""What every training run is told. No torch here, so that `mpt --help` stays quick."""

import math
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Run:
    """A training run. `batch` counts the samples of a step over all processes together."""

    output: Path
    steps: int
    batch: int
    learning_rate: float
    seed: int = 0
    device: str = "cpu"
    autocast: bool = False
    resume: bool = False
    workers: int = 0
    save_every: int = 100
    holdout: float = 0.0  # the share at the end of each sequence that is scored and not trained on

    def __post_init__(self) -> None:
        for name, least in {"steps": 1, "batch": 1, "save_every": 1, "seed": 0, "workers": 0}.items():
            if getattr(self, name) < least:
                raise ValueError(f"--{name.replace('_', '-')} must be at least {least}, not {getattr(self, name)}")
        if not 0 <= self.holdout < 1:
            raise ValueError(f"--holdout must be at least 0 and under 1, not {self.holdout}")
        if not 0 < self.learning_rate < math.inf:
            raise ValueError(f"--learning-rate must be a positive number, not {self.learning_rate}")

    def rate_factor(self, step: int) -> float:
        """The share of the learning rate at a step from 0: a warm-up over a twentieth of the run, then a cosine."""
        return min(1.0, (step + 1) / (self.steps / 20)) * (1 + math.cos(math.pi * step / self.steps)) / 2
