"""Training the networks of `link` on their cases."""

import math
from collections.abc import Mapping, Sequence
from copy import deepcopy
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.utils.data import Dataset

from mpt_torch.offline.link.encounters import DIFFERENCES, ENCOUNTER_FEATURES, LOOKS, SPANS, SUMS
from mpt_torch.offline.link.habits import VIDEO_FEATURES
from mpt_torch.offline.link.network import Linker, serialised
from mpt_torch.system.atomic import atomic_path
from mpt_torch.training.link.cases import Cases
from mpt_torch.training.loop import Task

_SIZES = {"joins": 512, "swaps": 32, "boxes": 256}  # cases in a sample
_NOISE, _VIDEO_NOISE = 0.1, 0.2  # more on what describes the video, so that a network cannot recognise it
_SWAP_NOISE = 0.25  # swaps are few, and soon learned by heart
_OFTENER = 4  # times as often as other encounters are swaps drawn
_SWAPS = 0.3  # the weight of their loss, whose gradient would else clip the others'
_SMOOTHING = 8.0  # the weight of the IoU that smoothing gains, which is small beside a cross-entropy
_DRAWS = 1 << 16
_NO_ENCOUNTER = tuple(
    np.zeros((1, *shape), "f4")
    for shape in ((2, SPANS, DIFFERENCES), (2, SPANS, SUMS), (ENCOUNTER_FEATURES,), (LOOKS,), (), ())
)

Batch = dict[str, list[Tensor]]


class CaseDataset(Dataset):
    """Cases drawn from `groups` of `cases_of`, joins and boxes in runs of neighbours. Small groups are drawn often."""

    def __init__(self, groups: Sequence[Mapping[str, Cases]]) -> None:
        self.pools = {kind: [group[kind] for group in groups if kind in group] for kind in _SIZES}
        if not any((right * weights > 0.1).any() for *_, right, weights in self.pools["joins"]):
            raise ValueError("there is nothing to learn from: no two pieces of the tracks lie on labelled objects")
        self.pools["swaps"] = [own for own in self.pools["swaps"] if len(own[0])] or [_NO_ENCOUNTER]
        self.shares = {kind: np.cumsum([own[-1].sum() ** 0.4 for own in pool]) for kind, pool in self.pools.items()}

    def __len__(self) -> int:
        return _DRAWS

    def __getitem__(self, index: int) -> Batch:
        sample = {}
        for (kind, size), (which, where) in zip(_SIZES.items(), torch.rand(len(_SIZES), 2).tolist(), strict=True):
            cases = self.pools[kind][self.shares[kind].searchsorted(which * self.shares[kind][-1])]
            if kind == "swaps":
                drawn = torch.multinomial(torch.from_numpy(1 + (_OFTENER - 1) * cases[-2]), size, True).numpy()
                sample[kind] = [torch.from_numpy(own[drawn]).float() for own in cases]
                continue
            first = int(where * max(len(cases[0]) - size + 1, 1))
            parts = [np.zeros((size, *own.shape[1:]), own.dtype) for own in cases]
            for part, own in zip(parts, cases, strict=True):
                part[: len(own)] = own[first : first + size]
            if kind == "joins":
                parts[1][len(cases[0]) :] = -1  # the padding has pieces of its own
                parts[1] = np.unique(parts[1], return_inverse=True)[1].reshape(size, 2)
            else:
                parts[2][-1] = 0  # no track goes on into the next sample
            sample[kind] = [torch.from_numpy(part) for part in parts]
        return sample


class LinkTask(Task):
    """The losses on batches of `CaseDataset`, from a copy of `network`."""

    name = "link"
    weight_decay = 0.1
    max_gradient_norm = 1.0

    def __init__(self, network: Linker) -> None:
        super().__init__()
        self.network = deepcopy(network)

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        """The loss of each question, and their sum."""
        losses = (
            self.join_losses(*batch["joins"]) | self.swap_losses(*batch["swaps"]) | self.box_losses(*batch["boxes"])
        )
        return {
            "loss": losses["joins"] + _SWAPS * losses["swaps"] + losses["fit"] + _SMOOTHING * losses["smoothing"]
        } | losses

    def join_losses(self, features: Tensor, pieces: Tensor, right: Tensor, weights: Tensor) -> dict[str, Tensor]:
        """The cross-entropy of joins `[B, P, ...]`. The network's earlier answers count too, as they weigh messages."""
        pieces = pieces + 2 * pieces.shape[1] * torch.arange(len(pieces), device=pieces.device)[:, None, None]
        odds = self.network.joins(_jittered(features, VIDEO_FEATURES), *pieces.flatten(0, 1).T.contiguous())
        losses = binary_cross_entropy_with_logits(odds, right.flatten().expand_as(odds), reduction="none")
        losses = (losses * weights.flatten()).mean(1)
        return {"joins": losses[-1] + 0.15 * losses[:-1].sum()}

    def swap_losses(self, differences: Tensor, sums: Tensor, features: Tensor, *rest: Tensor) -> dict[str, Tensor]:
        """The cross-entropy of swaps `[B, E, ...]`. The evidence must also tell them without the prior."""
        noisy = (own + _SWAP_NOISE * torch.randn_like(own) for own in (differences, sums, features))
        *encounters, swapped, weights = (own.flatten(0, 1) for own in (*noisy, *rest))
        evidence, odds = self.network.swaps(*encounters).mean(1)
        loss = binary_cross_entropy_with_logits(odds + math.log(_OFTENER), swapped, weights)
        return {"swaps": loss + 0.3 * binary_cross_entropy_with_logits(evidence, swapped, weights)}

    def box_losses(self, features: Tensor, *rest: Tensor) -> dict[str, Tensor]:
        """The IoU that smoothing loses on boxes `[B, R, ...]`, and the cross-entropy of the expected IoU."""
        moves, rates, sides, target, weights = (own.flatten(0, 1) for own in rest)
        shifts, fit = self.network.boxes(_jittered(features, 0), moves, rates)
        is_on_somebody, target, sides = target[:, 0].isfinite(), target.nan_to_num().T, sides.T.clamp(min=1e-9)
        plain, smoothed = (is_on_somebody * _iou(own, target, sides) for own in (0 * target, shifts.float()))
        return {
            "smoothing": ((plain - smoothed) * weights).mean(),
            "fit": binary_cross_entropy_with_logits(fit, smoothed.detach().clamp(0, 1), weights),
        }

    def save(self, folder: Path) -> Path:
        """Write the file that the setting `link_weights` takes."""
        path = folder / "link.safetensors"
        with atomic_path(path) as partial:
            partial.write_bytes(serialised(self.network))
        return path


def _jittered(features: Tensor, of_video: int) -> Tensor:
    """`[B * N, F]` of `features` `[B, N, F]`. Drawing a number for each would take longer than the networks do."""
    features = features.float() + _NOISE * torch.randn(features.shape[1:], device=features.device)
    features[..., :of_video] += _VIDEO_NOISE * torch.randn_like(features[:, :1, :of_video])
    return features.flatten(0, 1)


def _iou(first: Tensor, second: Tensor, sides: Tensor) -> Tensor:
    """`[R]` of boxes with `sides` `[2, R]`, after two different shifts `[4, R]` of their coordinates."""
    own, other = first[2:].clamp(-3, 3).exp(), second[2:].clamp(-3, 3).exp()
    reach = (own + other) / 2 - ((first[:2] - second[:2]) / sides).abs()
    width, height = torch.minimum(reach, torch.minimum(own, other)).clamp(min=0)
    return width * height / (own[0] * own[1] + other[0] * other[1] - width * height)
