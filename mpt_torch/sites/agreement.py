"""How well each two cameras agree on the ground, learned from what they see.

The offset between two footprints of one object is a smooth bias plus heavy-tailed noise. The bias stands for errors
of the homographies, for each camera seeing the near side, and for clocks that differ. Footprints of different objects
lie evenly around. Expectation maximisation fits this mixture for every pair of cameras, without labels.

Tensors have the pairs last, which is several times as fast.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mpt_torch.sites.footprints import Foot

CLEAR = 4.0  # the most log odds that the places at one tick can give, for or against
SWITCH = 6.0  # the most that earlier ticks can, since a track may switch to another object at any time
GOLDEN = 0.61803398875  # its multiples spread a sample evenly
SAMPLE = 2400  # the pairs of footprints that are kept for each two cameras
_REACH = 5.0  # in object sizes, beyond the feet's own uncertainty: footprints further apart are never one object
_SPAN = 10.0  # in object sizes: the distance over which the bias may change by its own amount
_MOST_APART = 3.0  # the most that velocities speak for two objects, as odds; a hidden one's is often wrong
_TAILS = 3.0  # the degrees of freedom of Student's t
_COMPANY = 0.25  # the share of an object's neighbours that move as it does

# What is assumed before any data. First the standard deviation of each term of the bias: a homography's eight and the
# two near sides, in object sizes, and the clocks' difference in seconds.
_BIAS = (1.0, 1.0, 0.5, 0.5, 0.5, 0.5, 0.2, 0.2, 0.3, 0.3, 0.5)
# The factors of the noise: of either camera's covariance, of the squared size and of the squared velocity. The last
# is that of the noise of the velocities.
_NOISE = (1.0, 1.0, 0.4, 0.01, 1.0)
_LEAST_NOISE = (0.05, 0.05, 0.003, 0.0001, 0.05)
_DENSITY = 0.03  # other objects in a square of an object's size, for each object that both cameras see
_PRIOR_SECONDS = 2.0  # the data that these guesses are worth
_INDEPENDENT = 1.5  # seconds after which an object's offset says something new about the bias
_PARTS = (len(_BIAS), len(_NOISE), 1)  # of a model: bias, noise, and the log odds of a pair before its offset is known
_ROUNDS, _WARM_ROUNDS = 14, 3


def reach(feet: Tensor) -> Tensor:
    """`[N]`: what each of `feet` `[N, 10]` adds to the squared distance within which two may be one object."""
    return (_REACH * feet[:, Foot.SIZE]).square() / 2 + 9 * feet[:, Foot.COVARIANCE][:, ::2].sum(1)


class _Pairs(NamedTuple):
    """Pairs of simultaneous footprints, in a shape `...`. Lengths are in the size of each pair's objects."""

    offset: Tensor  # [2, ...]
    bias: Tensor  # [2, 11, ...] the terms that the bias is a weighted sum of
    noise: Tensor  # [3, 4, ...] xx, xy and yy of the covariances that the noise is a weighted sum of
    slip: Tensor  # [...] the squared difference of the velocities, against its noise; 0 if one is unknown
    pace: Tensor  # [...] likewise the squared velocities


def _describe(first: Tensor, second: Tensor, size: Tensor) -> _Pairs:
    """Footprints are `[10, ...]`, with places counted from one that both cameras see, where `size` is usual."""
    scale = (first[Foot.SIZE] * second[Foot.SIZE]).rsqrt()
    middle, apart = (first + second) / 2, (first - second) * scale
    place = middle[Foot.PLACE] / (_SPAN * size)
    x, y = place = place * (1 + place.square().sum(0) / 25).rsqrt()  # far outliers must not steer the fit
    velocity, one, zero = middle[Foot.VELOCITY] * scale, size * scale, torch.zeros_like(scale)
    (ax, ay), (bx, by), (vx, vy) = first[Foot.DEPTH] * scale, second[Foot.DEPTH] * scale, velocity
    u, v = place * one
    bias = [
        one,
        zero,
        u,
        zero,
        v,
        zero,
        x * u,
        x * v,
        ax,
        bx,
        vx,
        zero,
        one,
        zero,
        u,
        zero,
        v,
        y * u,
        y * v,
        ay,
        by,
        vy,
    ]
    own, other = first[Foot.COVARIANCE] * scale.square(), second[Foot.COVARIANCE] * scale.square()
    noise = [own, other, torch.stack([zero + 1, zero, zero + 1]), torch.stack([vx * vx, vx * vy, vy * vy])]
    speed, slip = velocity.square().sum(0), apart[Foot.VELOCITY].square().sum(0)
    jitter = (own + other)[::2].sum(0) + 0.05 * speed + 0.02
    weight = ((first[Foot.VELOCITY][0] != 0) | (first[Foot.VELOCITY][1] != 0)) / jitter
    weight = weight * ((second[Foot.VELOCITY][0] != 0) | (second[Foot.VELOCITY][1] != 0))
    terms = torch.stack(bias).unflatten(0, (2, -1))
    return _Pairs(apart[Foot.PLACE], terms, torch.stack(noise, 1), slip * weight, (speed + slip / 4) * weight)


def _log_density(distance: Tensor) -> Tensor:
    return -(_TAILS / 2 + 1) * (distance / _TAILS).log1p()


class _Fit(NamedTuple):
    log_odds: Tensor  # [...] that the two footprints are one object
    precision: Tensor  # [3, ...] xx, xy, yy
    pull: Tensor  # [2, ...] the precision times the residual
    distance: Tensor  # [...] Mahalanobis, squared


def _judge(pairs: _Pairs, model: Tensor) -> _Fit:
    bias, noise, prior = model.split(_PARTS)
    residual = pairs.offset - (pairs.bias * bias).sum(1)
    xx, xy, yy = (pairs.noise * noise[:-1]).sum(1)
    determinant = torch.maximum(xx * yy - xy * xy, 1e-5 * xx * yy)
    precision = torch.stack([yy, -xy, xx]) / determinant
    pull = precision[:2] * residual[0] + precision[1:] * residual[1]
    distance = (pull * residual).sum(0).clamp(min=0)
    wider = 1 + pairs.pace / noise[-1]  # the variance of two objects' velocities, against that of one's
    slip = pairs.slip / noise[-1]
    apart = (_log_density(slip / wider) - _log_density(slip)).exp() / wider
    apart = apart.clamp(max=_MOST_APART)
    log_odds = prior[0] + _log_density(distance) - (determinant.sqrt() * (_COMPANY + (1 - _COMPANY) * apart)).log()
    return _Fit(log_odds.nan_to_num(-math.inf), precision, pull, distance)


def _refit(pairs: _Pairs, fit: _Fit, model: Tensor, matches: Tensor, others: Tensor) -> Tensor:
    """Make the model `[17, K, 1]` that suits pairs `[K, M]`, which stand for `matches` seconds of one object each.

    `others` `[K]` is the seconds for which two objects were near, for each unit of area.
    """
    noise, trusted = model.split(_PARTS)[1], matches * (_TAILS + 2) / (_TAILS + fit.distance)
    scaled = fit.precision[:, None] * (trusted / _INDEPENDENT)
    weighted = (scaled[:2] * pairs.bias[0] + scaled[1:] * pairs.bias[1]).transpose(1, 2)
    normal = (weighted @ pairs.bias.permute(0, 2, 3, 1)).sum(0).double() + torch.diag(model.new_tensor(_BIAS) ** -2)
    bias = torch.linalg.solve_ex(normal, (weighted @ pairs.offset[..., None]).sum(0).double())[0].float()

    # Each factor of the noise grows by the ratio of the residuals that it explains to those that it expects.
    (x, y), both_ways = fit.pull, model.new_tensor([1, 2, 1])[:, None, None]
    found = (pairs.noise * (torch.stack([x * x, 2 * x * y, y * y]) * trusted)[:, None]).sum((0, 3))[..., None]
    expected = (pairs.noise * (fit.precision * both_ways * matches)[:, None]).sum((0, 3))[..., None]
    moving = matches * (pairs.pace > 0)
    slipped = (moving * pairs.slip * (_TAILS + 2) / (_TAILS + pairs.slip / noise[-1])).sum(1, keepdim=True)
    found = torch.cat([found * noise[:-1].square(), slipped[None]])
    expected = torch.cat([expected * noise[:-1], 2 * moving.sum(1, keepdim=True)[None]])
    usual, least = (model.new_tensor(factors)[:, None, None] for factors in (_NOISE, _LEAST_NOISE))
    noise = torch.maximum((found + _PRIOR_SECONDS * usual) / (expected + _PRIOR_SECONDS), least)

    total = matches.sum(1)
    odds = (total + _PRIOR_SECONDS) / (others + _DENSITY * (_PRIOR_SECONDS + total / 10))
    return torch.cat([bias.transpose(0, 1), noise, (odds / (2 * math.pi)).log()[None, :, None]])


class Agreement:
    """A model for each two cameras that have seen things near each other, and the sample that it is fitted to.

    Its methods take P pairs, as rows `first` and `second` `[P]` of `feet` `[N, 10]`, and the `links` `[P]` of their
    cameras. The first is from the camera with the lower number.
    """

    def __init__(self, device: torch.device | str = "cpu") -> None:
        self._blank = torch.tensor([*[0] * len(_BIAS), *_NOISE, -math.log(2 * math.pi * _DENSITY)], device=device)
        self._links = torch.zeros(0, 0, dtype=torch.int64, device=device)  # by the two cameras; -1 for none
        self._origins = torch.zeros(0, 3, dtype=torch.float64, device=device)  # a place that both see, and a size
        self._models = self._blank[:, None][:, :0]
        self._sample = torch.zeros(0, SAMPLE, 2 * Foot.COLUMNS + 2, device=device)  # both feet, seconds and area
        self._rivals = self._links.new_zeros(0, SAMPLE, 2)  # a number for each footprint
        self.stored = self._links.new_zeros(0)  # [K] the pairs that have gone into each sample
        self._fitted, self._feet = self.stored.clone(), 0

    def links(self, feet: Tensor, cameras: Tensor, first: Tensor, second: Tensor) -> Tensor:
        """`[P]` a number for the two of `cameras` `[N]` that each pair is from."""
        if (missing := int(cameras.max()) + 1 - len(self._links)) > 0:
            self._links = pad(self._links, (0, missing, 0, missing), value=-1)
        keys = cameras[first] * len(self._links) + cameras[second]
        for key in keys[self._links.view(-1)[keys] < 0].unique().tolist():
            self._links.view(-1)[key] = len(self._origins)
            origin = feet[first[keys == key]][:, [*range(2), Foot.SIZE]].median(0, keepdim=True).values
            self._origins = torch.cat([self._origins, origin])
            self._models = torch.cat([self._models, self._blank[:, None]], 1)
            self._sample, self._rivals = (pad(part, (0, 0, 0, 0, 0, 1)) for part in (self._sample, self._rivals))
            self.stored, self._fitted = pad(self.stored, (0, 1)), pad(self._fitted, (0, 1))
        return self._links.view(-1)[keys]

    def forget(self, camera: int) -> None:
        """Drop all that was learned about a camera."""
        self._links[camera : camera + 1] = self._links[:, camera : camera + 1] = -1
        kept = self._links[self._links >= 0]
        self._links[self._links >= 0] = torch.arange(len(kept), device=kept.device)
        self._origins, self._models = self._origins[kept], self._models[:, kept]
        self._sample, self._rivals = self._sample[kept], self._rivals[kept]
        self.stored, self._fitted = self.stored[kept], self._fitted[kept]

    def _sides(self, feet: Tensor, first: Tensor, second: Tensor, links: Tensor) -> Tensor:
        """`[2, P, 10]` float32, which map coordinates fit only once they count from nearby."""
        sides = feet.index_select(0, torch.cat([first, second])).unflatten(0, (2, -1))
        sides[..., Foot.PLACE] -= self._origins[:, :2].index_select(0, links)
        return sides.float()

    def log_odds(self, feet: Tensor, first: Tensor, second: Tensor, links: Tensor) -> Tensor:
        """`[P]`: weigh each pair as one object against two, within `CLEAR`."""
        own, other = self._sides(feet, first, second, links).transpose(1, 2).contiguous()
        pairs = _describe(own, other, self._origins[:, 2].float().index_select(0, links))
        return _judge(pairs, self._models.index_select(1, links)).log_odds.clamp(-CLEAR, CLEAR)

    def store(self, feet: Tensor, first: Tensor, second: Tensor, links: Tensor, seconds: Tensor) -> None:
        """Add pairs to the samples, in place of the oldest. Each stands for its `seconds` `[P]`."""
        links, order = links.sort(stable=True)
        counts = torch.bincount(links, minlength=len(self.stored))
        rank = torch.arange(len(links), device=links.device) - (counts.cumsum(0) - counts)[links]
        order, links, rank = (part[rank < SAMPLE] for part in (order, links, rank))
        first, second, place = first[order], second[order], (self.stored[links] + rank) % SAMPLE
        area = math.pi * (reach(feet[first]) + reach(feet[second])) / (feet[first, Foot.SIZE] * feet[second, Foot.SIZE])
        weights = torch.stack([seconds[order], seconds[order] / area], 1).float()
        self._sample[links, place] = torch.cat([*self._sides(feet, first, second, links), weights], 1)
        self._rivals[links, place] = torch.stack([first, second], 1) + self._feet
        self.stored, self._feet = self.stored + counts.clamp(max=SAMPLE), self._feet + len(feet)

    def learn(self) -> None:
        """Fit anew the models whose samples have changed enough to be worth it."""
        change = (self.stored - self._fitted) / self._fitted.clamp(1, SAMPLE)
        if not (change >= 0.5).any():
            return
        # A model of few pairs may have gone astray, so it starts again.
        for is_young, rounds in ((True, _ROUNDS), (False, _WARM_ROUNDS)):
            links = ((change >= 0.2) & ((self._fitted < SAMPLE / 4) == is_young)).nonzero()[:, 0]
            if len(links):
                start = self._blank[:, None].expand(-1, len(links)) if is_young else self._models[:, links]
                self._models[:, links] = self._fit(links, start[..., None], rounds)[..., 0]
        self._fitted = torch.where(change >= 0.2, self.stored, self._fitted)

    def _fit(self, links: Tensor, model: Tensor, rounds: int) -> Tensor:
        filled = min(int(self.stored[links].max()), SAMPLE)
        sample = self._sample[links, :filled].permute(2, 0, 1).contiguous()
        seconds, by_area = sample[-2:]
        first, second = sample[:-2].masked_fill(seconds == 0, 1).chunk(2)
        pairs = _describe(first, second, self._origins[links, 2:].float())
        keys = self._rivals[links, :filled] * len(self.stored) + links[:, None, None]
        rivals = [side.unique(return_inverse=True)[1] for side in keys.unbind(2)]
        for _ in range(rounds):
            fit = _judge(pairs, model)
            odds = fit.log_odds.exp() * (seconds > 0)
            # A footprint has at most one partner in each other camera.
            totals = [torch.bincount(side.flatten(), odds.flatten())[side] for side in rivals]
            same = odds / (1 + totals[0] + totals[1] - odds)
            better = _refit(pairs, fit, model, same * seconds, ((1 - same) * by_area).sum(1))
            model = torch.where(better.sum(0).isfinite(), better, model)
        return model
