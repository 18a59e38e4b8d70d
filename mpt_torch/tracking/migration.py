"""Going on under `default` with a state that `upright` made, as every state of the first release's `default` is."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from mpt_torch.tracking.adaptation.statistics import allocate
from mpt_torch.tracking.presets import load_preset
from mpt_torch.tracking.settings import Settings
from mpt_torch.tracking.state import Motion, State


def upright_twin(structure: Mapping[str, Any], settings: Settings) -> Settings | None:
    """The writer's settings, if its `structure` differs from that of `settings` as `upright` does from `default`."""
    if not settings.adaptive or structure["adaptive"]:
        return None
    ours, upright, default = (own.structure() for own in (settings, load_preset("upright"), load_preset("default")))
    differences = {key: value for key, value in structure.items() if value != ours.get(key)}
    if any(value != upright.get(key) or ours[key] != default[key] for key, value in differences.items()):
        return None
    return settings.changed(differences)


def from_upright(state: State) -> State:
    """The same tracks with the same ids. What is learned of the stream starts from nothing."""
    position, velocity = (part.clone() for part in state.motion.mean)
    position[:, 1] -= position[:, 3] / 2  # from the feet to the centre
    velocity[:, 2:] = 0  # `upright` never lets these act
    position_variance, cross_covariance, velocity_variance = (part.clone() for part in state.motion.covariance)
    cross_covariance[:, 2:] = velocity_variance[:, 2:] = 0
    motion = Motion((position, velocity), (position_variance, cross_covariance, velocity_variance))
    state = allocate(replace(state, motion=motion))
    assert state.standing is not None
    state.motion.steady, state.standing.votes = torch.cat([velocity[:, :2], position[:, 2:]], 1), state.hits.clone()
    return state
