"""Presets and config files: YAML mappings of settings, read without running any code from them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from mpt_torch.tracking.settings import NUMERIC, Settings, nearest

FORMAT_VERSION = 1
_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel holds the presets inside the package; a checkout keeps them at its top level.
_PRESETS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


@dataclass(frozen=True)
class Config:
    """Settings, with the numeric settings that differ for sequences of a given name."""

    settings: Settings
    sequences: Mapping[str, Mapping[str, float]] = field(default_factory=dict)


def preset_names() -> list[str]:
    """The presets that ship with the package."""
    return sorted(path.stem for path in _PRESETS.glob("*.yaml"))


def load_preset(name: str) -> Settings:
    """The settings of a preset."""
    if name not in (names := preset_names()):
        raise ValueError(
            f"unknown preset {name!r}; did you mean {nearest(str(name), names)!r}? The presets are {', '.join(names)}"
        )
    return load_config(_PRESETS / f"{name}.yaml").settings


def load_config(path: str | Path) -> Config:
    """Read a config file: settings by name, and optionally `version`, a base `preset` and `sequences`."""
    try:
        content = yaml.safe_load(Path(path).read_bytes())
        return _parse({} if content is None else content)
    except (yaml.YAMLError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from None


def dump_config(settings: Settings) -> str:
    """The text of a config file that holds every setting, so that it does not depend on a preset."""
    return yaml.safe_dump({"version": FORMAT_VERSION, **settings.model_dump()}, sort_keys=False)


def _parse(content: Any) -> Config:
    if not isinstance(content, dict):
        raise ValueError("a config holds lines of the form `setting: value`")
    if (version := content.pop("version", FORMAT_VERSION)) != FORMAT_VERSION:
        raise ValueError(f"config version {version!r} is unknown; this release reads version {FORMAT_VERSION}")
    base = load_preset(content.pop("preset")) if "preset" in content else Settings()
    sequences = content.pop("sequences", None) or {}
    settings = base.changed(content)
    if not isinstance(sequences, dict) or not all(isinstance(changes, dict) for changes in sequences.values()):
        raise ValueError("`sequences` maps each name to lines of the form `setting: value`")
    return Config(settings, {str(name): numeric_changes(settings, changes) for name, changes in sequences.items()})


def numeric_changes(settings: Settings, changes: Mapping[str, Any]) -> dict[str, float]:
    """Validate the settings of one stream of a batch."""
    changed = settings.changed(changes)
    if structural := [name for name in changes if name not in NUMERIC]:
        raise ValueError(f"{structural[0]} holds for a whole batch; only numeric settings can differ per stream")
    return {name: getattr(changed, name) for name in changes}
