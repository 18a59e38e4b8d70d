"""Training the network of `link` on its cases."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.utils.data import Dataset

from mpt_torch.offline.link.features import LINK_FEATURES, TRACK_FEATURES, VIDEO_FEATURES
from mpt_torch.offline.link.network import Linker, serialised
from mpt_torch.system.atomic import atomic_path
from mpt_torch.training.link.cases import Cases
from mpt_torch.training.loop import Task

# For each kind of question: how many a sample has, and their features.
_SIZES = {"joins": (1024, LINK_FEATURES), "fills": (128, LINK_FEATURES), "keeps": (64, TRACK_FEATURES)}
_NOISE, _VIDEO_NOISE = 0.05, 0.25  # more on what describes the video, so that the network cannot recognise it
_PASSES = 5
_SUREST = 24.0  # log odds
_MISLABELLED = 0.01
_DRAWS = 1 << 14

Batch = dict[str, list[Tensor]]


def among_rivals(odds: Tensor, ends: Tensor, starts: Tensor) -> Tensor:
    """`[P]` the log odds that each link is in the matching, from the `odds` that it would have without rivals.

    The links lead from the pieces `ends` to the pieces `starts` `[P]`, which are numbered below 2 P. This is belief
    propagation, as in Williams and Lau, "Approximate evaluation of marginal association probabilities" (2014).
    """
    weights = odds.clamp(-_SUREST, _SUREST).double().exp()
    pieces = weights.new_ones(2 * len(weights))

    def rivals(claims: Tensor, piece: Tensor) -> Tensor:
        return pieces.index_add(0, piece, claims).index_select(0, piece) - claims

    at_start = rivals(weights, starts).sqrt()
    for _ in range(_PASSES):
        at_end = rivals(weights / at_start, ends)
        at_start = rivals(weights / at_end, starts)
    return odds - (at_end * at_start).log().float()


class CaseDataset(Dataset):
    """Runs of neighbouring cases, drawn at random from `groups` of `cases_of`. Small groups are drawn often."""

    def __init__(self, groups: Sequence[Mapping[str, Cases]]) -> None:
        self.pools = {
            kind: [cases for group in groups for name, cases in group.items() if name.startswith(kind)]
            for kind in _SIZES
        }
        if not any(cases.weights.any() for cases in self.pools["joins"]):
            raise ValueError("there is nothing to learn from: no two pieces of the tracks lie on labelled objects")
        self.shares = {kind: np.cumsum([len(own.answers) ** 0.4 for own in pool]) for kind, pool in self.pools.items()}

    def __len__(self) -> int:
        return _DRAWS

    def __getitem__(self, index: int) -> Batch:
        sample = {}
        for (kind, (size, width)), (which, where) in zip(_SIZES.items(), torch.rand(3, 2).tolist(), strict=True):
            parts = [np.zeros((size, width), np.float16), *np.zeros((2, size), np.float32), np.zeros((size, 2), int)]
            if pool := self.pools[kind]:
                cases = pool[self.shares[kind].searchsorted(which * self.shares[kind][-1])]
                first = int(where * max(len(cases.answers) - size + 1, 1))
                for part, own in zip(parts, cases, strict=True):
                    part[: len(own)] = own[first : first + size]
                if kind == "joins":  # the padding has pieces of its own
                    parts[3][len(cases.answers) :] = -1
                    parts[3] = np.unique(parts[3], return_inverse=True)[1].reshape(size, 2)
            sample[kind] = [torch.from_numpy(part) for part in parts]
        return sample


class LinkTask(Task):
    """Cross-entropy on batches of `CaseDataset`, from a copy of `network`."""

    name = "link"
    weight_decay = 0.1
    max_gradient_norm = 1.0

    def __init__(self, network: Linker) -> None:
        super().__init__()
        self.network = deepcopy(network)

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        """The loss of each kind of question, and their sum."""
        losses = {}
        for kind, (features, answers, weights, pieces) in batch.items():
            # Drawing a number for every feature would take longer than the network does.
            noise = _NOISE * torch.randn(features.shape[1:], device=features.device)
            features = features.float() + noise
            features[..., :VIDEO_FEATURES] += _VIDEO_NOISE * torch.randn_like(features[:, :1, :VIDEO_FEATURES])
            odds = getattr(self.network, kind)(features.flatten(0, 1)).float()
            if kind == "joins":
                pieces = pieces + 2 * pieces.shape[1] * torch.arange(len(pieces), device=pieces.device)[:, None, None]
                odds = among_rivals(odds, *pieces.flatten(0, 1).T.contiguous())
            # The truth of a box between two people is often the wrong one, so no answer is taken as certain.
            odds = ((odds.sigmoid() - 0.5) * (1 - 2 * _MISLABELLED) + 0.5).logit() if kind == "joins" else odds
            losses[kind] = binary_cross_entropy_with_logits(odds, answers.flatten(), weights.flatten())
        return {"loss": losses["joins"] + (losses["fills"] + losses["keeps"]) / 4} | losses

    def save(self, folder: Path) -> Path:
        """Write the file that the setting `link_weights` takes."""
        path = folder / "link.safetensors"
        with atomic_path(path) as partial:
            partial.write_bytes(serialised(self.network))
        return path
