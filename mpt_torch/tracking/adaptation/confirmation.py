"""A new track is a hidden candidate until its detections add up to enough evidence. Only then does it get an id."""

from dataclasses import replace

import torch
from torch import Tensor

from mpt_torch.ops.boxes import all_pairs, iou
from mpt_torch.ops.roots import sqrt
from mpt_torch.ops.tiles import pairs_that_can_touch
from mpt_torch.tracking.adaptation.returns import recognise
from mpt_torch.tracking.adaptation.scores import birth_confidence
from mpt_torch.tracking.coordinates import to_boxes
from mpt_torch.tracking.settings import Settings, Values
from mpt_torch.tracking.state import State

# Confidences.
_AT_ONCE = 0.79  # enough on its own
_NEUTRAL = 0.52  # neither adds evidence nor takes it away
_INSISTENT = 0.7  # above this a detection adds evidence even on top of another track
_COVER_PENALTY = 3.5  # for each unit of IoU beyond `max_overlap`

_RATE, _INSISTENT_RATE = 1.6, 0.43
_TWIN = 0.85  # the IoU from which a box of another class is likely a second name for one object


def confirm(settings: Settings, values: Values, state: State, born: Tensor, labelled: bool, tiled: bool) -> State:
    """Weigh this frame's detections of the candidates, some of which were just `born` `[B, N]`, and give out ids."""
    assert state.standing is not None
    candidate, trust = state.ids < 0, birth_confidence(values, state.scores).detach()
    net = trust
    if settings.occlusion_aware_births:
        net = (
            trust - _COVER_PENALTY * (_cover(settings, state, labelled, tiled) - values["max_overlap"].detach()).relu()
        )
    # Neighbouring frames repeat each other's errors, so evidence grows with the root of the time between them.
    gain = (
        _RATE * sqrt(values["elapsed"].detach()) * torch.maximum(net - _NEUTRAL, _INSISTENT_RATE * (trust - _INSISTENT))
    )
    evidence = torch.where(born, 0, state.standing.evidence + gain)
    evidence = torch.where(candidate, torch.maximum(evidence, 1 + 2 * (net - _AT_ONCE)).clamp(0, 1), 0)
    ready = evidence >= 1
    if settings.tentative:
        ready = ready & (state.hits >= values["confirm_hits"])
    state = replace(state, standing=replace(state.standing, evidence=evidence))
    if state.memory is not None and state.memory.gallery is not None:
        state, ready = recognise(settings, values, state, ready)
    number = ready.cumsum(1, dtype=torch.float32).long()
    ids = torch.where(ready, state.last_id[:, None] + number, state.ids)
    return replace(state, ids=ids, last_id=state.last_id + number[:, -1])


def _cover(settings: Settings, state: State, labelled: bool, tiled: bool) -> Tensor:
    """`[B, N]`: each candidate's greatest IoU with a track of this frame that has an id, or else a better score."""
    boxes, present = to_boxes(settings, state.motion.mean[0].detach()), (state.ids != 0) & (state.age == 0)
    pairs = pairs_that_can_touch(tiled, boxes, present, boxes, present)

    rank = torch.where(present, torch.where(state.ids > 0, 2, state.scores.detach()), -1)
    slots = torch.arange(state.capacity, dtype=rank.dtype, device=rank.device).expand_as(rank)
    terms = torch.stack([*boxes.unbind(1), rank, slots, state.labels.to(rank.dtype)], 1)  # stored once, as floats
    theirs, own = all_pairs(pairs.rows(terms), pairs.columns(terms))
    overlap = iou(theirs[:, :4], own[:, :4])
    if settings.class_aware and labelled:
        twin = torch.where(theirs[:, 4] > 1, (overlap - _TWIN) * (1 / (1 - _TWIN)), 0)
        overlap = torch.where(theirs[:, 6] == own[:, 6], overlap, twin)
    lead = torch.where(theirs[:, 4] == own[:, 4], own[:, 5] - theirs[:, 5], theirs[:, 4] - own[:, 4])
    return pairs.by_column(torch.where(lead > 0, overlap, 0).amax(1))
