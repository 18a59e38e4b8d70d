"""From the options of `mpt track` as users give them to what a run is to do."""

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from mpt_torch.offline.pipeline import parse_post
from mpt_torch.options import RunOptions, checked, declared, parse_changes
from mpt_torch.system.quantities import parse_time
from mpt_torch.tracking.configuration import config_of
from mpt_torch.tracking.names import likely, unknown_setting
from mpt_torch.tracking.presets import Config
from mpt_torch.tracking.settings import Settings
from mpt_torch.vision.networks import Networks, networks_of

PathLike = str | os.PathLike[str]
STORED_ONLY = {name for name, (_, flag, _) in declared().items() if flag.stored_only}


@dataclass(frozen=True)
class TrackOptions(RunOptions):
    """The options of a run on any kind of source, checked and parsed."""

    config: Config
    output: Path
    networks: Networks = field(default_factory=Networks)
    auto_device: bool = False  # `auto` chose the device, so a small step may stay on the CPU

    @classmethod
    def of(cls, given: Mapping[str, Any], output: Path = Path(), lasting: bool = True) -> Self:
        """Read the options by name, where None is the default. Any setting may be named among them.

        `lasting` is whether the results are kept for a later run to find.
        """
        changes = parse_changes(given.get("set"))
        changes |= {name: given[name] for name in Settings.model_fields if given.get(name) is not None}
        if isinstance(changes.get("post"), list | tuple):
            changes["post"] = ",".join(changes["post"]) or "none"
        config, run = config_of(given.get("preset"), given.get("config"), changes), checked(RunOptions, given)
        parse_post(config.settings.post)
        run |= {name: parse_time(run.get(name), f"--{name}") for name in ("start", "end")}
        run["device"] = str(run.get("device", "auto"))
        if "detections" in run:
            run["detections"] = Path(run["detections"]).expanduser().absolute()
        return cls(config, output, networks_of(given, lasting), run["device"] == "auto", **run)

    def __post_init__(self) -> None:
        if self.end is not None and self.end <= (self.start or 0):
            raise ValueError(f"--end {self.end:g} is not after --start {self.start or 0:g}")
        if self.detections and self.networks.names_detector:
            raise ValueError("give --detections or a detector, not both")
        if self.scheduler and self.workers:
            raise ValueError("give --scheduler or --workers, not both; --workers starts a scheduler of its own")

    def check_live(self) -> None:
        """Refuse the options that mean nothing for a camera."""
        if self.start is not None or self.end is not None:
            raise ValueError("--start and --end need stored sources; --duration stops a live one")
        for name in ("render", "detections", "scheduler", "workers"):
            if getattr(self, name):
                raise ValueError(f"--{name} needs stored sources")


def check_keywords(function: str, given: Collection[str], stored: bool) -> None:
    """Refuse a keyword that is neither an option nor a setting, as Python would but with a hint."""
    options = declared()
    for name in given:
        if name in STORED_ONLY and not stored:
            raise TypeError(f"{function}() does not take {name!r}; track_files() does")
        if name not in options and name not in Settings.model_fields:
            guess, as_setting = likely(name, options), unknown_setting(name, Settings.model_fields)
            hint = f"did you mean {guess!r}?" if guess else f"it is no option, and an {as_setting}"
            raise TypeError(f"{function}() got an unexpected keyword argument {name!r}; {hint}")
