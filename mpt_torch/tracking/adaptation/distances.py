"""The matrix that an adaptive tracker matches: each residual is weighed against the stream's usual ones."""

import math

import torch
from torch import Tensor

from mpt_torch.ops.boxes import buffered_iou
from mpt_torch.ops.roots import sqrt
from mpt_torch.tracking.adaptation import statistics
from mpt_torch.tracking.adaptation.classes import may_relabel
from mpt_torch.tracking.adaptation.kalman import MIN_VARIANCE, box_sizes
from mpt_torch.tracking.coordinates import from_boxes, to_boxes
from mpt_torch.tracking.distances import Pairs
from mpt_torch.tracking.settings import Values

_POSITION_COST, _SIZE_COST = 0.1, 0.094  # of a residual of one deviation in the anchor and in the size, at weight 1
_MAX_RESIDUAL_COST = 1.3  # since a half-hidden box is far off and still the same object
_LOST_COST, _LONG_LOST_COST, _LONG_LOST_TIME = 0.032, 0.57, 30.0  # for being lost at all, and for long
_UNCERTAINTY_COST, _UNCERTAIN_AREA = 0.4, 1.3  # a wide prediction fits many detections, so each fit says less
_OTHER_CLASS_COST = 0.4  # of the limit
_CANDIDATE_WEIGHT = 0.1  # on the affinity of a track without an id, so that it gets only what the others leave

# The channels of both kinds of terms, then those of a detection's alone, then those of a track's.
_BOX, _COORDINATES, _CONFIDENCE = slice(0, 4), range(4, 8), 8
_INVERSE_LIMIT = 9  # 0 where the detection is not usable
_MARGIN, _PIXEL_COSTS, _BASE_COST, _WEIGHT = slice(9, 11), range(11, 15), 15, 16


def affinities(pairs: Pairs, lost: Tensor) -> Tensor:
    """Compute `[B, N, M]` as `tracking.distances.affinities` does. The limit rises with the detection's `trust`."""
    settings, values, state, seen = pairs.settings, pairs.values, pairs.state, pairs.seen
    tracks, detections = _track_terms(pairs, lost)[:, :, :, None], _detection_terms(pairs)[:, :, None]
    overlap = buffered_iou(tracks[:, _BOX], detections[:, _BOX], tracks[:, _MARGIN])
    first, *others = (
        (tracks[:, coordinate] - detections[:, coordinate]).abs() * tracks[:, cost]
        for coordinate, cost in zip(_COORDINATES, _PIXEL_COSTS, strict=True)
    )
    residual, weight, inverse_limit = sum(others, first), tracks[:, _WEIGHT], detections[:, _INVERSE_LIMIT]
    distance = tracks[:, _BASE_COST] - overlap + residual / (1 + residual * (1 / _MAX_RESIDUAL_COST))
    distance = distance + (tracks[:, _CONFIDENCE] - detections[:, _CONFIDENCE]).abs()
    if pairs.comparable is not None:
        appearance = statistics.usual_distance(statistics.relative_distance(values, pairs.distance("appearance")))
        fused = pairs.value("motion_weight") * distance + pairs.value("appearance_weight") * appearance
        fused = fused - (pairs.value("max_fused_distance") - pairs.value("max_distance"))
        distance = torch.where(pairs.comparable & seen.high[:, None], fused, distance)
    affinity = 1 - distance * inverse_limit
    allowed = overlap * weight * inverse_limit > 0
    if settings.class_aware and seen.labels is not None:
        same = state.labels[:, :, None] == seen.labels[:, None]
        affinity = torch.where(same, affinity, affinity - _OTHER_CLASS_COST)
        allowed = allowed & (same | may_relabel(values, state, seen.labels))
    return torch.where(allowed, affinity * weight, -math.inf)


# Stacked, these terms are stored once. Apart, a compiler works them out again for every pair.
def _compared(values: Values, position: Tensor, scores: Tensor) -> list[Tensor]:
    """Give five `[B, X]`: the anchor and the size of `position` `[B, 4, X]`, and the confidence of `scores`."""
    x, y, width, height = position.unbind(1)
    confidence = values["score_weight"] * statistics.confidence(values, scores)
    return [x + values["anchor"][:, 0] * width, y + values["anchor"][:, 1] * height, width, height, confidence]


def _track_terms(pairs: Pairs, lost: Tensor) -> Tensor:
    """Stack `[B, 17, N]` what the distance needs of each track, in the channels named above."""
    values, state = pairs.values, pairs.state
    position, variance = state.motion.mean[0], state.motion.covariance[0].clamp(min=MIN_VARIANCE)
    sizes = box_sizes(position)
    margin = (pairs.value("buffer_scale") * sqrt(variance[:, :2])).unbind(1)
    deviations = sqrt(variance + (values["jitter"] * sizes).square()).unbind(1)
    weights = [_POSITION_COST * values["foot_weight"]] * 2 + [_SIZE_COST * values["height_weight"]] * 2
    time_lost = (state.age - values["elapsed"]).relu()
    search_area = 4 * margin[0] * margin[1] / (sizes[:, 0] * sizes[:, 1]).clamp(min=MIN_VARIANCE)
    penalty = _LOST_COST * lost + _LONG_LOST_COST * time_lost / (time_lost + _LONG_LOST_TIME)
    penalty = penalty + _UNCERTAINTY_COST * search_area / (search_area + _UNCERTAIN_AREA)
    weight = (state.ids > 0).to(time_lost.dtype) + _CANDIDATE_WEIGHT * (state.ids < 0).to(time_lost.dtype)
    costs = [cost / deviation for cost, deviation in zip(weights, deviations, strict=True)]
    boxes, compared = to_boxes(pairs.settings, position).unbind(1), _compared(values, position, state.scores)
    return torch.stack([*boxes, *compared, *margin, *costs, 1 + penalty, weight], 1)


def _detection_terms(pairs: Pairs) -> Tensor:
    """Stack `[B, 10, M]` what it needs of each detection."""
    values, seen = pairs.values, pairs.seen
    assert seen.trust is not None
    limit = values["max_low_distance"] + seen.trust * (values["max_distance"] - values["max_low_distance"])
    compared = _compared(values, from_boxes(pairs.settings, seen.boxes), seen.scores)
    return torch.stack([*seen.boxes.unbind(1), *compared, seen.usable / limit], 1)
