"""Which settings a search varies, and between which values."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import torch

from mpt_torch.batch.clips import Plan
from mpt_torch.batch.runner import optional_inputs_of, run_plans
from mpt_torch.batch.videos import finish
from mpt_torch.offline.pipeline import parse_post
from mpt_torch.tracking.detections import Detections
from mpt_torch.tracking.presets import numeric_changes
from mpt_torch.tracking.settings import NUMERIC, Settings, Values, is_auto
from mpt_torch.tracking.stages import stages_of
from mpt_torch.tracking.step import step
from mpt_torch.tracking.tracker import Tracker

_FACTS = ("score_scale", "score_offset", "frame_rate", "frame_width", "frame_height")  # these describe the input
_SHARE_REACH = 0.2
_FACTORS = {"_noise": 3.0, "_distance": 1.4, "max_age": 3.0, "max_fading": 1.1}  # by how a name ends
_FACTOR = 2.0


class Range(NamedTuple):
    """The values that a setting may take."""

    low: float
    high: float
    log: bool = False


def default_range(name: str, settings: Settings) -> Range | None:
    """A range around the present value, which knows the setting's unit. None where that is 0, for "off"."""
    limits = Settings.model_json_schema()["properties"][name]
    value, least, most = getattr(settings, name), limits.get("minimum", 0), limits.get("maximum", math.inf)
    if is_auto(value):  # any number would turn the adaptation off, so the whole range is as likely
        return Range(0.1, 0.9)
    if most == 1 and "minimum" in limits:
        return Range(max(round(value - _SHARE_REACH, 6), least), min(round(value + _SHARE_REACH, 6), most))
    factor = next((factor for ending, factor in _FACTORS.items() if name.endswith(ending)), _FACTOR)
    return Range(max(value / factor, least), min(value * factor, most), log=True) if value > 0 else None


def choose_ranges(settings: Settings, used: set[str], given: Sequence[str] = ()) -> dict[str, Range]:
    """Ranges for the `used` settings or, if any are `given` as KEY or KEY=LOW:HIGH[:log], for those alone."""
    if not given:
        ranges = {name: default_range(name, settings) for name in NUMERIC if name in used and name not in _FACTS}
        return {name: own for name, own in ranges.items() if own and not is_auto(getattr(settings, name))}
    return dict(_parse(text, settings) for text in given)


def _parse(text: str, settings: Settings) -> tuple[str, Range]:
    name, _, bounds = (part.strip() for part in text.partition("="))
    if name not in NUMERIC:
        if name not in Settings.model_fields:
            settings.changed({name: 0})  # names the nearest
        raise ValueError(f"{name} chooses the tracker's code, so one batch cannot vary it; tune once for each value")
    if not bounds and (usual := default_range(name, settings)):
        return name, usual
    parts = bounds.split(":")
    if len(parts) < 2 or parts[2:] not in ([], ["log"]):
        raise ValueError(f"--range takes {name}=LOW:HIGH or {name}=LOW:HIGH:log, not {text!r}")
    low, high = (numeric_changes(settings, {name: part})[name] for part in parts[:2])
    if low >= high or (parts[2:] and low <= 0):
        raise ValueError(f"--range {text}: LOW must be under HIGH, and above 0 on a log scale")
    return name, Range(low, high, bool(parts[2:]))


class _Watched(Mapping[str, Any]):
    """Stands in for the settings, or for their tensors, and notes the names that are read."""

    def __init__(self, subject: Any, names: set[str]) -> None:
        self._subject, self._names = subject, names

    def __getattr__(self, name: str) -> Any:
        self._names.add(name)
        return getattr(self._subject, name)

    def __getitem__(self, name: str) -> Any:
        self._names.add(name)
        return self._subject[name]

    def __or__(self, more: Mapping[str, Any]) -> "_Watched":
        return _Watched(self._subject | more, self._names)

    def __iter__(self) -> Iterator[str]:
        return iter(self._subject)

    def __len__(self) -> int:
        return len(self._subject)


def used_settings(plans: Sequence[Plan], stride: int) -> set[str]:
    """The numeric settings that the step and the post-processing read for such `plans`."""
    settings, optional = plans[0].settings, optional_inputs_of(plans, "cpu")
    names = {"min_score"}
    values = _Watched({name: torch.tensor([[getattr(settings, name)]]) for name in NUMERIC}, names)
    state = Tracker(settings).init_state(1, 2, optional.embedding_dim)
    embeddings = torch.ones(1, 1, optional.embedding_dim) if optional.embedding_dim else None
    detections = Detections(torch.tensor([[[0.0, 0, 1, 1]]]), torch.ones(1, 1), embeddings=embeddings)
    warp = torch.eye(3)[None] if optional.warps else None
    step(stages_of(settings), settings, cast(Values, values), state, detections, warp, torch.ones(1))
    if post := parse_post(settings.post):
        # Post-processing reads a setting only where it has work for it, so it needs real tracks.
        plan = max(plans, key=lambda plan: (plan.clip.embeddings is not None, plan.crowd > 0, -plan.steps))
        watched = replace(plan, settings=cast(Settings, _Watched(plan.settings, names)))
        finish(watched, run_plans([plan], compile=False)[0], post, stride)
    return names & set(NUMERIC)
