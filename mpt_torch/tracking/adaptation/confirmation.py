"""A new track is a hidden candidate until its detections add up to enough evidence. Only then does it get an id."""

from dataclasses import replace

import torch
from torch import Tensor

from mpt_torch.ops.boxes import all_pairs, iou
from mpt_torch.tracking.adaptation.returns import recognise
from mpt_torch.tracking.adaptation.scores import birth_confidence
from mpt_torch.tracking.coordinates import to_boxes
from mpt_torch.tracking.settings import Settings, Values
from mpt_torch.tracking.state import State

# Confidences.
_AT_ONCE = 0.8  # enough on its own
_NEUTRAL = 0.49  # neither adds evidence nor takes it away
_INSISTENT = 0.7  # above this a detection adds evidence even on top of another track
_COVER_PENALTY = 3.0  # for each unit of IoU beyond `max_overlap`

_RATE, _INSISTENT_RATE = 1.2, 0.48
_TWIN = 0.85  # the IoU from which a box of another class is likely a second name for one object


def confirm(settings: Settings, values: Values, state: State, born: Tensor) -> State:
    """Weigh this frame's detections of the candidates, some of which were just `born` `[B, N]`, and give out ids."""
    assert state.standing is not None
    candidate, trust = state.ids < 0, birth_confidence(values, state.scores).detach()
    net = trust
    if settings.occlusion_aware_births:
        net = trust - _COVER_PENALTY * (_cover(settings, state) - values["max_overlap"].detach()).relu()
    # Neighbouring frames repeat each other's errors, so evidence grows with the root of the time between them.
    gain = (
        _RATE
        * values["elapsed"].detach().sqrt()
        * torch.maximum(net - _NEUTRAL, _INSISTENT_RATE * (trust - _INSISTENT))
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


def _cover(settings: Settings, state: State) -> Tensor:
    """`[B, N]`: each track's greatest IoU with a track of this frame that has an id, or else a better score."""
    boxes, slots = (
        to_boxes(settings, state.motion.mean[0].detach()),
        torch.arange(state.capacity, device=state.ids.device),
    )
    rank = torch.where((state.ids != 0) & (state.age == 0), torch.where(state.ids > 0, 2, state.scores.detach()), -1)
    slots = slots.to(rank.dtype)
    overlap, theirs, own = iou(*all_pairs(boxes, boxes)), rank[:, :, None], rank[:, None]
    if settings.class_aware:
        labels = state.labels.to(rank.dtype)
        twin = torch.where(theirs > 1, (overlap - _TWIN) * (1 / (1 - _TWIN)), 0)
        overlap = torch.where(labels[:, :, None] == labels[:, None], overlap, twin)
    return torch.where((theirs > own) | ((theirs == own) & (slots[:, None] < slots)), overlap, 0).amax(1)
