"""What tracking cameras and tracking files are both told, and reading it from the options as users give them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from mpt_torch.offline.pipeline import parse_post
from mpt_torch.system.quantities import parse_time
from mpt_torch.tracking.configuration import config_of
from mpt_torch.tracking.presets import Config
from mpt_torch.tracking.settings import Settings
from mpt_torch.vision.external.options import networks_of
from mpt_torch.vision.networks import Networks


@dataclass(frozen=True)
class TrackOptions:
    """The options of `mpt track` that hold for any kind of source."""

    config: Config
    output: Path
    networks: Networks = field(default_factory=Networks)
    stride: int = 1
    format: str = "mot"
    render: bool = False
    device: str = "cpu"
    batch: int | None = None
    compile: bool | None = None
    fixed_stride: bool = False  # the user gave the stride, so no profile chooses another
    auto_device: bool = False  # `auto` chose the device, so a small step may stay on the CPU
    skip_damaged: bool = False
    start: float | None = None  # seconds from a video's first frame
    end: float | None = None  # likewise; a frame at this time is left out

    def __post_init__(self) -> None:
        for name, count in (("stride", self.stride), ("batch", self.batch)):
            if count is not None and not (isinstance(count, int) and count >= 1):
                raise ValueError(f"{name} is a whole number from 1 on, not {count!r}")
        if self.end is not None and self.end <= (self.start or 0):
            raise ValueError(f"--end {self.end:g} is not after --start {self.start or 0:g}")

    def check_live(self) -> None:
        """Refuse the options that mean nothing for a camera."""
        if self.render:
            raise ValueError("--render needs stored sources")
        if self.start is not None or self.end is not None:
            raise ValueError("--start and --end need stored sources; --duration stops a live one")


def parse_changes(changes: Mapping[str, Any] | Sequence[str] | None) -> dict[str, Any]:
    """The settings that `--set` names, by name."""
    if isinstance(changes, Mapping):
        return dict(changes)
    parsed = {}
    for change in [changes] if isinstance(changes, str) else changes or []:
        key, equals, value = (part.strip() for part in change.partition("="))
        if not equals:
            raise ValueError(f"--set takes KEY=VALUE, not {change!r}")
        parsed[key] = None if value == "null" else value
    return parsed


def chosen_options(options: Mapping[str, Any], lasting: bool = True) -> dict[str, Any]:
    """Fields of `TrackOptions` from the options of `mpt track` by name, where None means the default.

    Any setting may be named among them. `lasting` is whether the results are kept for a later run to find.
    """
    rest = {name: value for name, value in options.items() if value is not None}
    changes = parse_changes(rest.pop("set", None))
    changes |= {name: rest.pop(name) for name in Settings.model_fields if name in rest}
    if isinstance(changes.get("post"), list | tuple):
        changes["post"] = ",".join(changes["post"]) or "none"
    config = config_of(rest.pop("preset", None), rest.pop("config", None), changes)
    parse_post(config.settings.post)
    networks = networks_of({own.name: rest.pop(own.name) for own in fields(Networks) if own.name in rest}, lasting)
    times = {name: parse_time(rest.pop(name, None), f"--{name}") for name in ("start", "end")}
    device = str(rest.pop("device", "auto"))
    plain = {"device": device, "auto_device": device == "auto", "fixed_stride": "stride" in rest}
    return {"config": config, "networks": networks, **times, **plain, **rest}
