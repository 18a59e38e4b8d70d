"""The three questions of `link`. Rules give prior log odds, which a trained network corrects if there is one."""

from collections.abc import Callable

import numpy as np
import torch

from mpt_torch.offline.link.features import Habits
from mpt_torch.offline.link.network import Linker
from mpt_torch.offline.link.paths import Paths

Features = Callable[[], np.ndarray]  # gives a row for each case; only a network needs them


class Judge:
    """Answers with log odds. Training listens in by overriding the questions."""

    def __init__(self, network: Linker | None) -> None:
        self.network = network

    def _answer(self, question: str, prior: np.ndarray, features: Features) -> np.ndarray:
        if self.network is None:
            return prior
        return getattr(self.network, question)(torch.from_numpy(features())).double().numpy()

    def joins(
        self, paths: Paths, earlier: np.ndarray, later: np.ndarray, prior: np.ndarray, features: Features
    ) -> np.ndarray:
        """`[P]` that each track `later` of `paths` is the next piece of the same object as the track `earlier`."""
        return self._answer("joins", prior, features)

    def fills(self, paths: Paths, habits: Habits, at: np.ndarray, prior: np.ndarray, features: Features) -> np.ndarray:
        """`[G]` that a box in the gap after each row `at` would be on its object."""
        return self._answer("fills", prior, features)

    def keeps(self, paths: Paths, tracks: np.ndarray, prior: np.ndarray, features: Features) -> np.ndarray:
        """`[T]` that each of `tracks` is a real object."""
        return self._answer("keeps", prior, features)
