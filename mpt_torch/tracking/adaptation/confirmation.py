"""A new track is a hidden candidate until its detections add up to enough evidence. Only then does it get an id."""

from dataclasses import replace

import torch
from torch import Tensor

from mpt_torch.ops.boxes import all_pairs, iou
from mpt_torch.ops.roots import sqrt
from mpt_torch.ops.tiles import pairs_that_can_touch
from mpt_torch.tracking.adaptation.returns import recognise, retire_to_gallery
from mpt_torch.tracking.adaptation.scores import birth_confidence, scale_is_guessed
from mpt_torch.tracking.adaptation.statistics import has_moved
from mpt_torch.tracking.births import Births
from mpt_torch.tracking.coordinates import to_boxes
from mpt_torch.tracking.detections import Observed
from mpt_torch.tracking.settings import Settings, Values
from mpt_torch.tracking.state import Course, State

# Confidences.
_CONFIRMS_AT_ONCE = 0.79
_NEUTRAL = 0.52  # neither adds evidence nor takes it away
_DESPITE_OVERLAP = 0.7  # above this a detection adds evidence even on top of another track
_OVERLAP_PENALTY = 3.5  # for each unit of IoU beyond `max_overlap`

_EVIDENCE_RATE, _RATE_DESPITE_OVERLAP = 1.6, 0.43
_PERSISTENCE = 0.07  # the support of a faint detection that is there frame after frame
_DUPLICATE_IOU = 0.85  # from here on, a box of another class is likely a second name for one object
_BOX, _RANK, _STANDING, _SLOT, _LABEL = slice(0, 4), 4, 5, 6, 7  # channels in `_greatest_overlap`


def admit_candidates(state: State, births: Births) -> State:
    """Mark the new tracks as candidates, which have no id yet."""
    return replace(state, ids=torch.where(births.detection >= 0, -1, state.ids))


def retire(settings: Settings, values: Values, state: State, former_ids: Tensor) -> State:
    """End the missed candidates and the tracks that were lost for too long. The step began with `former_ids`."""
    patience = torch.where(state.ids > 0, values["max_age"], 0)
    return retire_to_gallery(values, replace(state, ids=torch.where(state.age > patience, 0, state.ids)), former_ids)


def confirm(settings: Settings, values: Values, state: State, seen: Observed, born: Tensor, tiled: bool) -> State:
    """Weigh this frame's detections of the candidates, some of which were just `born` `[B, N]`, and give out ids."""
    assert state.standing is not None and state.course is not None
    candidate, confidence = state.ids < 0, birth_confidence(values, state).detach()
    travel = torch.where(((state.ids != 0) & ~born)[:, None], state.course.travel, 0)
    cover = _greatest_overlap(settings, state, seen.labels is not None, tiled)
    excess = (cover - values["max_overlap"].detach()).relu() * settings.occlusion_aware_births
    net = confidence - _OVERLAP_PENALTY * excess
    support = torch.maximum(net - _NEUTRAL, _RATE_DESPITE_OVERLAP * (confidence - _DESPITE_OVERLAP))
    # A faint object speaks for itself by moving. One that keeps still does so while there is no scale to judge it by.
    persists = (excess <= 0) & (has_moved(travel, state.motion.mean[0]) | scale_is_guessed(values, state.labels))
    support = torch.where(persists, support.clamp(min=_PERSISTENCE), support)
    # Neighbouring frames repeat each other's errors, so evidence grows with the root of the time between them.
    gain = _EVIDENCE_RATE * sqrt(values["elapsed"].detach()) * support
    evidence = torch.where(born, 0, state.standing.evidence + gain)
    evidence = torch.where(candidate, torch.maximum(evidence, 1 + 2 * (net - _CONFIRMS_AT_ONCE)).clamp(0, 1), 0)
    ready = evidence >= 1
    if settings.tentative:
        ready = ready & (state.hits >= values["confirm_hits"])
    state = replace(state, standing=replace(state.standing, evidence=evidence), course=Course(travel, cover[:, None]))
    if state.memory is not None and state.memory.gallery is not None:
        state, ready = recognise(settings, values, state, ready)
    number = ready.cumsum(1, dtype=torch.float32).long()
    ids = torch.where(ready, state.last_id[:, None] + number, state.ids)
    return replace(state, ids=ids, last_id=state.last_id + number[:, -1])


def _greatest_overlap(settings: Settings, state: State, labelled: bool, tiled: bool) -> Tensor:
    """Find `[B, N]` each track's greatest IoU with another of this frame that has an id or is a better candidate."""
    boxes, present = to_boxes(settings, state.motion.mean[0].detach()), (state.ids != 0) & (state.age == 0)
    pairs = pairs_that_can_touch(tiled, boxes, present, boxes, state.ids != 0)

    # Of two with an id, each covers the other. Of two candidates with one score, the first slot covers the second.
    scores, identified = state.scores.detach(), state.ids > 0
    rank, standing = torch.where(present, torch.where(identified, 2, scores), -1), torch.where(identified, 1.5, scores)
    slots = torch.arange(state.capacity, dtype=rank.dtype, device=rank.device).expand_as(rank)
    terms = torch.stack([*boxes.unbind(1), rank, standing, slots, state.labels.to(rank.dtype)], 1)  # stored once
    other, own = all_pairs(pairs.rows(terms), pairs.columns(terms))
    overlap = iou(other[:, _BOX], own[:, _BOX])
    if settings.class_aware and labelled:
        duplicate = torch.where(other[:, _RANK] > 1, (overlap - _DUPLICATE_IOU) * (1 / (1 - _DUPLICATE_IOU)), 0)
        overlap = torch.where(other[:, _LABEL] == own[:, _LABEL], overlap, duplicate)
    later, lead = own[:, _SLOT] - other[:, _SLOT], other[:, _RANK] - own[:, _STANDING]
    covers = torch.where(lead == 0, later, lead * later.abs()) > 0
    return torch.where(state.ids != 0, pairs.by_column(torch.where(covers, overlap, 0).amax(1)).relu(), 0)
