"""The matrix that an adaptive tracker matches: each miss is weighed against how large misses usually are."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from mpt_torch.ops.boxes import buffered_iou
from mpt_torch.tracking.adaptation import statistics
from mpt_torch.tracking.adaptation.classes import may_relabel
from mpt_torch.tracking.adaptation.kalman import MIN_VARIANCE, box_sizes
from mpt_torch.tracking.coordinates import from_boxes
from mpt_torch.tracking.distances import Pairs
from mpt_torch.tracking.state import State, taken

_OFFSET, _RESIZE = 0.083, 0.076  # the cost of a miss of one deviation in the anchor and in the size, at weight 1
_SATURATION = 1.2  # the most that misses can cost, since a half-hidden box is far off and still the same object
_ABSENCE, _LONG_ABSENCE, _ABSENCE_TIME = 0.016, 0.65, 39.0  # the cost of being lost at all, and for long
_VAGUENESS, _VAGUE_REACH = 0.28, 1.0  # a wide prediction fits many detections, so each fit says less
_OTHER_CLASS = 0.4  # of the limit
_CANDIDATE = 0.1  # factor on the affinity of a track without an id, so that it gets only what the others leave


def affinities(pairs: Pairs, lost: Tensor) -> Tensor:
    """`[B, N, M]` as `tracking.distances.affinities`. The limit rises with the detection's `trust`."""
    settings, values, state, seen = pairs.settings, pairs.values, pairs.state, pairs.seen
    assert seen.trust is not None
    overlap, distance = _motion_distance(pairs, lost)
    if pairs.comparable is not None:
        looks = statistics.usual_distance(statistics.relative_distance(values, pairs.distance("appearance")))
        fused = pairs.value("motion_weight") * distance + pairs.value("appearance_weight") * looks
        fused = fused - (pairs.value("max_fused_distance") - pairs.value("max_distance"))
        distance = torch.where(pairs.comparable & seen.high[:, None], fused, distance)
    limit = values["max_low_distance"] + seen.trust * (values["max_distance"] - values["max_low_distance"])
    affinity = 1 - distance * (1 / limit)[:, None]
    allowed = (overlap > 0) & (state.ids != 0)[:, :, None] & seen.usable[:, None]
    if settings.class_aware and seen.labels is not None:
        same = state.labels[:, :, None] == seen.labels[:, None]
        affinity = torch.where(same, affinity, affinity - _OTHER_CLASS)
        allowed = allowed & (same | may_relabel(values, state, seen.labels))
    weight = torch.where(state.ids > 0, 1, torch.full_like(state.age, _CANDIDATE))
    return torch.where(allowed, affinity * weight[:, :, None], -math.inf)


def _motion_distance(pairs: Pairs, lost: Tensor) -> tuple[Tensor, Tensor]:
    """The buffered IoU and the distance, each `[B, N, M]`."""
    values, state, seen = pairs.values, pairs.state, pairs.seen
    position, spread = state.motion.mean[0], state.motion.covariance[0].clamp(min=MIN_VARIANCE)
    sizes, anchor = box_sizes(position), values["anchor"]
    margin = pairs.value("buffer_scale") * spread[:, :2].sqrt()
    overlap = buffered_iou(*pairs.boxes, margin[:, :, :, None])

    per_miss, measured = (
        1 / (spread + (values["jitter"] * sizes).square()).sqrt(),
        from_boxes(pairs.settings, seen.boxes),
    )
    misses: Tensor | float = 0.0
    for axis in range(2):
        own, theirs = (part[:, axis] + anchor[:, axis] * part[:, 2 + axis] for part in (position, measured))
        offset = (theirs[:, None] - own[:, :, None]).abs() * (_OFFSET * values["foot_weight"] * per_miss[:, axis])[
            :, :, None
        ]
        resize = (measured[:, 2 + axis, None] - position[:, 2 + axis, :, None]).abs()
        misses = misses + offset + resize * (_RESIZE * values["height_weight"] * per_miss[:, 2 + axis])[:, :, None]

    before, now = (values["score_weight"] * statistics.confidence(values, own.scores) for own in (state, seen))
    absent = (state.age - values["elapsed"]).relu()
    reach = 4 * margin[:, 0] * margin[:, 1] / (sizes[:, 0] * sizes[:, 1]).clamp(min=MIN_VARIANCE)
    handicap = (
        _ABSENCE * lost
        + _LONG_ABSENCE * absent / (absent + _ABSENCE_TIME)
        + _VAGUENESS * reach / (reach + _VAGUE_REACH)
    )
    misses = misses / (1 + misses * (1 / _SATURATION))
    return overlap, (1 + handicap)[:, :, None] - overlap + misses + (before[:, :, None] - now[:, None]).abs()


def learn_appearance(pairs: Pairs, state: State, index: Tensor) -> State:
    """Note how far each track looks from its detection, `index` `[B, N]`, and from the detection before that one."""
    if pairs.comparable is None or state.statistics is None:
        return state
    assert pairs.seen.has_feature is not None and state.memory is not None
    clear, columns = pairs.seen.has_feature & pairs.seen.high, (index, index - 1)
    counted = (index > 0) & (state.ids > 0) & (state.memory.count > 0) & taken(clear, index) & taken(clear, index - 1)
    own, other = (pairs.distance("appearance").gather(2, at.clamp(min=0)[:, :, None])[:, :, 0] for at in columns)
    sums = statistics.with_appearance(state.statistics.appearance, counted, own, other)
    return replace(state, statistics=replace(state.statistics, appearance=sums))
