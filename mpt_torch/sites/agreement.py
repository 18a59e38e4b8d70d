"""How well each two cameras agree on the ground, learned from what they see.

The offset between two footprints of one object is a smooth bias plus heavy-tailed noise. The bias stands for errors
of the homographies, for each camera seeing the near side, and for clocks that differ. Footprints of different objects
lie evenly around. Expectation maximisation fits this mixture for every pair of cameras, without labels.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mpt_torch.sites.footprints import Foot, outer

REACH = 5.0  # in object sizes, beyond the feet's own uncertainty: footprints further apart are never one object
_SPAN = 10.0  # in object sizes: the distance over which the bias may change by its own amount
_TAILS = 4.0  # the degrees of freedom of Student's t
# Before any data: the standard deviation of each term of the bias, in object sizes; of the last, in seconds.
_BIAS = (1.0, 1.0, 0.5, 0.5, 0.5, 0.5, 0.2, 0.2, 0.3, 0.3, 0.5)
# Likewise the factors of the noise: of either camera's covariance, the squared size and the squared velocity.
_NOISE = (1.0, 1.0, 0.4, 0.01)
_LEAST_NOISE = (0.05, 0.05, 0.003, 0.0001)
_DENSITY = 0.03  # other objects in a square of an object's size, for each object that both cameras see
_PRIOR_SECONDS = 2.0  # the data that these guesses are worth
_INDEPENDENT = 3.0  # seconds after which an object's offset says something new about the bias


class Pairs(NamedTuple):
    """P pairs of simultaneous footprints. Lengths are in the size of each pair's objects."""

    cameras: Tensor  # [P] the number of the pair of cameras
    offset: Tensor  # [P, 2]
    bias: Tensor  # [P, 2, 11] the terms that the bias is a weighted sum of
    noise: Tensor  # [P, 4, 3] the covariances that the noise is a weighted sum of
    area: Tensor  # [P] within which such a pair is considered


def within_reach(first: Tensor, second: Tensor) -> Tensor:
    """Whether footprints `[..., 10]` are near enough to be considered. The two shapes broadcast."""
    distance = (first[..., Foot.PLACE] - second[..., Foot.PLACE]).square().sum(-1)
    return distance < reach(first) + reach(second)


def reach(feet: Tensor) -> Tensor:
    """`[...]`: what each of `feet` `[..., 10]` adds to the squared distance within which a pair is considered."""
    return (REACH * feet[..., Foot.SIZE]).square() / 2 + 9 * feet[..., Foot.COVARIANCE][..., ::2].sum(-1)


def pair_number(lower: Tensor, higher: Tensor) -> Tensor:
    """Number the pairs of cameras so that a further camera changes no number."""
    return higher * (higher - 1) // 2 + lower


def pair_up(first: Tensor, second: Tensor, cameras: Tensor, origins: Tensor) -> Pairs:
    """Describe pairs of footprints `[P, 10]`, of which the `first` is from the camera with the lower number.

    Args:
        cameras: `[P]` from `pair_number`.
        origins: `[P, 3]` for each pair's cameras, a place that both see and a usual size of objects.
    """
    size = (first[:, Foot.SIZE] * second[:, Foot.SIZE]).sqrt()[:, None]
    middle = (first + second) / 2
    place = (middle[:, Foot.PLACE] - origins[:, :2]) / (_SPAN * origins[:, 2:])
    place = place / (1 + place.square().sum(1, keepdim=True) / 25).sqrt()  # far outliers must not steer the fit
    velocity = middle[:, Foot.VELOCITY] / size
    axes = torch.eye(2, dtype=size.dtype, device=size.device).expand(len(size), 2, 2)
    x, y = place[:, None, :1], place[:, None, 1:]
    projective = torch.cat([axes, axes * x, axes * y, place[:, :, None] * place[:, None]], 2)
    others = torch.stack([first[:, Foot.DEPTH] / size, second[:, Foot.DEPTH] / size, velocity], 2)
    squared = size.square()
    round_ = size.new_tensor([1, 0, 1]).expand(len(size), 3)
    noise = [first[:, Foot.COVARIANCE] / squared, second[:, Foot.COVARIANCE] / squared, round_, outer(velocity)]
    return Pairs(
        cameras,
        (first[:, Foot.PLACE] - second[:, Foot.PLACE]) / size,
        torch.cat([projective * (origins[:, 2:] / size)[:, None], others], 2),
        torch.stack(noise, 1),
        math.pi * (reach(first) + reach(second)) / squared[:, 0],
    )


class Fit(NamedTuple):
    """How P pairs fit the model."""

    log_odds: Tensor  # [P] that the two footprints are one object
    precision: Tensor  # [P, 3] xx, xy, yy
    pull: Tensor  # [P, 2] the precision times the residual
    distance: Tensor  # [P] Mahalanobis, squared


class Agreement:
    """The model of K pairs of cameras, and the sums of the data that it was fitted to."""

    def __init__(self, count: int = 0, device: torch.device | str = "cpu") -> None:
        terms = len(_BIAS)
        self._ridge = torch.diag(torch.tensor(_BIAS, device=device) ** -2)
        self._usual, self._least = (torch.tensor(factors, device=device) for factors in (_NOISE, _LEAST_NOISE))
        # The normal equations of the bias; the noise's weighted factors and their weights; matches and others.
        self._parts = (terms * terms, terms, len(_NOISE), len(_NOISE), 1, 1)
        self._sums = torch.zeros(count, sum(self._parts), device=device)
        self._solve()

    def forget(self, pairs: Tensor) -> None:
        """Start afresh for the `pairs` `[N]` of cameras, which may be new ones."""
        if len(pairs):
            missing = max(int(pairs.max()) + 1 - len(self._sums), 0)
            self._sums = torch.nn.functional.pad(self._sums, (0, 0, 0, missing)).index_fill(0, pairs, 0)
            self._solve()

    def judge(self, pairs: Pairs) -> Fit:
        """Weigh each pair as one object against two."""
        x, y = (pairs.offset - (pairs.bias * self.bias[pairs.cameras, None]).sum(2)).unbind(1)
        xx, xy, yy = (pairs.noise * self.noise[pairs.cameras, :, None]).sum(1).unbind(1)
        determinant = torch.maximum(xx * yy - xy * xy, 1e-5 * xx * yy)
        precision = torch.stack([yy, -xy, xx], 1) / determinant[:, None]
        pull = precision[:, :2] * x[:, None] + precision[:, 1:] * y[:, None]
        distance = (pull[:, 0] * x + pull[:, 1] * y).clamp(min=0)
        log_density = -determinant.log() / 2 - (_TAILS / 2 + 1) * (distance / _TAILS).log1p()
        return Fit(log_density + self.prior[pairs.cameras], precision, pull, distance)

    def learn(self, pairs: Pairs, fit: Fit, same: Tensor, seconds: Tensor, memory: float = 0.0) -> None:
        """Fit the model anew.

        Args:
            same: `[P]` the chance that each pair is one object.
            seconds: `[P]` the time that each pair stands for.
            memory: the seconds of earlier pairs that still count, for each two cameras.
        """
        weight = same * seconds
        trust = (_TAILS + 2) / (_TAILS + fit.distance)
        scaled = fit.precision * (weight * trust / _INDEPENDENT)[:, None]
        weighted = scaled[:, :2, None] * pairs.bias[:, :1] + scaled[:, 1:, None] * pairs.bias[:, 1:]
        normal = weighted[:, 0, :, None] * pairs.bias[:, 0, None] + weighted[:, 1, :, None] * pairs.bias[:, 1, None]
        right = (weighted * pairs.offset[:, :, None]).sum(1)
        # A factor grows by the ratio of the residuals that it explains to those that it expects.
        factors = self.noise[pairs.cameras]
        both_ways = same.new_tensor([1, 2, 1])
        expected = (pairs.noise * (fit.precision * both_ways)[:, None]).sum(2) * factors * weight[:, None]
        explained = (pairs.noise * (outer(fit.pull) * both_ways)[:, None]).sum(2) * factors.square()
        others = (1 - same) * seconds / pairs.area
        parts = [normal.flatten(1), right, explained * (weight * trust)[:, None], expected]
        terms = torch.cat([*parts, weight[:, None], others[:, None]], 1).nan_to_num(0, 0, 0)
        sums = torch.zeros_like(self._sums).index_add_(0, pairs.cameras, terms)
        if memory:  # the first pairs were judged by a poor model, so they fade sooner
            new, old = (part[:, -2:].sum(1, keepdim=True) for part in (sums, self._sums))
            sums += self._sums * (-new * (0.5 / (old + _PRIOR_SECONDS) + 1 / memory)).exp()
        self._sums = sums
        self._solve()

    def _solve(self) -> None:
        normal, right, explained, expected, matches, others = self._sums.split(self._parts, 1)
        normal = normal.unflatten(1, self._ridge.shape).double() + self._ridge
        self.bias = torch.linalg.solve_ex(normal, right.double())[0].float()
        self.noise = torch.maximum(
            (explained + _PRIOR_SECONDS * self._usual) / (expected + _PRIOR_SECONDS), self._least
        )
        odds = (matches + _PRIOR_SECONDS) / (others + _DENSITY * (_PRIOR_SECONDS + matches / 10))
        self.prior = (odds[:, 0] / (2 * math.pi)).log()


def chances(log_odds: Tensor, rivals: Tensor, other_rivals: Tensor) -> Tensor:
    """`[P]` the chance of each pair, given that a footprint has at most one partner in each other camera.

    Pairs with the same number in `rivals` `[P]`, or in `other_rivals`, exclude each other.
    """
    odds = log_odds.exp()
    totals = [torch.bincount(group, odds)[group] for group in (rivals, other_rivals)]
    return odds / (1 + totals[0] + totals[1] - odds)
