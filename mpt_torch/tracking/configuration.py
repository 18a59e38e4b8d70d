"""The ways in which a caller can say which tracker is meant."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mpt_torch.options import preset_names
from mpt_torch.tracking.names import spelt_out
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
    if isinstance(preset, Settings | Config):
        chosen = Config(preset) if isinstance(preset, Settings) else preset
    elif config is not None:
        chosen = load_config(config)
    else:
        chosen = Config(load_preset(preset or "default"), preset=spelt_out(preset or "default", preset_names()))
    named = frozenset(spelt_changes(overrides))
    settings, rate_is_named = as_asked(chosen.settings, overrides), chosen.rate_is_named or "frame_rate" in named
    return Config(settings, chosen.sequences, rate_is_named, chosen.preset, chosen.named | named)
