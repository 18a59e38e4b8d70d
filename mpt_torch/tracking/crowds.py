"""In a large crowd the step compares a track only with the detections that it can touch. The result is the same."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from mpt_torch.ops.assignment import LONG_AUCTION
from mpt_torch.ops.tiles import Tiles
from mpt_torch.tracking.adaptation.leaps import REACH, may_leap
from mpt_torch.tracking.coordinates import to_boxes
from mpt_torch.tracking.detections import Observed
from mpt_torch.tracking.distances import Pairs
from mpt_torch.tracking.settings import Settings, Values
from mpt_torch.tracking.state import Memory, State

LARGE_CROWD = 400  # detections in a frame from which tiles are quicker
HUGE_CROWD = LONG_AUCTION  # and from which eager tiles are quicker than any engine that looks at all pairs
_AT_LEAST_ONE_APART = ("iou", "giou", "diou", "ciou")


def can_tile(settings: Settings) -> bool:
    """Whether the matching has one stage, and these settings allow no pair of boxes that do not touch."""

    def local(distance: str, limit: float) -> bool:
        return (distance in _AT_LEAST_ONE_APART and limit <= 1) or (distance == "buffered" and limit < 100)

    one_stage = settings.matching in ("single", "combined") and settings.rematch == "none" and not settings.postpones
    exact = settings.solver == "optimal" and settings.masking and settings.solver_budget is None
    by_looks = settings.appearance_distance != "none" and not (settings.overlap_gate or settings.adaptive)
    if settings.motion_distance == "buffered" and settings.fusion == "sum" and settings.motion_weight >= 0.1:
        by_looks = False
    high = local(settings.motion_distance, settings.max_distance) and not settings.score_fusion
    low = settings.matching == "single" or local(settings.low_distance, settings.max_low_distance)
    return one_stage and exact and high and low and not by_looks and not settings.reads_predictions


def eager_tiles_pay(settings: Settings, values: Values, seen: Observed, capacity: int) -> bool:
    """Whether a step that is not being compiled has a large crowd, and `can_tile` it in every stream."""
    if (
        torch.compiler.is_compiling()
        or max(seen.scores.shape[1], capacity // 4) < LARGE_CROWD
        or not can_tile(settings)
    ):
        return False
    limits = {name: float(values[name].detach().max()) for name in ("max_distance", "max_low_distance")}
    return can_tile(settings.model_copy(update=limits))


def nearby_pairs(settings: Settings, values: Values, state: State, seen: Observed) -> tuple[Tiles, Pairs]:
    """Tiles of the detections, and their `Pairs` with the predicted tracks within reach."""
    reach = to_boxes(settings, state.motion.mean[0])
    if settings.uses("buffered"):  # both boxes grow by the margin, and a little more covers rounding
        margin = 2.01 * values["buffer_scale"][:, :, None] * state.motion.covariance[0][:, :2].clamp(min=1e-10).sqrt()
        if state.course is not None:
            leap = REACH * (reach[:, 2:] - reach[:, :2]) * may_leap(values, state)[:, None]
            margin = torch.maximum(margin, leap)
        reach = reach + torch.cat([-margin, margin], 1)
    tiles = Tiles(reach, state.ids != 0, seen.boxes, seen.usable)

    slots: dict[str, Any] = {name: tiles.rows(getattr(state, name)) for name in ("ids", "age", "scores", "labels")}
    motion, standing, course = pytree.tree_map_only(Tensor, tiles.rows, (state.motion, state.standing, state.course))
    memory = state.memory if seen.features is not None else None
    if memory is not None:
        from_bank = settings.appearance_memory not in ("mean_feature", "ema")
        parts = (memory.total, memory.count, *((memory.bank, memory.cursor) if from_bank else ()))
        memory = Memory(*pytree.tree_map_only(Tensor, tiles.row_features, parts))
    columns: dict[str, Any] = {
        name: pytree.tree_map_only(Tensor, tiles.columns, getattr(seen, name))
        for name in ("boxes", "scores", "usable", "high", "labels", "has_feature", "trust", "confidence")
    }
    seen = seen._replace(features=None if seen.features is None else tiles.column_features(seen.features), **columns)
    state = replace(state, motion=motion, standing=standing, course=course, memory=memory, **slots)
    return tiles, Pairs(settings, {name: tiles.streams(value) for name, value in values.items()}, state, seen, None)
