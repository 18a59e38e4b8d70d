"""A Kalman filter on a box's centre and size, whose noise is estimated from the stream and from each track.

The covariances are those of the anchor and the size, in which the two are about uncorrelated.
"""

from dataclasses import replace

import torch
from torch import Tensor

from mpt_torch.tracking import kalman
from mpt_torch.tracking.adaptation import statistics
from mpt_torch.tracking.adaptation.leaps import unexplained_shift
from mpt_torch.tracking.adaptation.scores import with_scores
from mpt_torch.tracking.adaptation.statistics import USUAL_JITTER
from mpt_torch.tracking.coordinates import from_boxes
from mpt_torch.tracking.detections import MIN_SIZE, Observed
from mpt_torch.tracking.settings import Settings, Values
from mpt_torch.tracking.state import Motion, State, taken

# Times are in 1/30 s.
_INITIAL_SPEED_FACTOR = 4.0  # the deviation of a new track's speed, over the stream's mean speed
_SIZE_MEASUREMENT_NOISE = 0.81  # a factor on that noise for width and height
_DRIFT_NOISE = 310.0  # a track whose residuals keep to one side is turning or speeding up
_DRIFT_MEMORY, _STEADY_MEMORY, _GROWTH_MEMORY = 8.9, 9.0, 42.0
_LOW_CONFIDENCE_NOISE = 11.0  # the measurement's variance grows by this factor as its confidence falls to 0
_REVERT_VELOCITY, _REVERT_SIZE = 0.77, 0.61
MIN_VARIANCE = 1e-12


def _per_coordinate(like: Tensor, position: Tensor | float, size: Tensor | float) -> Tensor:
    """Make `[..., 4, 1]` of one value for the two coordinates of the position, and one for those of the size."""
    return torch.where(torch.arange(4, device=like.device)[:, None] < 2, position, size).to(like.dtype)


def box_sizes(position: Tensor) -> Tensor:
    """Give `[B, 4, N]` width, height, width, height: the unit of each coordinate of `position` `[B, 4, N]`."""
    return position[:, 2:].clamp(min=MIN_SIZE).repeat(1, 2, 1)


def _shifted(coordinates: Tensor, offset: Tensor) -> Tensor:
    """Move the point in `coordinates` `[B, 4, N]` by `offset` `[B, 2, 1]` box sizes."""
    point, size = coordinates.split(2, 1)
    return torch.cat([point + offset * size, size], 1)


def initiate(settings: Settings, values: Values, boxes: Tensor) -> Motion:
    """Start tracks at rest at `boxes` `[B, 4, N]`, which may turn out to move as fast as the stream's others."""
    position = from_boxes(settings, boxes)
    sizes, zeros = box_sizes(position), torch.zeros_like(position)
    speed = _INITIAL_SPEED_FACTOR * values["speed"].repeat(1, 2, 1) * _per_coordinate(boxes, 1.0, 0.0)
    covariance = ((2 * values["jitter"] * sizes).square(), zeros, (speed * sizes).square())
    return Motion((position, zeros.clone()), covariance, drift=zeros.clone(), steady=zeros.clone())


def advance(
    settings: Settings, values: Values, motion: Motion, lost: Tensor, dt: Tensor, warp: Tensor | None
) -> Motion:
    """Predict `dt` `[B, 1]` ahead, and follow the camera's `warp` `[B, 3, 3]`."""
    assert motion.drift is not None
    (position, velocity), (position_variance, cross_covariance, velocity_variance) = motion.mean, motion.covariance
    dt, interval, scale = dt[:, :, None], values["interval"][:, :, None], values["jitter"] / USUAL_JITTER
    vertical = torch.arange(4, device=dt.device)[:, None] % 2 == 1
    by_axis = torch.where(vertical, values["vertical_noise"][:, :, None], 1)
    by_kind = _per_coordinate(dt, 1.0, values["size_noise"][:, :, None])
    position_deviation = values["position_noise"][:, :, None] * by_kind * by_axis * scale
    velocity_deviation = values["velocity_noise"][:, :, None] * by_axis
    # The jitter is that of one usual step, so the noise counts such steps.
    areas, steps = box_sizes(position).square(), dt / interval
    position_variance = position_variance + dt * (2 * cross_covariance + dt * velocity_variance)
    position_variance = position_variance + steps * position_deviation.square() * areas
    agility = scale.square() + (_DRIFT_NOISE * motion.drift).square()
    velocity_noise = steps / interval * velocity_deviation.square() * agility * areas
    velocity = _shifted(velocity, values["anchor"]) * _per_coordinate(dt, 1.0, _GROWTH_MEMORY / (_GROWTH_MEMORY + dt))
    velocity = _shifted(velocity, -values["anchor"])
    covariance = (position_variance, cross_covariance + dt * velocity_variance, velocity_variance + velocity_noise)
    motion = replace(motion, mean=(position + dt * velocity, velocity), covariance=covariance)
    return motion if warp is None else kalman.follow_camera(settings, motion, warp.to(dt.dtype))


def correct(settings: Settings, values: Values, state: State, seen: Observed, index: Tensor, lost: Tensor) -> State:
    """Correct each slot by its detection, `index` `[B, N]`, and learn from how far the prediction missed.

    `lost` `[B, N]` marks the tracks that the last step did not see.
    """
    motion, course = state.motion, state.course
    assert course is not None and motion.drift is not None and seen.confidence is not None
    (position, velocity), (position_variance, cross_covariance, velocity_variance) = motion.mean, motion.covariance
    matched, sizes, age = index >= 0, box_sizes(position), state.age[:, None]
    confidence, anchor, jitter = taken(seen.confidence, index), values["anchor"], values["jitter"]

    noise = (
        values["measurement_noise"][:, :, None]
        * _per_coordinate(jitter, 1.0, _SIZE_MEASUREMENT_NOISE)
        * jitter
        / USUAL_JITTER
    )
    noise = ((noise * sizes).square() * (1 + _LOW_CONFIDENCE_NOISE * (1 - confidence[:, None]).relu())).clamp(
        min=MIN_VARIANCE
    )
    at_centre = from_boxes(settings, taken(seen.boxes, index)) - position
    # A shift that nothing explains is a sudden change of speed, made since the last detection.
    surprise = matched[:, None] * unexplained_shift(at_centre, sizes, position_variance + noise)
    position_variance, cross_covariance = position_variance + surprise, cross_covariance + surprise / age
    velocity_variance = velocity_variance + surprise / (age * age)
    innovation, inverse = _shifted(at_centre, anchor), matched[:, None] / (position_variance + noise)
    gain, velocity_gain = position_variance * inverse, cross_covariance * inverse  # both are 0 without a detection
    correction = _shifted(gain * innovation, -anchor)
    travel = statistics.with_travel(course.travel, (correction + age * velocity)[:, :2], age)
    travel = torch.where(matched[:, None], travel, course.travel)
    position = position + correction
    velocity = velocity + _shifted(velocity_gain * innovation, -anchor)
    kept = torch.where(matched[:, None], noise * inverse, 1)
    covariance = (
        kept * position_variance,
        kept * cross_covariance,
        velocity_variance - velocity_gain * cross_covariance,
    )

    # Only an unbroken track with a velocity tells how well the stream can be predicted.
    unbroken, elapsed = matched & ~lost & (state.hits >= 2), values["elapsed"][:, :, None]
    residual = (innovation / sizes).clamp(-1, 1)
    drift = motion.drift + unbroken[:, None] * (elapsed / (elapsed + _DRIFT_MEMORY)) * (residual - motion.drift)
    speed, moving = (velocity[:, :2] / sizes[:, :2]).clamp(-4, 4), unbroken & statistics.has_moved(travel, position)
    sums, steady = state.statistics, unbroken & (state.ids > 0)
    assert sums is not None
    learned = statistics.with_motion(sums.motion, steady, values["elapsed"], residual, speed, at_centre / sizes)
    sums = replace(
        with_scores(values, sums, seen, index, steady | moving, moving),
        motion=torch.where(moving.to(speed.dtype).amax(1, keepdim=True) > 0, learned, sums.motion),
        appearance=statistics.with_appearance(settings, sums.appearance, state, seen, index),
    )
    motion = replace(motion, mean=(position, velocity), covariance=covariance, drift=drift)
    motion = _with_slow_means(motion, matched, lost, state.hits, elapsed)
    return replace(state, motion=motion, statistics=sums, course=replace(course, travel=travel))


def _with_slow_means(motion: Motion, matched: Tensor, lost: Tensor, hits: Tensor, elapsed: Tensor) -> Motion:
    """Keep a slow mean of each velocity and size, and fall back on it when a track is lost.

    The last boxes before an occlusion show only a part of the object, and would send its prediction astray.
    """
    assert motion.steady is not None
    (centre, size), (velocity, growth) = (part.split(2, 1) for part in motion.mean)
    latest, hits = torch.cat([velocity, size], 1), hits[:, None]
    rate = matched[:, None] * torch.maximum(elapsed / (elapsed + _STEADY_MEMORY), 1 / hits.clamp(min=1))
    vanished = (~matched & ~lost)[:, None] & (hits > 2)
    reverted = latest + vanished * _per_coordinate(latest, _REVERT_VELOCITY, _REVERT_SIZE) * (motion.steady - latest)
    mean = (torch.cat([centre, reverted[:, 2:]], 1), torch.cat([reverted[:, :2], growth * ~vanished], 1))
    return replace(motion, mean=mean, steady=motion.steady + rate * (latest - motion.steady))
