"""One frame for B streams: predict -> camera warp -> distances -> match -> update -> retire -> births."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from mpt_torch.tracking import kalman, lifecycle
from mpt_torch.tracking.appearance import empty_memory, remember
from mpt_torch.tracking.births import Births, find_slots, newcomers
from mpt_torch.tracking.coordinates import to_boxes
from mpt_torch.tracking.detections import Detections, Observed, observe, unit_boxes
from mpt_torch.tracking.distances import Pairs, affinities
from mpt_torch.tracking.hypotheses.matching import match_with_hypotheses
from mpt_torch.tracking.matching import match
from mpt_torch.tracking.settings import Settings, Values
from mpt_torch.tracking.state import State, Tracks, per_stream, taken
from mpt_torch.tracking.tracked_boxes import origins

REFERENCE_RATE = 30.0  # `clock: seconds` counts frames of this rate, at which the papers chose their constants


def step(
    settings: Settings,
    values: Values,
    state: State,
    detections: Detections,
    warp: Tensor | None = None,
    dt: Tensor | None = None,
    active: Tensor | None = None,
    return_affinity: bool = False,
) -> tuple[State, Tracks]:
    """Advance every stream by one frame. `Tracker.forward` describes the arguments, and checks them."""
    seen = observe(settings, values, detections, active, state.age.dtype)
    if state.memory is None and seen.features is not None:
        state = replace(state, memory=empty_memory(settings, state.age, seen.features.shape[2]))
    before, lost = state, state.age > 0

    state, elapsed = _predict(settings, values, state, lost, dt, warp)
    pairs = Pairs(settings, values, state, seen, origins(seen, warp) if settings.reads_predictions else None)
    affinity = affinities(pairs, lost)
    if settings.postpones:
        state, matches, revise = match_with_hypotheses(pairs, affinity, lost, elapsed, warp)
    else:
        matches = match(pairs, affinity, lost)
    state = _update(settings, values, state, seen, matches.detection, lost)
    state = lifecycle.retire(settings, values, state)
    births = find_slots(newcomers(settings, values, state, seen, matches), state.ids == 0)
    state = _start(settings, values, state, seen, births)
    index = torch.maximum(matches.detection, births.detection)
    state = _record(settings, values, state, seen, index, births.detection >= 0, matches.undecided)
    state, revisions = revise(state, births.detection) if settings.postpones else (state, None)
    if settings.remove_duplicates:
        state = lifecycle.remove_duplicates(settings, values, state)
        index = torch.where(state.ids > 0, index, -1)

    if active is not None:
        state = _hold(active, state, before)
    boxes = to_boxes(settings, state.motion.mean[0])
    if settings.blend_boxes:
        share = torch.where(index >= 0, values["detection_share"], 0)[:, None]
        boxes = boxes + share * (taken(seen.boxes, index) - boxes)
    shown = lifecycle.shown(settings, values, state, boxes)
    return state, Tracks(
        valid=shown & (index >= 0),
        ids=state.ids,
        boxes=boxes.transpose(1, 2).contiguous(),
        scores=state.scores,
        detection_index=index,
        labels=state.labels,
        lost=shown & (state.age > 0),
        overflow=births.overflow,
        ignored=seen.ignored,
        optimal=matches.optimal,
        affinity=affinity[:, :, : detections.scores.shape[1]] if return_affinity else None,
        revisions=revisions,
    )


def _predict(
    settings: Settings, values: Values, state: State, lost: Tensor, dt: Tensor | None, warp: Tensor | None
) -> tuple[State, Tensor]:
    """The state as it is expected in this frame, and the time `[B, 1]` since the last."""
    frame = torch.ones_like(state.age[:, :1])
    if settings.clock == "seconds":
        frame = frame * (REFERENCE_RATE / values["frame_rate"])
    elapsed = frame
    if dt is not None and settings.clock != "steps":
        # Time never stands still or runs back: an age of 0 means "seen in this frame".
        elapsed = frame * dt.to(frame.dtype).nan_to_num(1.0).clamp(1e-3, 1e6)[:, None]
    age = state.age + elapsed
    motion = kalman.advance(settings, values, state.motion, lost, elapsed, warp)
    if state.lifetime is not None:
        state = replace(state, lifetime=state.lifetime + elapsed)
    # A track that outlived its patience in the frames that were skipped must not be matched.
    ids = torch.where(age - frame > values["max_age"], 0, state.ids)
    return replace(state, motion=motion, age=age, ids=ids), elapsed


def _update(settings: Settings, values: Values, state: State, seen: Observed, index: Tensor, lost: Tensor) -> State:
    matched = index >= 0
    motion = kalman.update(settings, values, state.motion, taken(seen.boxes, index), taken(seen.scores, index))
    return replace(
        state,
        motion=kalman.choose(matched, motion, state.motion),
        age=torch.where(matched, 0, state.age),
        hits=lifecycle.count_hits(settings, state, matched, lost),
    )


def _start(settings: Settings, values: Values, state: State, seen: Observed, births: Births) -> State:
    """Begin the new tracks. Slots that stay free are wiped too, so that nothing in them can grow without bound."""
    born, kept = births.detection >= 0, state.ids > 0
    boxes = torch.where(born[:, None], taken(seen.boxes, births.detection), unit_boxes(seen.boxes))
    return replace(
        state,
        motion=kalman.choose(kept, state.motion, kalman.initiate(settings, values, boxes)),
        ids=torch.where(born, state.last_id[:, None] + births.number, state.ids),
        age=torch.where(kept, state.age, 0),
        hits=torch.where(kept, state.hits, lifecycle.first_hits(settings, values, state, born)),
        lifetime=None if state.lifetime is None else torch.where(kept, state.lifetime, 0),
        last_id=state.last_id + births.total,
        steps=state.steps + 1,
    )


def _record(
    settings: Settings,
    values: Values,
    state: State,
    seen: Observed,
    index: Tensor,
    born: Tensor,
    undecided: Tensor | None,
) -> State:
    """Keep the score, label and embedding of each slot's detection, `index` `[B, N]`."""
    took, alive = index >= 0, state.ids > 0
    labels, memory = torch.where(alive & ~born, state.labels, 0), state.memory
    if seen.labels is not None:
        labels = torch.where(took, taken(seen.labels, index), labels)
    if memory is not None and seen.features is not None and seen.has_feature is not None:
        streams = torch.arange(index.shape[0], device=index.device)[:, None]
        # Low detections are mostly hidden, so their crops show somebody else.
        fresh = took & taken(seen.has_feature & seen.high, index)
        if undecided is not None:
            fresh = fresh & (born | ~undecided)
        memory = remember(settings, values, memory, seen.features[streams, index.clamp(min=0)], fresh, born)
    elif memory is not None:
        forgotten = torch.where(born[:, :, None], 0, memory.total)
        memory = replace(memory, total=forgotten, count=torch.where(born, 0, memory.count))
    scores = torch.where(took, taken(seen.scores, index), torch.where(alive, state.scores, 0))
    return replace(state, scores=scores, labels=labels, memory=memory)


def _hold(active: Tensor, state: State, before: State) -> State:
    """Undo the step for streams that sit it out. Their memory took no feature, and is too large to copy."""
    held = pytree.tree_map(
        lambda new, old: torch.where(per_stream(active, new), new, old),
        replace(state, memory=None),
        replace(before, memory=None),
    )
    return replace(held, memory=state.memory)
