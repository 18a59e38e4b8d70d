"""From tracks and detections to the one matrix that is matched."""

import math
from typing import get_args

import torch
from torch import Tensor

from mpt_torch.ops import boxes as geometry
from mpt_torch.tracking.appearance import appearance_distance
from mpt_torch.tracking.coordinates import to_boxes
from mpt_torch.tracking.detections import MIN_SIZE, Observed
from mpt_torch.tracking.kalman import mahalanobis
from mpt_torch.tracking.settings import Settings, TrackedDistance, Values
from mpt_torch.tracking.state import State
from mpt_torch.tracking.tracked_boxes import Origins, tracked_distance

_TRACKED = get_args(TrackedDistance)
_APART = 1e3  # finite, so that gradients are too


class Pairs:
    """The distances `[B, N, M]` between all tracks and detections, each computed once and only if asked for."""

    def __init__(
        self, settings: Settings, values: Values, state: State, seen: Observed, origins: Origins | None
    ) -> None:
        self.settings, self.values, self.state, self.seen, self.origins = settings, values, state, seen, origins
        self.boxes = geometry.all_pairs(to_boxes(settings, state.motion.mean[0]), seen.boxes)
        self.known: dict[str, Tensor] = {}
        self.comparable: Tensor | None = None  # where both sides have an appearance
        if state.memory is not None and seen.features is not None and seen.has_feature is not None:
            self.comparable = (state.memory.count > 0)[:, :, None] & seen.has_feature[:, None]
            self.known["appearance"] = appearance_distance(settings, state.memory, seen.features)

    def value(self, name: str) -> Tensor:
        """A numeric setting as `[B, 1, 1]`."""
        return self.values[name][:, :, None]

    def distance(self, name: str) -> Tensor:
        if name not in self.known:
            self.known[name] = self._compute(name)
        return self.known[name]

    def _compute(self, name: str) -> Tensor:
        if name == "iou":
            return 1 - geometry.iou(*self.boxes)
        if name == "diou":
            return self.distance("iou") + geometry.relative_offset(*self.boxes)
        if name == "giou":
            return 1 - geometry.generalized_iou(*self.boxes)
        if name == "ciou":
            return 1 - geometry.complete_iou(*self.boxes)
        if name == "l2":
            return geometry.squared_offset(*self.boxes).clamp(min=1e-24).sqrt()
        if name == "mahalanobis":
            return mahalanobis(self.settings, self.values, self.state.motion, self.seen.boxes)
        if name == "rda":
            near = (self.distance("iou") + geometry.relative_offset(*self.boxes, feet=True)) * 0.5
            return torch.where(
                near < self.value("rda_threshold"), near, (near + geometry.aspect_mismatch(*self.boxes)) * 0.5
            )
        if name == "buffered":
            return self._buffered()
        if name in _TRACKED:
            assert self.origins is not None
            return tracked_distance(self.settings, name, self.boxes[0][:, :, :, 0], self.origins)
        if name == "motion":
            motion = self.distance(self.settings.motion_distance)
            return 1 - (1 - motion) * self.seen.scores[:, None] if self.settings.score_fusion else motion
        return self._fused()

    def _buffered(self) -> Tensor:
        """An overlap that forgives what the filter does not know, and three cues to how far away a person stands."""
        tracks, detections = self.boxes
        deviation = self.state.motion.covariance[0][:, :2].clamp(min=MIN_SIZE**2).sqrt()
        overlap = geometry.buffered_iou(tracks, detections, (self.value("buffer_scale") * deviation)[:, :, :, None])
        feet = (tracks[:, 3] - detections[:, 3]).abs() / geometry.hull_size(tracks, detections)[1]
        own, theirs = tracks[:, 3] - tracks[:, 1], detections[:, 3] - detections[:, 1]
        height = (own - theirs).abs() / torch.maximum(own, theirs)
        score = (self.state.scores[:, :, None] - self.seen.scores[:, None]).abs()
        depth = self.value("foot_weight") * feet + self.value("height_weight") * height
        # Boxes that do not touch stay out of reach, however alike they look.
        return torch.where(overlap > 0, 1 - overlap + depth + self.value("score_weight") * score, _APART)

    def _fused(self) -> Tensor:
        motion = self.value("motion_weight") * self.distance("motion")
        appearance = self.value("appearance_weight") * self.distance("appearance")
        if self.settings.fusion == "sum":
            fused = motion + appearance
        else:
            trusted = self.distance("appearance") <= self.value("max_appearance_distance")
            trusted = trusted & (1 - self.distance("iou") >= self.value("appearance_overlap"))
            fused = torch.where(trusted, torch.minimum(motion, appearance), motion)
        return fused

    def affinity(self, name: str, limit: str) -> Tensor:
        """1 - distance / limit: the paper's beta puts all distances on one scale in the same way."""
        affinity = 1 - self.distance(name) * (1 / self.value(limit))
        if name == "fused" and self.settings.overlap_gate:
            return torch.where(1 - self.distance("iou") > self.value("min_overlap"), affinity, -math.inf)
        return affinity


def _to_high(pairs: Pairs, limit: str = "max_distance", fused_limit: str = "max_fused_distance") -> Tensor:
    affinity, gate = pairs.affinity("motion", limit), pairs.settings.gate
    if pairs.comparable is not None:
        affinity = torch.where(pairs.comparable, pairs.affinity("fused", fused_limit), affinity)
    if gate == "none" or (gate == "appearance" and pairs.comparable is None):
        return affinity
    shut = pairs.distance(gate) > pairs.value("max_gate_distance")
    if gate == "appearance" and pairs.comparable is not None:
        shut = shut & pairs.comparable
    return torch.where(shut, -math.inf, affinity)


def _to_low(pairs: Pairs) -> Tensor:
    name = pairs.settings.low_distance
    if name not in ("appearance", "fused"):
        return pairs.affinity(name, "max_low_distance")
    by_overlap = pairs.affinity("iou", "max_low_distance")
    if pairs.comparable is None:
        return by_overlap
    return torch.where(pairs.comparable, pairs.affinity(name, "max_low_distance"), by_overlap)


def affinities(pairs: Pairs, lost: Tensor) -> Tensor:
    """`[B, N, M]`: above 0 where a pair is within its limit, 1 at distance 0, and -inf where it is forbidden.

    `lost` `[B, N]` marks the tracks that the last step did not see.
    """
    settings, seen = pairs.settings, pairs.seen
    if settings.matching in ("single", "cascade"):
        return high_affinities(pairs)
    high, allowed = seen.high[:, None], seen.usable[:, None]
    if not settings.low_to_inactive:
        allowed = allowed & (high | ~lost[:, :, None])
    return _only(pairs, allowed, torch.where(high, _to_high(pairs), _to_low(pairs)))


def high_affinities(pairs: Pairs) -> Tensor:
    """`[B, N, M]` likewise, with the high detections alone."""
    return _only(pairs, pairs.seen.high[:, None], _to_high(pairs))


def rematch_affinities(pairs: Pairs) -> Tensor:
    """`[B, N, M]` likewise, for the last stage."""
    name, limit = pairs.settings.rematch_distance, "max_rematch_distance"
    affinity = _to_high(pairs, limit, limit) if name == "same" else pairs.affinity(name, limit)
    return _only(pairs, pairs.seen.high[:, None], affinity)


def _only(pairs: Pairs, allowed: Tensor, affinity: Tensor) -> Tensor:
    """Forbid all but the `allowed` pairs of a live track and a detection of its class."""
    allowed = allowed & (pairs.state.ids > 0)[:, :, None]
    if pairs.settings.class_aware and pairs.seen.labels is not None:
        allowed = allowed & (pairs.state.labels[:, :, None] == pairs.seen.labels[:, None])
    return torch.where(allowed, affinity, -math.inf)
