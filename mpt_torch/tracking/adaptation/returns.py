"""Somebody who comes back within `return_window` gets the old id by appearance, wherever in the image that is."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from mpt_torch.tracking.adaptation.statistics import relative_distance
from mpt_torch.tracking.appearance import from_similarity, inverse_length
from mpt_torch.tracking.settings import REFERENCE_RATE, Settings, Values
from mpt_torch.tracking.state import Gallery, State, rows_of, taken

_MIN_TRACK_TIME = 15.0  # in 1/30 s; a shorter track is more often a stray box than somebody who can be recognised
_DECISION_DELAY = 10.0  # in 1/30 s; the first crop of somebody who walks into the image shows only a part of them
_EARLY_LIMIT = 0.5  # factor on the limit during that delay


def _recognisable(values: Values, state: State) -> Tensor:
    """Mark `[B, N]` the tracks that have an appearance, and have been seen for long enough to trust it."""
    assert state.memory is not None
    return (state.memory.count > 0) & (state.hits * values["interval"] >= _MIN_TRACK_TIME)


def retire_to_gallery(values: Values, state: State, former_ids: Tensor) -> State:
    """Put the tracks that have just ended, which had `former_ids` `[B, N]`, in place of the gallery's oldest."""
    if (memory := state.memory) is None or (gallery := memory.gallery) is None:
        return state
    size = gallery.ids.shape[1]
    queue = ((former_ids > 0) & (state.ids == 0) & _recognisable(values, state)).cumsum(1, dtype=torch.float32)
    turn = (torch.arange(size, device=queue.device) + size - gallery.cursor[:, None]) % size + 1
    filled = turn <= queue[:, -1:]
    slot = torch.where(filled, (queue[:, :, None] < turn[:, None]).sum(1), 0)
    age = torch.where(filled, taken(state.age, slot), gallery.age + values["elapsed"])
    ids = torch.where(filled, taken(former_ids, slot), gallery.ids)
    assert memory.portrait is not None
    features = rows_of(memory.portrait, slot)
    gallery = Gallery(
        ids=ids,
        labels=torch.where(filled, taken(state.labels, slot), gallery.labels),
        age=torch.where(ids > 0, age, 0),
        features=torch.where(filled[:, :, None], features * inverse_length(features), gallery.features),
        cursor=(gallery.cursor + queue[:, -1].long()) % size,
    )
    return replace(state, memory=replace(memory, gallery=gallery))


def recognise(settings: Settings, values: Values, state: State, ready: Tensor) -> tuple[State, Tensor]:
    """Give the `ready` `[B, N]` candidates the id of a lost or ended track where each is the other's best likeness.

    Also gives those that are to get a new id now. The others wait a moment for a better look.
    """
    memory = state.memory
    assert memory is not None and memory.gallery is not None and memory.portrait is not None
    # Whole tracks are compared, since the last crops of one mostly show what hid it.
    gallery, features = memory.gallery, memory.portrait * inverse_length(memory.portrait)
    ids, age, labels = (
        torch.cat([getattr(state, name), getattr(gallery, name)], 1) for name in ("ids", "age", "labels")
    )
    described = torch.cat([_recognisable(values, state), gallery.ids > 0], 1)
    frames = values["frame_rate"] if settings.clock != "seconds" else REFERENCE_RATE
    away = described & (ids > 0) & (age > 0) & (age <= values["return_window"] * frames)
    watched = (state.hits * values["elapsed"]).detach()
    # Two who were in view at the same time are two.
    possible = (ready & (memory.count > 0))[:, :, None] & away[:, None] & (age[:, None] >= watched[:, :, None] - 1e-3)
    if settings.class_aware:
        possible = possible & (state.labels[:, :, None] == labels[:, None])
    similarity = torch.cat([features @ others.transpose(1, 2) for others in (features, gallery.features)], 2)
    distance = relative_distance(values, from_similarity(settings, similarity))
    limit = values["max_return_distance"] * torch.where(watched < _DECISION_DELAY, _EARLY_LIMIT, 1.0)
    distance = torch.where(possible & (distance < limit[:, :, None]), distance, math.inf)

    best_track, best_candidate = distance.argmin(2), distance.argmin(1)
    slots = torch.arange(state.capacity, device=ids.device)
    found = (distance.amin(2) < math.inf) & (taken(best_candidate, best_track) == slots)
    mutual = taken(best_track, best_candidate) == torch.arange(ids.shape[1], device=ids.device)
    replaced = taken(found, best_candidate) & mutual
    slot_ids, gallery_ids = torch.where(replaced, 0, ids).split([state.capacity, gallery.ids.shape[1]], 1)
    memory = replace(memory, gallery=replace(gallery, ids=gallery_ids.contiguous()))
    waiting = possible.any(2) & (watched < _DECISION_DELAY)
    ids = torch.where(found, taken(ids, best_track), slot_ids)
    return replace(state, ids=ids, memory=memory), ready & ~found & ~waiting
