"""Running statistics of each stream, and the estimates that the other stages read from them."""

from dataclasses import replace

import torch
from torch import Tensor

from mpt_torch.ops.roots import sqrt
from mpt_torch.tracking.appearance import from_similarity, inverse_length
from mpt_torch.tracking.detections import Observed
from mpt_torch.tracking.settings import Settings, Values
from mpt_torch.tracking.state import Standing, State, Statistics, rows_of, taken

USUAL_JITTER = 0.05  # the noise settings hold as they stand where predictions miss by this share of a box's size
_MIN_JITTER = 0.011  # added to the estimate, so that flawless boxes do not make the filter blind to a change
_PRIOR_SPEED = 0.12  # box sizes in 1/30 s: generous, until the stream has shown its own
_PRIOR_SCORE = 0.85
_MIN_SCORE = 0.35  # a detector that stays far under this is taken to see nothing
_SCORE_MARGIN, _SCORE_SPREAD, _SCORE_SHARE = 1.0, 1.1, 0.75
_PRIOR_DISTANCES = (0.12, 0.42)  # between embeddings of one person and of two, as OSNet's are

# How many samples each mean remembers.
_MOTION_MEMORY, _SCORE_MEMORY, _APPEARANCE_MEMORY = 500.0, 2000.0, 1000.0
_GRID = 2.0**14


def allocate(state: State) -> State:
    """Add to a `state` the tensors that the adaptive stages keep, as they are before anything is learned."""
    slots, coordinates = torch.zeros_like(state.age), torch.zeros_like(state.motion.mean[0])
    return replace(
        state,
        motion=replace(state.motion, drift=coordinates, steady=coordinates.clone()),
        standing=Standing(slots, slots.clone(), slots.long(), slots.clone()),
        statistics=Statistics(*(slots.new_zeros(state.batch_size, size) for size in (12, 3, 3))),
    )


def estimates(statistics: Statistics, elapsed: Tensor) -> Values:
    """Estimate each stream's motion and scales, `elapsed` `[B, 1]` after its last step, from weak priors.

    Returns:
        jitter: `[B, 4, 1]` the mean residual of a prediction in each coordinate, in box sizes.
        speed: `[B, 2, 1]` the mean speed along x and y, in box sizes.
        anchor: `[B, 2, 1]` the point of a box that moves most steadily, from its centre in box sizes: the feet of
            dancers, or the heads of a crowd whose legs are hidden.
        interval: `[B, 1]` the usual time between two steps.
        sure_score, score_slope: `[B, 1]` for `confidence`; `scores_known` `[B, 1]` is false while they are a guess.
        same_distance, distance_slope: `[B, 1]` for `relative_distance`.
    """
    motion = statistics.motion[:, :, None]
    count, interval, residuals, speeds, covariance, variance = motion.split([1, 1, 4, 2, 2, 2], 1)
    weight, scores, squares = statistics.scores.split(1, 1)
    typical = ((scores + 0.03 * _PRIOR_SCORE) / (weight + 0.03)).clamp(min=_MIN_SCORE)
    mean = scores / weight.clamp(min=1e-6)
    deviation = sqrt((squares / weight.clamp(min=1e-6) - mean * mean).relu())
    pairs, same, other = statistics.appearance.split(1, 1)
    same, other = (
        (total + 5 * first) / (pairs + 5) for total, first in zip((same, other), _PRIOR_DISTANCES, strict=True)
    )
    gap = (other - same).relu()
    return {
        "jitter": (residuals + 2 * USUAL_JITTER) / (count + 2) + _MIN_JITTER,
        "speed": (speeds + 0.3 * _PRIOR_SPEED) / (count + 0.3),
        "anchor": (-covariance / (variance + 0.08)).clamp(-0.5, 0.5),
        "interval": torch.where(count[:, 0] > 0, interval[:, 0] / count[:, 0].clamp(min=1e-6), elapsed).clamp(min=1e-3),
        "sure_score": typical - _SCORE_MARGIN * deviation,
        "score_slope": 1 / (_SCORE_SPREAD * deviation + _SCORE_SHARE * typical),
        "scores_known": weight > 1,
        "same_distance": same,
        "distance_slope": gap / (gap * gap + 0.005),  # embeddings that tell nobody apart count for nothing
    }


def confidence(values: Values, scores: Tensor) -> Tensor:
    """Put `scores` `[B, M]` on the stream's scale: 1 is as good as those of its steady tracks, and 0 is worthless."""
    return (1 + (scores - values["sure_score"]) * values["score_slope"]).clamp(0, 1.1)


def relative_distance(values: Values, distance: Tensor) -> Tensor:
    """Put appearance distances `[B, N, M]` on the stream's scale: 0 is usual for one person, and 1 for two."""
    return (distance - values["same_distance"][:, :, None]) * values["distance_slope"][:, :, None]


def usual_distance(relative: Tensor) -> Tensor:
    """Put a `relative_distance` `[B, N, M]` on the scale of OSNet's embeddings, which is that of the settings."""
    same, other = _PRIOR_DISTANCES
    return same + (other - same) * relative


def with_motion(sums: Tensor, weight: Tensor, elapsed: Tensor, residual: Tensor, speed: Tensor, raw: Tensor) -> Tensor:
    """Add samples of this `weight` `[B, N]` to `Statistics.motion`.

    The `residual` `[B, 4, N]` at the anchor, `raw` `[B, 4, N]` at the centre and `speed` `[B, 2, N]` are in box sizes.
    """
    centre, size = (4 * raw.clamp(-0.3, 0.3)).split(2, 1)  # scaled up, so that their products stay above the grid
    weight = weight[:, None]
    samples = torch.cat([residual.abs(), speed.abs(), centre * size, size * size], 1)
    added = _total(torch.cat([weight, weight * samples], 1))
    return _remembered(sums + torch.cat([added[:, :1], added[:, :1] * elapsed, added[:, 1:]], 1), _MOTION_MEMORY)


def with_scores(sums: Tensor, counted: Tensor, scores: Tensor) -> Tensor:
    """Add the `counted` `[B, N]` of `scores` `[B, N]` to `Statistics.scores`.

    High scores weigh far more, so that a faint false box that stays for hours does not become the measure of all.
    """
    weight = torch.where(counted, 8 * scores * scores * scores, 0)
    return _remembered(
        sums + _total(torch.stack([weight, weight * scores, weight * scores * scores], 1)) / 8, _SCORE_MEMORY
    )


def with_appearance(settings: Settings, sums: Tensor, state: State, seen: Observed, index: Tensor) -> Tensor:
    """Add to `Statistics.appearance` each track's distance to its detection, `index` `[B, N]`, and to another."""
    if state.memory is None or seen.features is None or seen.has_feature is None:
        return sums
    memory, features, clear = state.memory, seen.features, seen.has_feature & seen.high
    counted = (index > 0) & (state.ids > 0) & (memory.count > 0) & taken(clear, index) & taken(clear, index - 1)
    mean = memory.total * inverse_length(memory.total)
    same, other = (from_similarity(settings, (mean * rows_of(features, at)).sum(2)) for at in (index, index - 1))
    samples = torch.stack([torch.ones_like(same), same, other], 1)
    return _remembered(sums + _total(torch.where(counted[:, None], samples, 0)), _APPEARANCE_MEMORY)


def _total(samples: Tensor) -> Tensor:
    """Sum `[B, C, N]` to `[B, C]` on a grid, exactly, so that neither padding nor a kernel's order matters."""
    return (samples.detach() * _GRID).round().sum(2) / _GRID


def _remembered(sums: Tensor, memory: float) -> Tensor:
    """Scale `sums` `[B, C]`, the first of which counts the samples, down to `memory` of them."""
    return sums.detach() * (memory / sums[:, :1].detach().clamp(min=memory))
