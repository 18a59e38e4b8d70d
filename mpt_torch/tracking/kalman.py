"""The Kalman filter. Noise is diagonal, so each coordinate keeps its own small covariance and all is elementwise."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from mpt_torch.ops.boxes import iou
from mpt_torch.ops.roots import sqrt
from mpt_torch.ops.warps import usable_or_identity, warp_points
from mpt_torch.tracking.coordinates import from_boxes, noise_variance, shape_coordinates, to_boxes
from mpt_torch.tracking.detections import Observed
from mpt_torch.tracking.settings import Settings, Values
from mpt_torch.tracking.state import Motion, State, taken

_MIN_DOUBT = 1e-6  # a score of 1 would leave no noise at all, and 0 / 0 in the gain
_MIN_VARIANCE = 1e-10  # an empty slot has next to none, and a gradient divides by its square


def _triangle(orders: int) -> list[tuple[int, int]]:
    return [(i, j) for i in range(orders) for j in range(i, orders)]


def initiate(settings: Settings, values: Values, boxes: Tensor) -> Motion:
    """Tracks at rest at `boxes` `[B, 4, N]`."""
    position = from_boxes(settings, boxes)
    if settings.filter == "none":
        return Motion((position,), ())
    orders = 3 if settings.acceleration else 2
    return Motion(
        mean=(position, *(torch.zeros_like(position) for _ in range(1, orders))),
        covariance=tuple(
            noise_variance(settings, values, position, "first", i) if i == j else torch.zeros_like(position)
            for i, j in _triangle(orders)
        ),
        divergence=torch.zeros_like(position[:, :1]) if settings.divergence_noise else None,
        fading=torch.zeros_like(position[:, :1]) if settings.fading else None,
        spread=torch.zeros_like(position[:, :1]) if settings.fading else None,
    )


def choose(mask: Tensor, chosen: Motion, other: Motion) -> Motion:
    """`chosen` in the slots of `mask` `[B, N]`, `other` elsewhere."""
    return pytree.tree_map(lambda a, b: torch.where(mask[:, None], a, b), chosen, other)


def _extrapolate(series: list[Tensor], dt: Tensor) -> list[Tensor]:
    """F x, for a position and its derivatives."""
    if len(series) == 2:
        return [series[0] + dt * series[1], series[1]]
    return [series[0] + dt * (series[1] + 0.5 * dt * series[2]), series[1] + dt * series[2], series[2]]


def _preserved(settings: Settings, motion: Motion, lost: Tensor, dt: Tensor) -> list[Tensor]:
    """The mean, without the rates of change that must not act in this prediction."""
    position, *rates = motion.mean
    axis = torch.arange(4, device=position.device)[:, None]
    if settings.preserve != "none":
        held = axis >= (3 if settings.preserve == "height" and settings.filter != "sort" else 2)
        if settings.preserve_when == "lost":
            held = held & lost[:, None]
        rates = [torch.where(held, 0, rate) for rate in rates]
    if settings.filter == "sort":  # an area must not turn negative
        rates[0] = torch.where((axis == 2) & (position + dt * rates[0] <= 0), 0, rates[0])
    return [position, *rates]


def advance(
    settings: Settings, values: Values, motion: Motion, lost: Tensor, dt: Tensor, warp: Tensor | None
) -> Motion:
    """`predict`, then `follow_camera` if there is a `warp`."""
    motion = predict(settings, values, motion, lost, dt)
    return motion if warp is None else follow_camera(settings, motion, warp.to(dt.dtype))


def predict(settings: Settings, values: Values, motion: Motion, lost: Tensor, dt: Tensor) -> Motion:
    """Advance by `dt` `[B, 1]`; `lost` `[B, N]` marks the tracks that the last step did not see."""
    if settings.filter == "none":
        return motion
    orders, dt = len(motion.mean), dt[:, :, None]
    triangle = _triangle(orders)
    full = [[motion.covariance[triangle.index((min(i, j), max(i, j)))] for j in range(orders)] for i in range(orders)]
    half = [_extrapolate(row, dt) for row in full]
    propagated = [_extrapolate([row[j] for row in half], dt) for j in range(orders)]
    noise_scale = dt if motion.divergence is None else dt * (1 + motion.divergence)
    covariance = []
    for i, j in triangle:
        entry = propagated[i][j] if motion.fading is None else propagated[i][j] * (1 + motion.fading)
        if i == j:
            entry = entry + noise_scale * noise_variance(settings, values, motion.mean[0], "process", i)
        covariance.append(entry)
    mean = tuple(_extrapolate(_preserved(settings, motion, lost, dt), dt))
    trace = propagated[0][0].sum(1, keepdim=True) if settings.fading else None
    return replace(motion, mean=mean, covariance=tuple(covariance), spread=trace)


def follow_camera(settings: Settings, motion: Motion, warp: Tensor) -> Motion:
    """Carry the state into the next frame by homographies `[B, 3, 3]`, linearised at each track.

    Sizes scale but do not turn. The covariance between x and y that a rotation would bring is dropped.
    """
    point, by_x, by_y = warp_points(usable_or_identity(warp), motion.mean[0][:, :2])
    stretch = [sqrt(column[:, 0] * column[:, 0] + column[:, 1] * column[:, 1]) for column in (by_x, by_y)]
    scale = torch.stack(shape_coordinates(settings, *stretch), 1)

    def mapped(entry: Tensor, power: int) -> Tensor:
        return torch.cat([by_x**power * entry[:, :1] + by_y**power * entry[:, 1:2], scale**power * entry[:, 2:]], 1)

    position = torch.cat([point, scale * motion.mean[0][:, 2:]], 1)
    mean = (position, *(mapped(rate, 1) for rate in motion.mean[1:]))
    return replace(motion, mean=mean, covariance=tuple(mapped(entry, 2) for entry in motion.covariance))


def correct(settings: Settings, values: Values, state: State, seen: Observed, index: Tensor, lost: Tensor) -> State:
    """Correct the tracks that have a detection, `index` `[B, N]`."""
    motion = update(settings, values, state.motion, taken(seen.boxes, index), taken(seen.scores, index))
    return replace(state, motion=choose(index >= 0, motion, state.motion))


def update(settings: Settings, values: Values, motion: Motion, boxes: Tensor, scores: Tensor) -> Motion:
    """Correct every slot by its detection: `boxes` `[B, 4, N]`, `scores` `[B, N]`."""
    if settings.filter == "none":
        return Motion((from_boxes(settings, boxes),), ())
    orders, position = len(motion.mean), motion.mean[0]
    noise = noise_variance(settings, values, position, "measurement")
    if settings.nsa != "none":
        doubt = (1 - scores[:, None]).clamp(min=_MIN_DOUBT)
        noise = noise * (doubt if settings.nsa == "variance" else doubt * doubt)
    first_row = motion.covariance[:orders]
    gains = [entry / (first_row[0] + noise) for entry in first_row]
    innovation = from_boxes(settings, boxes) - position
    return Motion(
        mean=tuple(mean + gain * innovation for mean, gain in zip(motion.mean, gains, strict=True)),
        # The first row as a product: the textbook difference cancels to nothing under a confident detection.
        covariance=tuple(
            gains[j] * noise if i == 0 else entry - gains[i] * first_row[j]
            for (i, j), entry in zip(_triangle(orders), motion.covariance, strict=True)
        ),
        divergence=1 - iou(to_boxes(settings, position), boxes)[:, None] if settings.divergence_noise else None,
        fading=_fading(values, motion, innovation, noise),
        spread=motion.spread,
    )


def _fading(values: Values, motion: Motion, innovation: Tensor, noise: Tensor) -> Tensor | None:
    """`[B, 1, N]`: by how much the innovation exceeds what the propagated covariance explains, by trace."""
    if motion.fading is None or motion.spread is None:
        return None
    factor = 1 + motion.fading
    process = motion.covariance[0].sum(1, keepdim=True) - factor * motion.spread
    observed = (4 * factor / (1 + factor) * innovation * innovation - noise).sum(1, keepdim=True) - process
    return (
        torch.minimum(observed / motion.spread.clamp(min=_MIN_VARIANCE), values["max_fading"][:, :, None]).clamp(min=1)
        - 1
    )


def mahalanobis(settings: Settings, values: Values, motion: Motion, boxes: Tensor) -> Tensor:
    """Squared Mahalanobis distance `[B, N, M]` of detections `[B, 4, M]` from the predictions."""
    variance = motion.covariance[0] + noise_variance(settings, values, motion.mean[0], "measurement")
    variance, measured = variance.clamp(min=_MIN_VARIANCE), from_boxes(settings, boxes)
    x, y, third, fourth = (
        (measured[:, axis, None, :] - motion.mean[0][:, axis, :, None]) ** 2 / variance[:, axis, :, None]
        for axis in range(4)
    )
    return x + y + third + fourth
