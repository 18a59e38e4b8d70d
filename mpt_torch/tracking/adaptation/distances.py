"""The matrix that an adaptive tracker matches: each miss is weighed against how large misses usually are."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from mpt_torch.ops.boxes import buffered_iou
from mpt_torch.ops.roots import sqrt
from mpt_torch.tracking.adaptation import statistics
from mpt_torch.tracking.adaptation.classes import may_relabel
from mpt_torch.tracking.adaptation.kalman import MIN_VARIANCE, box_sizes
from mpt_torch.tracking.appearance import from_similarity, inverse_length
from mpt_torch.tracking.coordinates import from_boxes, to_boxes
from mpt_torch.tracking.detections import Observed
from mpt_torch.tracking.distances import Pairs
from mpt_torch.tracking.settings import Settings, Values
from mpt_torch.tracking.state import State, rows_of, taken

_OFFSET, _RESIZE = 0.1, 0.094  # the cost of a miss of one deviation in the anchor and in the size, at weight 1
_SATURATION = 1.3  # the most that misses can cost, since a half-hidden box is far off and still the same object
_ABSENCE, _LONG_ABSENCE, _ABSENCE_TIME = 0.032, 0.57, 30.0  # the cost of being lost at all, and for long
_VAGUENESS, _VAGUE_REACH = 0.4, 1.3  # a wide prediction fits many detections, so each fit says less
_OTHER_CLASS = 0.4  # of the limit
_CANDIDATE = 0.1  # factor on the affinity of a track without an id, so that it gets only what the others leave


def affinities(pairs: Pairs, lost: Tensor) -> Tensor:
    """`[B, N, M]` as `tracking.distances.affinities`. The limit rises with the detection's `trust`."""
    settings, values, state, seen = pairs.settings, pairs.values, pairs.state, pairs.seen
    tracks, detections = _track_terms(pairs, lost)[:, :, :, None], _detection_terms(pairs)[:, :, None]
    overlap = buffered_iou(tracks[:, :4], detections[:, :4], tracks[:, 9:11])
    first, *others = ((tracks[:, 4 + at] - detections[:, 4 + at]).abs() * tracks[:, 11 + at] for at in range(4))
    misses = sum(others, first)
    handicap, weight = tracks[:, 15], tracks[:, 16]
    distance = handicap - overlap + misses / (1 + misses * (1 / _SATURATION)) + (tracks[:, 8] - detections[:, 8]).abs()
    if pairs.comparable is not None:
        looks = statistics.usual_distance(statistics.relative_distance(values, pairs.distance("appearance")))
        fused = pairs.value("motion_weight") * distance + pairs.value("appearance_weight") * looks
        fused = fused - (pairs.value("max_fused_distance") - pairs.value("max_distance"))
        distance = torch.where(pairs.comparable & seen.high[:, None], fused, distance)
    affinity = 1 - distance * detections[:, 9]
    allowed = overlap * weight * detections[:, 9] > 0
    if settings.class_aware and seen.labels is not None:
        same = state.labels[:, :, None] == seen.labels[:, None]
        affinity = torch.where(same, affinity, affinity - _OTHER_CLASS)
        allowed = allowed & (same | may_relabel(values, state, seen.labels))
    return torch.where(allowed, affinity * weight, -math.inf)


# Stacked, these terms are stored once. Apart, a compiler works them out again for every pair.
def _compared(values: Values, position: Tensor, scores: Tensor) -> list[Tensor]:
    """Five `[B, X]`: the anchor and the size of `position` `[B, 4, X]`, and the weighted confidence of `scores`."""
    x, y, width, height = position.unbind(1)
    sureness = values["score_weight"] * statistics.confidence(values, scores)
    return [x + values["anchor"][:, 0] * width, y + values["anchor"][:, 1] * height, width, height, sureness]


def _track_terms(pairs: Pairs, lost: Tensor) -> Tensor:
    """`[B, 17, N]` box (4), `_compared` (5), margin (2), cost of a pixel's miss (4), 1 + handicap, and weight."""
    values, state = pairs.values, pairs.state
    position, spread = state.motion.mean[0], state.motion.covariance[0].clamp(min=MIN_VARIANCE)
    sizes = box_sizes(position)
    margin = (pairs.value("buffer_scale") * sqrt(spread[:, :2])).unbind(1)
    deviations = sqrt(spread + (values["jitter"] * sizes).square()).unbind(1)
    prices = [_OFFSET * values["foot_weight"]] * 2 + [_RESIZE * values["height_weight"]] * 2
    absent = (state.age - values["elapsed"]).relu()
    reach = 4 * margin[0] * margin[1] / (sizes[:, 0] * sizes[:, 1]).clamp(min=MIN_VARIANCE)
    handicap = _ABSENCE * lost + _LONG_ABSENCE * absent / (absent + _ABSENCE_TIME)
    handicap = handicap + _VAGUENESS * reach / (reach + _VAGUE_REACH)
    weight = (state.ids > 0).to(absent.dtype) + _CANDIDATE * (state.ids < 0).to(absent.dtype)
    costs = [price / deviation for price, deviation in zip(prices, deviations, strict=True)]
    boxes, compared = to_boxes(pairs.settings, position).unbind(1), _compared(values, position, state.scores)
    return torch.stack([*boxes, *compared, *margin, *costs, 1 + handicap, weight], 1)


def _detection_terms(pairs: Pairs) -> Tensor:
    """`[B, 10, M]` box (4), `_compared` (5), and 1 / limit, which is 0 where the detection is not usable."""
    values, seen = pairs.values, pairs.seen
    assert seen.trust is not None
    limit = values["max_low_distance"] + seen.trust * (values["max_distance"] - values["max_low_distance"])
    compared = _compared(values, from_boxes(pairs.settings, seen.boxes), seen.scores)
    return torch.stack([*seen.boxes.unbind(1), *compared, seen.usable / limit], 1)


def learn_appearance(settings: Settings, state: State, seen: Observed, index: Tensor) -> State:
    """Note how far each track looks from its detection, `index` `[B, N]`, and from the detection before that one."""
    memory, known = state.memory, state.statistics
    if memory is None or known is None or seen.features is None or seen.has_feature is None:
        return state
    clear = seen.has_feature & seen.high
    counted = (index > 0) & (state.ids > 0) & (memory.count > 0) & taken(clear, index) & taken(clear, index - 1)
    mean = memory.total * inverse_length(memory.total)
    own, other = (from_similarity(settings, (mean * rows_of(seen.features, at)).sum(2)) for at in (index, index - 1))
    return replace(
        state, statistics=replace(known, appearance=statistics.with_appearance(known.appearance, counted, own, other))
    )
