"""Running statistics of each stream, and the estimates that the other stages read from them."""

import torch
from torch import Tensor

from mpt_torch.ops.roots import sqrt
from mpt_torch.tracking.settings import Values
from mpt_torch.tracking.state import Statistics

USUAL_JITTER = 0.05  # the noise settings hold as they stand where predictions miss by this share of a box's size
_LEAST_JITTER = 0.011  # added to the estimate, so that flawless boxes do not make the filter blind to a change
_FIRST_SPEED = 0.12  # box sizes in 1/30 s: generous, until the stream has shown its own
_FIRST_SCORE = 0.85
_LEAST_SCORE = 0.35  # a detector that stays far under this is taken to see nothing
_SCORE_MARGIN, _SCORE_SPREAD, _SCORE_SHARE = 1.0, 1.1, 0.75
_FIRST_DISTANCES = (0.12, 0.42)  # between embeddings of one person and of two, as OSNet's are

# How many samples each mean remembers.
_MOTION_MEMORY, _SCORE_MEMORY, _APPEARANCE_MEMORY = 500.0, 2000.0, 1000.0
_GRID = 2.0**14


def no_statistics(like: Tensor) -> Statistics:
    """Those of new streams, for the streams, precision and device of `like` `[B, N]`."""
    return Statistics(*(like.new_zeros(like.shape[0], size) for size in (12, 3, 3)))


def estimates(statistics: Statistics, elapsed: Tensor) -> Values:
    """What is known of each stream, `elapsed` `[B, 1]` after its last step. Each mean starts from a weak prior.

    Returns:
        jitter: `[B, 4, 1]` the mean miss of a prediction in each coordinate, in box sizes.
        speed: `[B, 2, 1]` the mean speed along x and y, in box sizes.
        anchor: `[B, 2, 1]` the point of a box that moves most steadily, from its centre in box sizes: the feet of
            dancers, or the heads of a crowd whose legs are hidden.
        interval: `[B, 1]` the usual time between two steps.
        sure_score, score_slope: `[B, 1]` for `confidence`; `scores_known` `[B, 1]` is false while they are a guess.
        same_distance, distance_slope: `[B, 1]` for `relative_distance`.
    """
    count, interval, misses, speeds, covariance, variance = statistics.motion[:, :, None].split([1, 1, 4, 2, 2, 2], 1)
    weight, scores, squares = statistics.scores.split(1, 1)
    typical = ((scores + 0.03 * _FIRST_SCORE) / (weight + 0.03)).clamp(min=_LEAST_SCORE)
    mean = scores / weight.clamp(min=1e-6)
    deviation = sqrt((squares / weight.clamp(min=1e-6) - mean * mean).relu())
    pairs, same, other = statistics.appearance.split(1, 1)
    same, other = (
        (total + 5 * first) / (pairs + 5) for total, first in zip((same, other), _FIRST_DISTANCES, strict=True)
    )
    gap = (other - same).relu()
    return {
        "jitter": (misses + 2 * USUAL_JITTER) / (count + 2) + _LEAST_JITTER,
        "speed": (speeds + 0.3 * _FIRST_SPEED) / (count + 0.3),
        "anchor": (-covariance / (variance + 0.08)).clamp(-0.5, 0.5),
        "interval": torch.where(count[:, 0] > 0, interval[:, 0] / count[:, 0].clamp(min=1e-6), elapsed).clamp(min=1e-3),
        "sure_score": typical - _SCORE_MARGIN * deviation,
        "score_slope": 1 / (_SCORE_SPREAD * deviation + _SCORE_SHARE * typical),
        "scores_known": weight > 1,
        "same_distance": same,
        "distance_slope": gap / (gap * gap + 0.005),  # embeddings that tell nobody apart count for nothing
    }


def confidence(values: Values, scores: Tensor) -> Tensor:
    """`[B, M]` scores on the stream's own scale: 1 is as good as those of its steady tracks, and 0 is worthless."""
    return (1 + (scores - values["sure_score"]) * values["score_slope"]).clamp(0, 1.1)


def relative_distance(values: Values, distance: Tensor) -> Tensor:
    """`[B, N, M]` appearance distances on the stream's own scale: 0 is usual for one person, and 1 for two."""
    return (distance - values["same_distance"][:, :, None]) * values["distance_slope"][:, :, None]


def usual_distance(relative: Tensor) -> Tensor:
    """`relative_distance` `[B, N, M]` as if OSNet had made the embeddings, which is the scale of the settings."""
    same, other = _FIRST_DISTANCES
    return same + (other - same) * relative


def with_motion(sums: Tensor, weight: Tensor, elapsed: Tensor, miss: Tensor, speed: Tensor, raw: Tensor) -> Tensor:
    """`Statistics.motion` after samples of this `weight` `[B, N]`.

    `miss` `[B, 4, N]` at the anchor, `raw` `[B, 4, N]` at the centre and `speed` `[B, 2, N]` are in box sizes.
    """
    centre, size = (4 * raw.clamp(-0.3, 0.3)).split(2, 1)  # scaled up, so that their products stay above the grid
    weight = weight[:, None]
    added = _total(torch.cat([weight, weight * torch.cat([miss.abs(), speed.abs(), centre * size, size * size], 1)], 1))
    return _remembered(sums + torch.cat([added[:, :1], added[:, :1] * elapsed, added[:, 1:]], 1), _MOTION_MEMORY)


def with_scores(sums: Tensor, counted: Tensor, scores: Tensor) -> Tensor:
    """`Statistics.scores` after the `counted` `[B, N]` of `scores` `[B, N]`.

    High scores weigh far more, so that a faint false box that stays for hours does not become the measure of all.
    """
    weight = torch.where(counted, 8 * scores * scores * scores, 0)
    return _remembered(
        sums + _total(torch.stack([weight, weight * scores, weight * scores * scores], 1)) / 8, _SCORE_MEMORY
    )


def with_appearance(sums: Tensor, counted: Tensor, own: Tensor, other: Tensor) -> Tensor:
    """`Statistics.appearance` after the `counted` distances to a track's `own` detection and an `other`: `[B, N]`."""
    samples = torch.stack([torch.ones_like(own), own, other], 1)
    return _remembered(sums + _total(torch.where(counted[:, None], samples, 0)), _APPEARANCE_MEMORY)


def _total(samples: Tensor) -> Tensor:
    """`[B, C]` sums of `[B, C, N]`. On a grid they are exact, so neither padding nor a kernel's order changes them."""
    return (samples.detach() * _GRID).round().sum(2) / _GRID


def _remembered(sums: Tensor, memory: float) -> Tensor:
    """`sums` `[B, C]`, the first of which counts the samples, scaled down to `memory` of them."""
    return sums.detach() * (memory / sums[:, :1].detach().clamp(min=memory))
