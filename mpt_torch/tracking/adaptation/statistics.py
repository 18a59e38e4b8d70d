"""Running statistics of each stream, and the estimates that the other stages read from them."""

from dataclasses import replace

import torch
from torch import Tensor

from mpt_torch.tracking.appearance import from_similarity, inverse_length
from mpt_torch.tracking.detections import Observed
from mpt_torch.tracking.settings import Settings, Values
from mpt_torch.tracking.state import Course, Standing, State, Statistics, rows_of, taken

USUAL_JITTER = 0.05  # the noise settings hold as they stand where predictions miss by this share of a box's size
_MIN_JITTER = 0.011  # added to the estimate, so that flawless boxes do not make the filter blind to a change
_PRIOR_SPEED = 0.12  # box sizes in 1/30 s: generous, until the stream has shown its own
_MAX_ANCHOR = 0.5  # the anchor lies within the box
_PRIOR_DISTANCES = (0.12, 0.42)  # between embeddings of one person and of two, as OSNet's are
CLASSES = 96  # have a scale of scores each; labels that differ by a multiple of this share one
_TRAVEL = 0.5  # in box sizes; the jitter of a box that stays in place does not add up to this
_TRAVEL_MEMORY = 150.0  # in 1/30 s

# How many samples each mean remembers.
_MOTION_MEMORY, _APPEARANCE_MEMORY = 500.0, 1000.0
_GRID = 2.0**14


def allocate(state: State) -> State:
    """Add to a `state` the tensors that the adaptive stages keep, as they are before anything is learned."""
    slots, coordinates = torch.zeros_like(state.age), torch.zeros_like(state.motion.mean[0])
    shapes = [(12,), (3,), (3,), (3, CLASSES - 1)]
    return replace(
        state,
        motion=replace(state.motion, drift=coordinates, steady=coordinates.clone()),
        standing=Standing(slots, slots.clone(), slots.long(), slots.clone()),
        statistics=Statistics(*(slots.new_zeros(state.batch_size, *size) for size in shapes)),
        course=Course(coordinates[:, :2].clone(), coordinates[:, :1].clone()),
    )


def with_travel(travel: Tensor, move: Tensor, time: Tensor) -> Tensor:
    """Add to `travel` `[B, 2, N]` a `move` `[B, 2, N]` that took this `time` `[B, 1, N]`."""
    return (travel * (_TRAVEL_MEMORY / (_TRAVEL_MEMORY + time)) + move).detach()


def has_moved(travel: Tensor, position: Tensor) -> Tensor:
    """Mark `[B, N]` the tracks, now at `position` `[B, 4, N]`, whose `travel` `[B, 2, N]` is more than jitter."""
    beyond = travel.abs() - _TRAVEL * position[:, 2:]
    return torch.maximum(beyond[:, 0], beyond[:, 1]) >= 0


def estimates(statistics: Statistics, elapsed: Tensor) -> Values:
    """Estimate each stream's motion and scales, `elapsed` `[B, 1]` after its last step, from weak priors.

    Returns:
        jitter: `[B, 4, 1]` the mean residual of a prediction in each coordinate, in box sizes.
        speed: `[B, 2, 1]` the mean speed along x and y, in box sizes.
        anchor: `[B, 2, 1]` the point of a box that moves most steadily, from its centre in box sizes: the feet of
            dancers, or the heads of a crowd whose legs are hidden.
        interval: `[B, 1]` the usual time between two steps.
        same_distance, distance_slope: `[B, 1]` for `relative_distance`.
    """
    motion = statistics.motion[:, :, None]
    count, interval, residuals, speeds, covariance, variance = motion.split([1, 1, 4, 2, 2, 2], 1)
    pairs, same, other = statistics.appearance.split(1, 1)
    same, other = (
        (total + 5 * first) / (pairs + 5) for total, first in zip((same, other), _PRIOR_DISTANCES, strict=True)
    )
    gap = (other - same).relu()
    return {
        "jitter": (residuals + 2 * USUAL_JITTER) / (count + 2) + _MIN_JITTER,
        "speed": (speeds + 0.3 * _PRIOR_SPEED) / (count + 0.3),
        "anchor": (-covariance / (variance + 0.08)).clamp(-_MAX_ANCHOR, _MAX_ANCHOR),
        "interval": torch.where(count[:, 0] > 0, interval[:, 0] / count[:, 0].clamp(min=1e-6), elapsed).clamp(min=1e-3),
        "same_distance": same,
        "distance_slope": gap / (gap * gap + 0.005),  # embeddings that tell nobody apart count for nothing
    }


def relative_distance(values: Values, distance: Tensor) -> Tensor:
    """Put appearance distances `[B, N, M]` on the stream's scale: 0 is usual for one person, and 1 for two."""
    return (distance - values["same_distance"][:, :, None]) * values["distance_slope"][:, :, None]


def usual_distance(relative: Tensor) -> Tensor:
    """Put a `relative_distance` `[B, N, M]` on the scale of OSNet's embeddings, which is that of the settings."""
    same, other = _PRIOR_DISTANCES
    return same + (other - same) * relative


def with_motion(sums: Tensor, counted: Tensor, elapsed: Tensor, residual: Tensor, speed: Tensor, raw: Tensor) -> Tensor:
    """Add samples of the `counted` `[B, N]` tracks to `Statistics.motion`.

    The `residual` `[B, 4, N]` at the anchor, `raw` `[B, 4, N]` at the centre and `speed` `[B, 2, N]` are in box sizes.
    """
    centre, size = (4 * raw.clamp(-0.3, 0.3)).split(2, 1)  # scaled up, so that their products stay above the grid
    weight = counted[:, None].to(raw.dtype)
    samples = torch.cat([residual.abs(), speed.abs(), centre * size, size * size], 1)
    added = on_grid(torch.cat([weight, weight * samples], 1)).sum(2)
    return _remembered(sums + torch.cat([added[:, :1], added[:, :1] * elapsed, added[:, 1:]], 1), _MOTION_MEMORY)


def with_appearance(settings: Settings, sums: Tensor, state: State, seen: Observed, index: Tensor) -> Tensor:
    """Add to `Statistics.appearance` each track's distance to its detection, `index` `[B, N]`, and to another."""
    if state.memory is None or seen.features is None or seen.has_feature is None:
        return sums
    memory, features, clear = state.memory, seen.features, seen.has_feature & seen.high
    counted = (index > 0) & (state.ids > 0) & (memory.count > 0) & taken(clear, index) & taken(clear, index - 1)
    mean = memory.total * inverse_length(memory.total)
    same, other = (from_similarity(settings, (mean * rows_of(features, at)).sum(2)) for at in (index, index - 1))
    samples = torch.stack([torch.ones_like(same), same, other], 1)
    return _remembered(sums + on_grid(torch.where(counted[:, None], samples, 0)).sum(2), _APPEARANCE_MEMORY)


def on_grid(samples: Tensor) -> Tensor:
    """Round `samples` so that their sums are exact, and neither padding nor a kernel's order matters."""
    return (samples.detach() * _GRID).round() * (1 / _GRID)


def _remembered(sums: Tensor, memory: float) -> Tensor:
    """Scale `sums` `[B, C]`, the first of which counts the samples, down to `memory` of them."""
    return sums.detach() * (memory / sums[:, :1].detach().clamp(min=memory))
