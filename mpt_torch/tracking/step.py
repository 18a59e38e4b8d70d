"""One frame for B streams: predict -> camera warp -> distances -> match -> update -> retire -> births."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from mpt_torch.tracking import kalman, lifecycle
from mpt_torch.tracking.adaptation import distances as adaptive_distances
from mpt_torch.tracking.adaptation import kalman as adaptive_kalman
from mpt_torch.tracking.adaptation.classes import vote
from mpt_torch.tracking.adaptation.confirmation import confirm
from mpt_torch.tracking.adaptation.returns import retire_to_gallery
from mpt_torch.tracking.adaptation.scores import calibrated
from mpt_torch.tracking.adaptation.statistics import estimates
from mpt_torch.tracking.appearance import empty_memory, remember
from mpt_torch.tracking.association import associate
from mpt_torch.tracking.births import Births, find_slots, newcomers
from mpt_torch.tracking.crowds import eager_tiles_pay
from mpt_torch.tracking.detections import Detections, Observed, observe, unit_boxes
from mpt_torch.tracking.report import reported_boxes
from mpt_torch.tracking.settings import REFERENCE_RATE, Settings, Values
from mpt_torch.tracking.state import State, Tracks, per_stream, taken


def step(
    settings: Settings,
    values: Values,
    state: State,
    detections: Detections,
    warp: Tensor | None = None,
    dt: Tensor | None = None,
    active: Tensor | None = None,
    return_affinity: bool = False,
    tiled: bool = False,
) -> tuple[State, Tracks]:
    """Advance every stream by one frame. `Tracker.forward` describes the arguments, and checks them.

    A `tiled` step pairs only boxes that can touch. An eager one does so by itself in a large crowd.
    """
    values, seen, state = _observe(settings, values, state, detections, dt, active)
    before, lost = state, state.age > 0
    tiled = tiled or (not return_affinity and eager_tiles_pay(settings, values, seen, state.capacity))

    state = _predict(settings, values, state, lost, warp)
    state, matches, affinity, revise = associate(settings, values, state, seen, lost, warp, tiled)
    state = _update(settings, values, state, seen, matches.detection, lost)
    state = retire_to_gallery(values, lifecycle.retire(settings, values, state), before.ids)
    births = find_slots(newcomers(settings, values, state, seen, matches, tiled), state.ids == 0, tiled)
    index, born = torch.maximum(matches.detection, births.detection), births.detection >= 0
    state = _start(settings, values, state, seen, births)
    state = _record(settings, values, state, seen, index, born, matches.undecided)
    state = confirm(settings, values, state, born, seen.labels is not None, tiled) if settings.adaptive else state
    state, revisions = revise(state, births.detection)
    if settings.remove_duplicates:
        state = lifecycle.remove_duplicates(settings, values, state)
        index = torch.where(state.ids > 0, index, -1)

    if active is not None:
        state = _hold(active, state, before)
    boxes = reported_boxes(settings, values, state, seen, index)
    shown = lifecycle.shown(settings, values, state, boxes)
    return state, Tracks(
        valid=shown & (index >= 0),
        ids=state.ids.clamp(min=0) if settings.adaptive else state.ids,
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


def _observe(
    settings: Settings, values: Values, state: State, detections: Detections, dt: Tensor | None, active: Tensor | None
) -> tuple[Values, Observed, State]:
    """The values with what holds for this frame, the clean detections, and a state with room for their embeddings."""
    elapsed = frame = torch.ones_like(state.age[:, :1])
    if settings.clock == "seconds":
        elapsed = frame = frame * (REFERENCE_RATE / values["frame_rate"])
    if dt is not None and settings.clock != "steps":
        # Time never stands still or runs back: an age of 0 means "seen in this frame".
        elapsed = frame * dt.to(frame.dtype).nan_to_num(1.0).clamp(1e-3, 1e6)[:, None]
    values = values | {"frame": frame, "elapsed": elapsed}
    seen = observe(settings, values, detections, active, state.age.dtype)
    if state.statistics is not None:
        values = values | estimates(state.statistics, elapsed)
        seen = calibrated(values, seen)
    if state.memory is None and seen.features is not None:
        state = replace(state, memory=empty_memory(settings, state.age, seen.features.shape[2]))
    return values, seen, state


def _predict(settings: Settings, values: Values, state: State, lost: Tensor, warp: Tensor | None) -> State:
    elapsed = values["elapsed"]
    age = state.age + elapsed
    motion = (adaptive_kalman if settings.adaptive else kalman).advance(
        settings, values, state.motion, lost, elapsed, warp
    )
    if state.lifetime is not None:
        state = replace(state, lifetime=state.lifetime + elapsed)
    # A track that outlived its patience in the frames that were skipped must not be matched.
    return replace(
        state, motion=motion, age=age, ids=torch.where(age - values["frame"] > values["max_age"], 0, state.ids)
    )


def _update(settings: Settings, values: Values, state: State, seen: Observed, index: Tensor, lost: Tensor) -> State:
    matched = index >= 0
    if settings.adaptive:
        state = adaptive_kalman.correct(settings, values, state, seen, index, lost)
        state = adaptive_distances.learn_appearance(settings, state, seen, index)
    else:
        motion = kalman.update(settings, values, state.motion, taken(seen.boxes, index), taken(seen.scores, index))
        state = replace(state, motion=kalman.choose(matched, motion, state.motion))
    hits = lifecycle.count_hits(settings, state, matched, lost)
    return replace(state, age=torch.where(matched, 0, state.age), hits=hits)


def _start(settings: Settings, values: Values, state: State, seen: Observed, births: Births) -> State:
    """Begin the new tracks. Slots that stay free are wiped too, so that nothing in them can grow without bound."""
    born, kept = births.detection >= 0, state.ids != 0
    boxes = torch.where(born[:, None], taken(seen.boxes, births.detection), unit_boxes(seen.boxes))
    fresh = (adaptive_kalman if settings.adaptive else kalman).initiate(settings, values, boxes)
    return replace(
        state,
        motion=kalman.choose(kept, state.motion, fresh),
        ids=torch.where(born, -1 if settings.adaptive else state.last_id[:, None] + births.number, state.ids),
        age=torch.where(kept, state.age, 0),
        hits=torch.where(kept, state.hits, lifecycle.first_hits(settings, values, state, born)),
        lifetime=None if state.lifetime is None else torch.where(kept, state.lifetime, 0),
        last_id=state.last_id if settings.adaptive else state.last_id + births.total,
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
    took, alive = index >= 0, state.ids != 0
    labels, memory = torch.where(alive & ~born, state.labels, 0), state.memory
    if settings.adaptive and seen.labels is not None:
        state = vote(state, taken(seen.labels, index), took, alive & ~born)
        labels = state.labels
    elif seen.labels is not None:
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
        portrait = None if memory.portrait is None else torch.where(born[:, :, None], 0, memory.portrait)
        memory = replace(memory, total=forgotten, portrait=portrait, count=torch.where(born, 0, memory.count))
    scores = torch.where(took, taken(seen.scores, index), torch.where(alive, state.scores, 0))
    return replace(state, scores=scores, labels=labels, memory=memory)


def _hold(active: Tensor, state: State, before: State) -> State:
    """Undo the step for streams that sit it out. Their memory took no feature, and is too large to copy."""

    def held(new: Any, old: Any) -> Any:
        return pytree.tree_map(lambda now, then: torch.where(per_stream(active, now), now, then), new, old)

    memory = state.memory
    if memory is not None and memory.gallery is not None and before.memory is not None:
        memory = replace(memory, gallery=held(memory.gallery, before.memory.gallery))
    return replace(held(replace(state, memory=None), replace(before, memory=None)), memory=memory)
