"""A user's changes to settings: what they bring with them, and a warning for each that can have no effect."""

import warnings
from collections.abc import Collection, Mapping
from typing import Any

from mpt_torch.tracking.settings import ADAPTIVE_PARTS, NUMERIC, Settings, is_auto, spelt_changes

_RETURN_SLOTS = 128
_APPEARANCE = "appearance_memory bank_size ema_momentum fusion motion_weight appearance_weight max_fused_distance"
_SKIPPED = """
    size_noise vertical_noise buffer_scale foot_weight height_weight score_weight detection_share max_rematch_distance
    confirm_hits grace_steps duplicate_overlap min_area max_aspect similarity_margin max_hypotheses frame_width
    frame_height max_return_distance
"""


def _parts(settings: Settings) -> list[tuple[bool, str, str]]:
    """For each optional part: whether it is on, what turns it on, and the settings that only it reads."""
    on, kalman = settings, settings.filter not in ("none", "sort")
    looks, lows = on.appearance_distance != "none", on.matching in ("two_stage", "combined")
    return [
        (kalman, "a filter other than sort and none", "position_noise velocity_noise measurement_noise"),
        (on.filter in ("botsort", "feet"), "filter=botsort or feet", "size_noise vertical_noise"),
        (on.acceleration, "acceleration=true", "acceleration_noise"),
        (on.fading, "fading=true", "max_fading"),
        (on.uses("rda"), "an rda distance", "rda_threshold"),
        (on.reads_predictions, "a tracked_iou distance", "adjacent_gate"),
        (on.uses("buffered"), "a buffered distance", "buffer_scale foot_weight height_weight score_weight"),
        (looks, "an appearance_distance", _APPEARANCE + " return_window"),
        (on.appearance_memory == "ema", "appearance_memory=ema", "ema_momentum"),
        (on.appearance_memory != "ema", "an appearance_memory other than ema", "bank_size"),
        (on.fusion == "min", "fusion=min", "max_appearance_distance appearance_overlap"),
        (on.overlap_gate, "overlap_gate=true", "min_overlap"),
        (on.gate != "none", "a gate", "max_gate_distance"),
        (lows, "matching=two_stage or combined", "low_distance max_low_distance low_to_inactive"),
        (on.rematch != "none", "a rematch", "rematch_distance max_rematch_distance"),
        (on.postpones, "postpone_missing or postpone_surplus", "similarity_margin max_hypotheses"),
        (on.postpones, "postpone_missing or postpone_surplus", "postpone_lost hypothesis_slots max_delay"),
        (on.occlusion_aware_births, "occlusion_aware_births=true", "max_overlap"),
        (on.tentative, "tentative=true", "confirm_hits grace_steps reconfirm"),
        (on.remove_duplicates, "remove_duplicates=true", "duplicate_overlap"),
        (on.blend_boxes, "blend_boxes=true", "detection_share"),
        (on.output_filter, "output_filter=true", "min_area max_aspect"),
        (on.adaptive, "the preset `default`", "frame_width frame_height"),
        (on.return_slots > 0, "a return_window from the start", "return_window max_return_distance"),
    ]


def unread(settings: Settings) -> dict[str, str]:
    """The settings of the parts that are switched off, each with what it needs."""
    return {name: needs for on, needs, names in _parts(settings) if not on for name in names.split()}


def read_by_step(settings: Settings) -> tuple[str, ...]:
    """The numeric settings, but for some of parts that are switched off, which would cost an eager step time."""
    off = unread(settings).keys() & _SKIPPED.split()
    return tuple(name for name in NUMERIC if name not in off)


def warn_if_unread(settings: Settings, names: Collection[str]) -> None:
    """Say which of the settings that a user has just changed, `names`, this tracker does not read."""
    for name, needs in unread(settings).items() if names else ():
        if name in names:
            warnings.warn(f"the setting {name} has no effect on this tracker: it needs {needs}", stacklevel=4)


def needs_fixed_tracker(settings: Settings, changes: Mapping[str, Any]) -> list[str]:
    """The `changes` that choose a part of which an adaptive tracker has its own."""
    chosen = {
        name: value for name, value in spelt_changes(changes).items() if name in ADAPTIVE_PARTS or name == "adaptive"
    }
    if not settings.adaptive or not chosen:
        return []
    tried = settings.changed({"adaptive": False, "return_slots": 0} | chosen)
    return [name for name in chosen if getattr(tried, name) != getattr(settings, name)]


def with_implied(settings: Settings, changes: Mapping[str, Any]) -> Settings:
    """`settings` after `changes`, and after those that they plainly mean: `confirm_hits=3` turns `tentative` on."""
    changes = spelt_changes(changes)
    changed = settings.changed(changes)
    implied: dict[str, Any] = {}
    if "confirm_hits" in changes and changed.confirm_hits > 1:
        implied["tentative"] = True
    if "tentative" in changes and changed.tentative and changed.confirm_hits == 1:
        implied["confirm_hits"] = 2
    if changed.return_window > 0 and not changed.return_slots:
        implied["return_slots"] = _RETURN_SLOTS
    for name in ("high_score", "birth_score"):
        if name in changes and not changed.adaptive and is_auto(getattr(changed, name)):
            raise ValueError(f"{name}=auto needs the preset `default`")
    implied = {name: value for name, value in implied.items() if name not in changes}
    return changed.changed(implied) if implied else changed
