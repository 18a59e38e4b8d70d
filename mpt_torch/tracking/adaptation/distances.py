"""The matrix that an adaptive tracker matches: each residual is weighed against the stream's usual ones."""

import math

import torch
from torch import Tensor

from mpt_torch.ops.boxes import buffered_iou
from mpt_torch.ops.roots import sqrt
from mpt_torch.tracking.adaptation import statistics
from mpt_torch.tracking.adaptation.classes import may_relabel
from mpt_torch.tracking.adaptation.kalman import MIN_VARIANCE, box_sizes
from mpt_torch.tracking.adaptation.leaps import leap_costs, may_leap
from mpt_torch.tracking.adaptation.scores import confidence
from mpt_torch.tracking.coordinates import from_boxes, to_boxes
from mpt_torch.tracking.distances import Pairs
from mpt_torch.tracking.settings import Values

_POSITION_COST, _SIZE_COST = 0.1, 0.094  # of a residual of one deviation in the anchor and in the size, at weight 1
_MAX_RESIDUAL_COST = 1.3  # since a half-hidden box is far off and still the same object
_LOST_COST, _LONG_LOST_COST, _LONG_LOST_TIME = 0.032, 0.57, 30.0  # for being lost at all, and for long
_UNCERTAINTY_COST, _UNCERTAIN_AREA = 0.4, 1.3  # a wide prediction fits many detections, so each fit says less
_OTHER_CLASS_COST = 0.4  # of the limit
_CANDIDATE_WEIGHT = 0.1  # on the affinity of a track without an id, so that it gets only what the others leave
_LEAP_WEIGHT = 0.002  # on that of a leap, which gets only what the candidates leave
# Relative appearance distances, where 1 is usual for two people.
_STRANGER = 1.25  # beyond this a lost track is not continued, however well the box fits
_LEAP_LOOKS = 0.5  # beyond this a leap grows less likely

# The channels of both kinds of terms, then those of a detection's alone, then those of a track's.
_BOX, _COORDINATES, _CONFIDENCE = slice(0, 4), range(4, 8), 8
_LEAP = 9  # its share of a leap's affinity, which falls with doubt
_INVERSE_LIMIT = 10  # 0 where the detection is not usable
_MARGIN, _PIXEL_COSTS, _BASE_COST, _WEIGHT, _LEAP_COSTS = slice(10, 12), range(12, 16), 16, 17, range(18, 21)


def affinities(pairs: Pairs, lost: Tensor) -> Tensor:
    """Compute `[B, N, M]` as `tracking.distances.affinities` does. The limit rises with the detection's `trust`."""
    settings, values, state, seen = pairs.settings, pairs.values, pairs.state, pairs.seen
    tracks, detections = _track_terms(pairs, lost)[:, :, :, None], _detection_terms(pairs)[:, :, None]
    overlap = buffered_iou(tracks[:, _BOX], detections[:, _BOX], tracks[:, _MARGIN])
    offsets = [tracks[:, coordinate] - detections[:, coordinate] for coordinate in _COORDINATES]
    residual, weight = _cost(offsets, tracks, _PIXEL_COSTS), tracks[:, _WEIGHT]
    leap = torch.minimum(tracks[:, _LEAP], detections[:, _LEAP])
    leap = leap - _cost([*offsets[:2], offsets[2] + offsets[3]], tracks, _LEAP_COSTS)
    distance = tracks[:, _BASE_COST] - overlap + residual / (1 + residual * (1 / _MAX_RESIDUAL_COST))
    distance = distance + (tracks[:, _CONFIDENCE] - detections[:, _CONFIDENCE]).abs()
    inverse_limit = detections[:, _INVERSE_LIMIT]
    allowed = overlap * weight * inverse_limit > 0
    if pairs.comparable is not None:
        compared = pairs.comparable & seen.high[:, None]
        unlike = statistics.relative_distance(values, pairs.distance("appearance"))
        fused = pairs.value("motion_weight") * distance
        fused = fused + pairs.value("appearance_weight") * statistics.usual_distance(unlike)
        fused = fused - (pairs.value("max_fused_distance") - pairs.value("max_distance"))
        distance = torch.where(compared, fused, distance)
        unlike = torch.where(compared & (pairs.value("appearance_weight") > 0), unlike, 0)
        allowed, leap = allowed & ~(lost[:, :, None] & (unlike > _STRANGER)), leap - (unlike - _LEAP_LOOKS).relu()
    affinity = 1 - distance * inverse_limit
    if settings.class_aware and seen.labels is not None:
        same = state.labels[:, :, None] == seen.labels[:, None]
        affinity, leap = torch.where(same, affinity, affinity - _OTHER_CLASS_COST), torch.where(same, leap, 0)
        allowed = allowed & (same | may_relabel(values, state, seen.labels))
    # Each is used once from here on, so that a compiler stores only the result.
    leap = torch.where(leap * weight > 0, leap.detach() * (_LEAP_WEIGHT * weight), -math.inf)
    return torch.maximum(torch.where(allowed, affinity * weight, -math.inf), leap)


def _cost(offsets: list[Tensor], tracks: Tensor, channels: range) -> Tensor:
    """Add up `offsets` `[B, N, M]` in pixels, at the costs in these `channels` of the `tracks`' terms."""
    first, *others = (offset.abs() * tracks[:, cost] for offset, cost in zip(offsets, channels, strict=True))
    return sum(others, first)


# Stacked, these terms are stored once. Apart, a compiler works them out again for every pair.
def _compared(values: Values, position: Tensor, sure: Tensor, leaps: Tensor) -> list[Tensor]:
    """Give six `[B, X]`: the anchor and the size of `position` `[B, 4, X]`, and two terms of the confidence, `sure`."""
    x, y, width, height = position.unbind(1)
    anchor = [x + values["anchor"][:, 0] * width, y + values["anchor"][:, 1] * height]
    return [*anchor, width, height, values["score_weight"] * sure, torch.where(leaps, sure.clamp(max=1), 0)]


def _track_terms(pairs: Pairs, lost: Tensor) -> Tensor:
    """Stack `[B, 21, N]` what the distance needs of each track, in the channels named above."""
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
    compared = _compared(values, position, confidence(values, state.scores, state.labels), may_leap(values, state))
    boxes = to_boxes(pairs.settings, position).unbind(1)
    return torch.stack([*boxes, *compared, *margin, *costs, 1 + penalty, weight, *leap_costs(sizes)], 1)


def _detection_terms(pairs: Pairs) -> Tensor:
    """Stack `[B, 11, M]` what it needs of each detection."""
    values, seen = pairs.values, pairs.seen
    assert seen.trust is not None and seen.confidence is not None
    limit = values["max_low_distance"] + seen.trust * (values["max_distance"] - values["max_low_distance"])
    compared = _compared(values, from_boxes(pairs.settings, seen.boxes), seen.confidence, seen.usable)
    return torch.stack([*seen.boxes.unbind(1), *compared, seen.usable / limit], 1)
