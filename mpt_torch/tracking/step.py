"""One frame for B streams: predict -> camera warp -> distances -> match -> update -> retire -> births."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from mpt_torch.tracking import kalman, lifecycle
from mpt_torch.tracking.appearance import empty_memory, remember
from mpt_torch.tracking.association import associate
from mpt_torch.tracking.births import Births, find_slots, unmatched_detections
from mpt_torch.tracking.crowds import eager_tiles_pay
from mpt_torch.tracking.detections import Detections, Observed, observe, unit_boxes
from mpt_torch.tracking.report import passes_output_filter
from mpt_torch.tracking.settings import REFERENCE_RATE, Settings, Values
from mpt_torch.tracking.stages import Stages
from mpt_torch.tracking.state import State, Tracks, per_stream, taken


def step(
    stages: Stages,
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
    values, seen = stages.calibrate(settings, values, state, seen)
    before, lost = state, state.age > 0
    tiled = tiled or (not return_affinity and eager_tiles_pay(settings, values, seen, state.capacity))

    state = _grow_older(values, state)
    state = replace(state, motion=stages.predict(settings, values, state.motion, lost, values["elapsed"], warp))
    state, matches, affinity, revise = associate(stages.affinity, settings, values, state, seen, lost, warp, tiled)
    state = stages.correct(settings, values, state, seen, matches.detection, lost)
    state = lifecycle.count_hits(settings, state, matches.detection >= 0, lost)
    state = stages.retire(settings, values, state, before.ids)

    wanted = unmatched_detections(seen, matches) & stages.may_start(settings, values, state, seen, tiled)
    births = find_slots(wanted, state.ids == 0, tiled)
    index, born = torch.maximum(matches.detection, births.detection), births.detection >= 0
    state = _start(stages, settings, values, state, seen, births)
    state = stages.classify(state, seen, index, born)
    state = _record(settings, values, state, seen, index, born, matches.undecided)
    state = stages.confirm(settings, values, state, seen, born, tiled)
    state, revisions = revise(state, births.detection)
    state, index = lifecycle.remove_duplicates(settings, values, state, index)

    if active is not None:
        state = _hold(active, state, before)
    ids, boxes, shown = stages.report(settings, values, state, seen, index)
    shown = passes_output_filter(settings, values, boxes, shown)
    return state, Tracks(
        valid=shown & (index >= 0),
        ids=ids,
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
    """Add this frame's time step to the values, clean the detections, and make room for their embeddings."""
    elapsed = frame = torch.ones_like(state.age[:, :1])
    if settings.clock == "seconds":
        elapsed = frame = frame * (REFERENCE_RATE / values["frame_rate"])
    if dt is not None and settings.clock != "steps":
        # Time never stands still or runs back: an age of 0 means "seen in this frame".
        elapsed = frame * dt.to(frame.dtype).nan_to_num(1.0).clamp(1e-3, 1e6)[:, None]
    values = values | {"frame": frame, "elapsed": elapsed}
    seen = observe(settings, values, detections, active, state.age.dtype)
    if state.memory is None and seen.features is not None:
        state = replace(state, memory=empty_memory(settings, state.age, seen.features.shape[2]))
    return values, seen, state


def _grow_older(values: Values, state: State) -> State:
    """Add the time step to each age. A track that outlived its patience in skipped frames must not be matched."""
    age = state.age + values["elapsed"]
    lifetime = None if state.lifetime is None else state.lifetime + values["elapsed"]
    ids = torch.where(age - values["frame"] > values["max_age"], 0, state.ids)
    return replace(state, age=age, lifetime=lifetime, ids=ids)


def _start(stages: Stages, settings: Settings, values: Values, state: State, seen: Observed, births: Births) -> State:
    """Begin the new tracks. Slots that stay free are wiped too, so that nothing in them can grow without bound."""
    born, kept = births.detection >= 0, state.ids != 0
    boxes = torch.where(born[:, None], taken(seen.boxes, births.detection), unit_boxes(seen.boxes))
    return replace(
        stages.admit(state, births),
        motion=kalman.choose(kept, state.motion, stages.initiate(settings, values, boxes)),
        age=torch.where(kept, state.age, 0),
        hits=torch.where(kept, state.hits, lifecycle.first_hits(settings, values, state, born)),
        lifetime=None if state.lifetime is None else torch.where(kept, state.lifetime, 0),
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
    """Keep the score and the embedding of each slot's detection, `index` `[B, N]`."""
    took, alive, memory = index >= 0, state.ids != 0, state.memory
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
    return replace(state, scores=scores, memory=memory)


def _hold(active: Tensor, state: State, before: State) -> State:
    """Undo the step for streams that sit it out. Their memory took no feature, and is too large to copy."""

    def held(new: Any, old: Any) -> Any:
        return pytree.tree_map(lambda now, then: torch.where(per_stream(active, now), now, then), new, old)

    memory = state.memory
    if memory is not None and memory.gallery is not None and before.memory is not None:
        memory = replace(memory, gallery=held(memory.gallery, before.memory.gallery))
    return replace(held(replace(state, memory=None), replace(before, memory=None)), memory=memory)
