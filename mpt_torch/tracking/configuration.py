"""The ways in which a caller can say which tracker is meant."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mpt_torch.tracking.presets import Config, as_asked, load_config, load_preset
from mpt_torch.tracking.settings import NUMERIC, Settings, spelt_changes
from mpt_torch.tracking.tracker import Tracker

Preset = str | Settings | Config | Tracker


def config_of(preset: Preset | None, config: str | Path | None, overrides: Mapping[str, Any]) -> Config:
    """The configuration of a preset, a config file or a `Tracker` with one value for each setting, as changed."""
    if preset is not None and config is not None:
        raise ValueError("give a preset or a config, not both; a config file can name its base with `preset:`")
    if isinstance(preset, Tracker):
        if several := [name for name in NUMERIC if getattr(preset, name).numel() > 1]:
            raise ValueError(f"the tracker has a value of {several[0]} for each stream; here it must have one")
        # The shortest decimal, so that a float32 does not cross a setting's limit.
        preset = preset.settings.changed({n: float(str(np.float32(getattr(preset, n).item()))) for n in NUMERIC})
    if not isinstance(preset, Settings | Config):
        preset = load_config(config) if config is not None else load_preset(preset or "default")
    chosen = Config(preset) if isinstance(preset, Settings) else preset
    return Config(
        as_asked(chosen.settings, overrides),
        chosen.sequences,
        chosen.rate_is_named or "frame_rate" in spelt_changes(overrides),
    )
