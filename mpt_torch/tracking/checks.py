"""Checks on the step's arguments. They read shapes, types and devices only, so they cost nothing when compiled."""

from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from mpt_torch.tracking.detections import Detections
from mpt_torch.tracking.settings import Settings
from mpt_torch.tracking.state import State

Kind = Literal["floating-point", "integer", "bool", "real"]


def _check(name: str, tensor: Any, shape: Sequence[int | str], kind: Kind, device: torch.device) -> None:
    """A letter in `shape` allows any size."""
    if not isinstance(tensor, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor of shape {_show(shape)}, not {type(tensor).__name__}")
    fits = [isinstance(want, str) or want == size for want, size in zip(shape, tensor.shape, strict=False)]
    if tensor.ndim != len(shape) or not all(fits):
        raise ValueError(f"{name} must have shape {_show(shape)}, not {_show(tensor.shape)}")
    actual = "bool" if tensor.dtype == torch.bool else "floating-point" if tensor.is_floating_point() else "integer"
    if tensor.is_complex() or (actual == "bool" if kind == "real" else actual != kind):
        article = "an" if kind == "integer" else "a"
        raise TypeError(f"{name} must have {article} {kind} dtype, not {tensor.dtype}")
    if tensor.device != device:
        raise ValueError(f"{name} must be on the state's device, {device}, not on {tensor.device}")


def _show(shape: Sequence[int | str]) -> str:
    return f"[{', '.join(str(size) for size in shape)}]"


def check_arguments(settings: Settings, state: State, detections: Detections, warp: Any, dt: Any, active: Any) -> None:
    """Raise a TypeError or ValueError that names the first argument that does not fit the state."""
    if not isinstance(state, State):
        raise TypeError(f"state must be a State from init_state(), not {type(state).__name__}")
    if not isinstance(detections, Detections):
        raise TypeError(f"detections must be Detections(boxes, scores), not {type(detections).__name__}")
    _check_state(settings, state)
    batch, device = state.batch_size, state.ids.device
    _check("boxes", detections.boxes, (batch, "M", 4), "floating-point", device)
    slots = (batch, detections.boxes.shape[1])
    _check("scores", detections.scores, slots, "floating-point", device)
    width = "D" if state.memory is None else state.memory.total.shape[2]
    optional: list[tuple[str, Any, Sequence[int | str], Kind]] = [
        ("valid", detections.valid, slots, "bool"),
        ("embeddings", detections.embeddings, (*slots, width), "floating-point"),
        ("labels", detections.labels, slots, "integer"),
        ("displacements", detections.displacements, (*slots, 2), "floating-point"),
        ("tracked_boxes", detections.tracked_boxes, (*slots, 4), "floating-point"),
        ("adjacent_iou", detections.adjacent_iou, slots, "floating-point"),
        ("warp", warp, (batch, 3, 3), "floating-point"),
        ("dt", dt, (batch,), "real"),
        ("active", active, (batch,), "bool"),
    ]
    for name, tensor, shape, kind in optional:
        if tensor is not None:
            _check(name, tensor, shape, kind, device)


def _check_state(settings: Settings, state: State) -> None:
    motion, memory, pool = state.motion, state.memory, state.hypotheses
    gallery = memory.gallery.ids.shape[1] if memory is not None and memory.gallery is not None else 0
    made_with = {
        "adaptive": (state.statistics is not None) == settings.adaptive,
        "return_slots": memory is None or gallery == settings.return_slots,
        "filter": (len(motion.mean) == 1) == (settings.filter == "none"),
        "remove_duplicates": (state.lifetime is not None) == settings.remove_duplicates,
        "postpone_missing or postpone_surplus": (pool is not None) == settings.postpones,
        "hypothesis_slots": pool is None or pool.history.shape[1] == settings.hypothesis_slots,
        "max_delay": pool is None or pool.history.shape[2] == settings.max_delay,
        "acceleration": (len(motion.mean) == 3) == settings.acceleration,
        "divergence_noise": (motion.divergence is not None) == settings.divergence_noise,
        "fading": (motion.fading is not None) == settings.fading,
        "appearance_memory": memory is None or (memory.bank is None) == (settings.appearance_memory == "ema"),
        "bank_size": memory is None or memory.bank is None or memory.bank.shape[2] == settings.bank_size + 1,
    }
    for name, same in made_with.items():
        if not same:
            raise ValueError(f"state was made by a tracker with another value of {name}")
