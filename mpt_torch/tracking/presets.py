"""Presets and config files: YAML mappings of settings, read without running any code from them."""

import functools
import re
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from math import isclose
from pathlib import Path
from typing import Any

import yaml

from mpt_torch.options import PRESETS, preset_names
from mpt_torch.system.text import is_unicode, read_text
from mpt_torch.tracking.changes import needs_fixed_tracker, unread, warn_if_unread, with_implied
from mpt_torch.tracking.names import hint, likely, spelt_out
from mpt_torch.tracking.settings import NUMERIC, Settings, spelt_changes

FORMAT_VERSION = 1
_KEYS = ("version", "preset", "sequences")


@dataclass(frozen=True)
class Config:
    """Settings, with the numeric settings that differ for sequences of a given name."""

    settings: Settings
    sequences: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    rate_is_named: bool = False  # a config that lists every setting has the base `frame_rate` too, and does not mean it
    # How the user asked for it: the preset ("" for none, and None if that is unknown), and the settings beside that.
    preset: str | None = field(default=None, compare=False)
    named: frozenset[str] = field(default=frozenset(), compare=False)

    @property
    def fixed_rate(self) -> bool:
        """Whether the setting `frame_rate` overrules the rates that sources state."""
        return self.rate_is_named or self.settings.frame_rate != Settings.model_fields["frame_rate"].default

    def changes_for(
        self, name: str, stated_rate: float | None, size: tuple[int, int] | None = None
    ) -> dict[str, float]:
        """The numeric settings of its own for a source that states this frame rate, and this height and width."""
        own = {"frame_rate": stated_rate} if stated_rate and not self.fixed_rate else {}
        if size and "frame_width" not in unread(self.settings) and not self.settings.frame_width:
            own |= {"frame_height": float(size[0]), "frame_width": float(size[1])}
        return own | dict(self.sequences.get(name, {}))


def load_preset(name: str) -> Settings:
    """The settings of a preset."""
    names = preset_names()
    if (name := spelt_out(str(name), names)) not in names:
        raise ValueError(f"unknown preset {name!r}{hint(name, names)} The presets are {', '.join(names)}")
    return _read_preset(name)


@functools.cache
def _read_preset(name: str) -> Settings:
    content = yaml.safe_load((PRESETS / f"{name}.yaml").read_text(encoding="utf-8"))
    base = _read_preset(content["preset"]) if "preset" in content else Settings()
    return base.changed({key: value for key, value in content.items() if key not in _KEYS})


def as_asked(settings: Settings, changes: Mapping[str, Any]) -> Settings:
    """`settings` with a user's `changes`, and a warning for each that has no effect.

    The parts of `default` go together. Choosing another filter, distance or matching makes the change to `upright`.
    """
    if not changes:
        return settings
    if parts := needs_fixed_tracker(settings, changes):
        if parts != ["adaptive"]:
            warnings.warn(f"`default` has its own {parts[0]}, so the preset `upright` takes its place", stacklevel=3)
        usual = load_preset("default").model_dump()
        own = {name: value for name, value in settings.model_dump().items() if value != usual[name]}
        settings = load_preset("upright").changed(own)
    changed, named = with_implied(settings, changes), spelt_changes(changes)
    if 2 * len(named) < len(Settings.model_fields):  # a file that lists every setting means no single one
        warn_if_unread(changed, _different(changed, settings, named))
    return changed


def load_config(path: str | Path) -> Config:
    """Read a config file: settings by name, and optionally `version`, a base `preset` and `sequences`."""
    try:
        text = read_text(Path(path)).expandtabs(4)
        documents = [content for content in yaml.load_all(text, _Loader) if content is not None]
        if len(documents) > 1:
            raise ValueError("a config is one YAML document, but `---` divides this one")
        config = _parse(documents[0] if documents else {})
        if (names := [name for name in config.sequences if not name.isascii()]) and not is_unicode(Path(path)):
            warnings.warn(f"{path} is not UTF-8; a name was read as {names[0]}, by Windows-1252", stacklevel=2)
        return config
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise ValueError(f"{path}{line}: {', '.join(filter(None, [error.context, error.problem]))}") from None
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise ValueError(f"{path}: {' '.join(str(error).split())}") from None


def dump_config(settings: Settings, sequences: Mapping[str, Mapping[str, float]] | None = None) -> str:
    """The text of a config file that holds every setting, so that it does not depend on a preset."""
    own = {"sequences": {name: dict(changes) for name, changes in sequences.items()}} if sequences else {}
    return yaml.safe_dump({"version": FORMAT_VERSION, **settings.model_dump(mode="json"), **own}, sort_keys=False)


class _Loader(yaml.SafeLoader):
    """Without YAML's surprises: a sequence named 010 or `no` keeps its name, and no key hides an earlier one."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value != "<<":
                if key.value in seen:
                    raise yaml.MarkedYAMLError(problem=f"{key.value} is given twice", problem_mark=key.start_mark)
                seen.add(key.value)
                key.tag = "tag:yaml.org,2002:str"
        return super().construct_mapping(node, deep)

    def construct_decimal(self, node: yaml.ScalarNode) -> int | str:
        """YAML would read 030 as octal, and 1:30 as 90."""
        return int(node.value) if re.fullmatch(r"[+-]?\d+(_\d+)*", node.value) else node.value


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_decimal)


def _parse(content: Any) -> Config:
    if not isinstance(content, dict):
        raise ValueError("a config holds lines of the form `setting: value`, with a space after the colon")
    version = _value("version", content.pop("version", FORMAT_VERSION))
    if version not in (FORMAT_VERSION, str(FORMAT_VERSION)):
        raise ValueError(f"config version {version!r} is unknown; this release reads version {FORMAT_VERSION}")
    preset = spelt_out(str(_value("preset", content.pop("preset"))), preset_names()) if "preset" in content else ""
    base = load_preset(preset) if preset else Settings()
    sequences = content.pop("sequences", None) or {}
    settings = as_asked(base, _changes(content))
    if not isinstance(sequences, dict) or not all(isinstance(changes, dict) for changes in sequences.values()):
        raise ValueError("`sequences` maps each name to lines of the form `setting: value`")
    by_name = {name: numeric_changes(settings, _changes(changes)) for name, changes in sequences.items()}
    return Config(settings, by_name, preset=preset, named=frozenset(spelt_changes(content)))


def _changes(content: Mapping[str, Any]) -> dict[str, Any]:
    for name in content.keys() - Settings.model_fields.keys():
        if (guess := likely(name, [*Settings.model_fields, *_KEYS])) in _KEYS and guess != name:
            raise ValueError(f"unknown setting {name!r}; did you mean {guess!r}?")
    return {name: _value(name, value) for name, value in content.items()}


def _value(name: str, value: Any) -> Any:
    if name == "post" and isinstance(value, list) and all(isinstance(step, str) for step in value):
        return ",".join(value) or "none"
    if isinstance(value, list | dict):
        raise ValueError(f"{name} takes a single value; check the indentation of the lines after it")
    if not isinstance(value, str):
        return value
    value = value.strip(" \u2018\u2019\u201c\u201d")
    return value.replace(",", ".") if re.fullmatch(r"-?(0,\d+|\d+,(\d{1,2}|\d{4,}))", value) else value


def _different(changed: Settings, before: Settings, names: Iterable[str]) -> list[str]:
    """Those of `names` that have another value, beyond the rounding of a tensor."""
    pairs = {name: (getattr(changed, name), getattr(before, name)) for name in names}
    return [
        name
        for name, (new, old) in pairs.items()
        if not (isclose(new, old, rel_tol=1e-6) if name in NUMERIC else new == old)
    ]


def numeric_changes(settings: Settings, changes: Mapping[str, Any]) -> dict[str, float]:
    """Validate the settings of one stream of a batch."""
    changed, changes = settings.changed(changes), spelt_changes(changes)
    if structural := [name for name in changes if name not in NUMERIC]:
        raise ValueError(f"{structural[0]} holds for a whole batch; only numeric settings can differ per stream")
    warn_if_unread(changed, _different(changed, settings, changes))
    return {name: getattr(changed, name) for name in changes}
