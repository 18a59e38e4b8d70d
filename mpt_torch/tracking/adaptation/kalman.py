"""A Kalman filter on a box's centre and size, whose noise is estimated from the stream and from each track.

The covariances are those of the anchor and the size, in which the two are about uncorrelated.
"""

from dataclasses import replace

import torch
from torch import Tensor

from mpt_torch.tracking import kalman
from mpt_torch.tracking.adaptation import statistics
from mpt_torch.tracking.adaptation.statistics import USUAL_JITTER
from mpt_torch.tracking.coordinates import from_boxes
from mpt_torch.tracking.detections import MIN_SIZE, Observed
from mpt_torch.tracking.settings import Settings, Values
from mpt_torch.tracking.state import Motion, State, taken

# Times are in 1/30 s.
_FIRST_SPEED, _LEAST_FIRST_SPEED = 4.0, 0.03  # a new track's deviation of speed: times the stream's, and in box sizes
_SIZE_MEASUREMENT, _SIZE_VELOCITY = 0.81, 0.68  # factors on those noises for width and height
_DRIFT_NOISE = 310.0  # a track that keeps missing to one side is turning or speeding up
_DRIFT_MEMORY, _STEADY_MEMORY, _GROWTH_MEMORY = 8.9, 9.0, 42.0
_DOUBT = 11.0  # the measurement's variance grows by this factor as its confidence falls to 0
_OUTLIER = 12.0  # times the jitter
_REVERT_VELOCITY, _REVERT_SIZE = 0.77, 0.61
MIN_VARIANCE = 1e-12


def _by_kind(like: Tensor, position: Tensor | float, size: Tensor | float) -> Tensor:
    """`[..., 4, 1]`: one value for the two coordinates of the position, and one for those of the size."""
    return torch.where(torch.arange(4, device=like.device)[:, None] < 2, position, size).to(like.dtype)


def box_sizes(position: Tensor) -> Tensor:
    """`[B, 4, N]` width, height, width, height: the unit of each coordinate of `position` `[B, 4, N]`."""
    return position[:, 2:].clamp(min=MIN_SIZE).repeat(1, 2, 1)


def _moved(coordinates: Tensor, offset: Tensor) -> Tensor:
    """`coordinates` `[B, 4, N]` for a point that lies `offset` `[B, 2, 1]` box sizes from their own."""
    point, size = coordinates.split(2, 1)
    return torch.cat([point + offset * size, size], 1)


def initiate(settings: Settings, values: Values, boxes: Tensor) -> Motion:
    """Tracks at rest at `boxes` `[B, 4, N]`, which may turn out to move as fast as the stream's others."""
    position = from_boxes(settings, boxes)
    sizes, zeros = box_sizes(position), torch.zeros_like(position)
    speed = (_FIRST_SPEED * values["speed"] + _LEAST_FIRST_SPEED).repeat(1, 2, 1) * _by_kind(boxes, 1.0, 0.0)
    covariance = ((2 * values["jitter"] * sizes).square(), zeros, (speed * sizes).square())
    return Motion((position, zeros.clone()), covariance, drift=zeros.clone(), steady=zeros.clone())


def advance(
    settings: Settings, values: Values, motion: Motion, lost: Tensor, dt: Tensor, warp: Tensor | None
) -> Motion:
    """Predict `dt` `[B, 1]` ahead, and follow the camera's `warp` `[B, 3, 3]`."""
    assert motion.drift is not None
    (position, velocity), (spread, shared, speed) = motion.mean, motion.covariance
    dt, interval, scale = dt[:, :, None], values["interval"][:, :, None], values["jitter"] / USUAL_JITTER
    upright = torch.arange(4, device=dt.device)[:, None] % 2 == 1
    by_axis = torch.where(upright, values["vertical_noise"][:, :, None], 1)
    wander = (
        values["position_noise"][:, :, None] * _by_kind(dt, 1.0, values["size_noise"][:, :, None]) * by_axis * scale
    )
    turn = values["velocity_noise"][:, :, None] * _by_kind(dt, 1.0, _SIZE_VELOCITY) * by_axis
    # The jitter is that of one usual step, so the noise counts such steps.
    areas, steps = box_sizes(position).square(), dt / interval
    spread = spread + dt * (2 * shared + dt * speed) + steps * wander.square() * areas
    turning = steps / interval * turn.square() * (scale.square() + (_DRIFT_NOISE * motion.drift).square()) * areas
    velocity = _moved(velocity, values["anchor"]) * _by_kind(dt, 1.0, _GROWTH_MEMORY / (_GROWTH_MEMORY + dt))
    velocity = _moved(velocity, -values["anchor"])
    motion = replace(
        motion, mean=(position + dt * velocity, velocity), covariance=(spread, shared + dt * speed, speed + turning)
    )
    return motion if warp is None else kalman.follow_camera(settings, motion, warp.to(dt.dtype))


def correct(settings: Settings, values: Values, state: State, seen: Observed, index: Tensor, lost: Tensor) -> State:
    """Correct each slot by its detection, `index` `[B, N]`, and learn from how far the prediction missed.

    `lost` `[B, N]` marks the tracks that the last step did not see.
    """
    motion, known = state.motion, state.statistics
    assert known is not None and motion.drift is not None
    (position, velocity), (spread, shared, speed) = motion.mean, motion.covariance
    matched, scores, sizes = index >= 0, taken(seen.scores, index), box_sizes(position)
    trust, anchor, jitter = statistics.confidence(values, scores), values["anchor"], values["jitter"]

    noise = values["measurement_noise"][:, :, None] * _by_kind(jitter, 1.0, _SIZE_MEASUREMENT) * jitter / USUAL_JITTER
    noise = ((noise * sizes).square() * (1 + _DOUBT * (1 - trust[:, None]).relu())).clamp(min=MIN_VARIANCE)
    raw = from_boxes(settings, taken(seen.boxes, index)) - position
    innovation, inverse = _moved(raw, anchor), matched[:, None] / (spread + noise)
    gain, velocity_gain = spread * inverse, shared * inverse  # both are 0 without a detection
    position = position + _moved(gain * innovation, -anchor)
    velocity = velocity + _moved(velocity_gain * innovation, -anchor)
    kept = torch.where(matched[:, None], noise * inverse, 1)
    covariance = (kept * spread, kept * shared, speed - velocity_gain * shared)

    # Only an unbroken track with a velocity tells how well the stream can be predicted.
    unbroken, elapsed = matched & ~lost & (state.hits >= 2), values["elapsed"][:, :, None]
    miss = torch.minimum(torch.maximum(innovation / sizes, -_OUTLIER * jitter), _OUTLIER * jitter)
    drift = motion.drift + unbroken[:, None] * (elapsed / (elapsed + _DRIFT_MEMORY)) * (miss - motion.drift)
    weight = torch.where(unbroken & (state.ids > 0), trust.clamp(max=1).square(), 0)
    pace = (velocity[:, :2] / sizes[:, :2]).clamp(-4, 4)
    known = replace(
        known,
        motion=statistics.with_motion(known.motion, weight, values["elapsed"], miss, pace, raw / sizes),
        scores=statistics.with_scores(known.scores, unbroken, scores),
    )
    motion = replace(motion, mean=(position, velocity), covariance=covariance, drift=drift)
    return replace(state, motion=_steadied(motion, matched, lost, state.hits, elapsed), statistics=known)


def _steadied(motion: Motion, matched: Tensor, lost: Tensor, hits: Tensor, elapsed: Tensor) -> Motion:
    """Keep a slow mean of each velocity and size, and fall back on it when a track is lost.

    The last boxes before an occlusion show only a part of the object, and would send its prediction astray.
    """
    assert motion.steady is not None
    (centre, size), (velocity, growth) = (part.split(2, 1) for part in motion.mean)
    latest, hits = torch.cat([velocity, size], 1), hits[:, None]
    rate = matched[:, None] * torch.maximum(elapsed / (elapsed + _STEADY_MEMORY), 1 / hits.clamp(min=1))
    vanished = (~matched & ~lost)[:, None] & (hits > 2)
    reverted = latest + vanished * _by_kind(latest, _REVERT_VELOCITY, _REVERT_SIZE) * (motion.steady - latest)
    mean = (torch.cat([centre, reverted[:, 2:]], 1), torch.cat([reverted[:, :2], growth * ~vanished], 1))
    return replace(motion, mean=mean, steady=motion.steady + rate * (latest - motion.steady))
