"""Learning the tracker's numeric settings."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import register_parametrization

from mpt_torch.system.atomic import atomic_path
from mpt_torch.tracking.names import hint
from mpt_torch.tracking.presets import dump_config
from mpt_torch.tracking.settings import NUMERIC, Settings
from mpt_torch.tracking.tracker import Tracker
from mpt_torch.training.clips import LabelledClip
from mpt_torch.training.loop import Task
from mpt_torch.training.unrolling import unroll


def usual_settings(settings: Settings, embeddings: bool) -> list[str]:
    """The filter's noise, and the fusion's weights where there are embeddings to fuse."""
    names = ["position_noise", "velocity_noise", "measurement_noise"]
    if settings.acceleration:
        names.append("acceleration_noise")
    if embeddings and settings.appearance_distance != "none":
        names += ["motion_weight", "appearance_weight"]
    return [name for name in names if getattr(settings, name) > 0]


class _InRange(nn.Module):
    """A setting from a free number, so that it stays in its range and a step changes it by a factor."""

    def __init__(self, name: str) -> None:
        super().__init__()
        schema = Settings.model_json_schema()["properties"][name]
        self.low = schema.get("minimum", schema.get("exclusiveMinimum", -math.inf))
        self.high = schema.get("maximum", schema.get("exclusiveMaximum", math.inf))

    def forward(self, free: Tensor) -> Tensor:
        if self.high < math.inf:
            return self.low + (self.high - self.low) * free.sigmoid()
        return self.low + free.exp() if self.low > -math.inf else free

    def right_inverse(self, value: Tensor) -> Tensor:
        if self.high < math.inf:
            return ((value - self.low) / (self.high - self.low)).logit()
        return (value - self.low).log() if self.low > -math.inf else value


class AssociationTask(Task):
    """The association loss plus the box loss on batches of `ClipDataset`, by the settings that `learn` names."""

    name = "association"

    def __init__(self, settings: Settings, learn: Sequence[str]) -> None:
        super().__init__()
        self.settings, self.tracker = settings, Tracker(settings)
        for name in dict.fromkeys(learn):
            if name not in NUMERIC:
                raise ValueError(f"--learn takes numeric settings, not {name!r}{hint(name, NUMERIC)}")
            value, in_range = getattr(settings, name), _InRange(name)
            if not in_range.low < value < in_range.high:
                raise ValueError(f"{name} cannot be learned from {value:g}, the end of its range: --set it elsewhere")
            self.tracker.set(**{name: nn.Parameter(torch.tensor(value))})
            register_parametrization(self.tracker, name, in_range)
        self.first = {name: value.item() for name, value in self._learned(learn).items()}

    def _learned(self, names: Sequence[str]) -> dict[str, Tensor]:
        return {name: getattr(self.tracker, name) for name in names}

    def forward(self, clips: LabelledClip) -> dict[str, Tensor]:
        """The losses and the settings."""
        association, boxes = unroll(self.tracker, clips).losses()
        learned = self._learned(list(self.first))
        # A batch in which no setting acts still needs a loss to differentiate.
        loss = association + boxes + 0 * sum(learned.values())
        curves = {f"settings/{name}": value for name, value in learned.items()}
        return {"loss": loss, "association": association, "boxes": boxes} | curves

    def pictures(self, clips: LabelledClip) -> dict[str, Tensor]:
        """The soft matching of the batch's worst step."""
        return {"matching": unroll(self.tracker, clips).picture()}

    def get_extra_state(self) -> str:
        """A checkpoint keeps the settings that the run began with."""
        return self.settings.model_dump_json()

    def set_extra_state(self, state: str) -> None:
        """Refuse to go on from other settings."""
        if Settings.model_validate_json(state) != self.settings:
            raise ValueError("the checkpoint has other settings")

    def learned_settings(self) -> Settings:
        """The settings as they now are."""
        values = {name: value.item() for name, value in self._learned(list(self.first)).items()}
        return self.settings.changed(
            {name: float(f"{value:.6g}") for name, value in values.items() if value != self.first[name]}
        )

    def save(self, folder: Path) -> Path:
        """Write a config file with every setting."""
        values = {name: value.item() for name, value in self._learned(list(self.first)).items()}
        if idle := [name for name, value in values.items() if value == self.first[name]]:
            warnings.warn(
                f"no gradient reached {', '.join(idle)}: thresholds have none (`mpt tune` searches those), "
                "nor have settings that this tracker or this data does not use",
                stacklevel=2,
            )
        path = folder / "preset.yaml"
        with atomic_path(path) as partial:
            partial.write_text(dump_config(self.learned_settings()), encoding="utf-8")
        return path
