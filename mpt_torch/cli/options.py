"""Options that several commands share."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

if TYPE_CHECKING:
    from mpt_torch.tracking.presets import Config

Output = Annotated[Path, Option("--output", "-o", help="Folder for the results.")]
Preset = Annotated[str | None, Option(help="The tracker, by name.", show_default="default")]
ConfigFile = Annotated[Path | None, Option("--config", help="A YAML file of settings, in place of --preset.")]
Changes = Annotated[list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change a setting. Repeatable.")]
Device = Annotated[str, Option(help="auto, cpu, cuda, cuda:1, ...")]
Json = Annotated[bool, Option("--json", help="Print JSON in place of a table.")]


def chosen_config(preset: str | None, config: Path | None, changes: list[str] | None) -> "Config":
    """The configuration that --preset, --config and --set describe."""
    from mpt_torch.tracking.presets import Config, load_config, load_preset

    if preset and config:
        raise ValueError("give --preset or --config, not both; a config file can name its base with `preset:`")
    chosen = load_config(config) if config else Config(load_preset(preset or "default"))
    parsed = {}
    for change in changes or []:
        key, equals, value = (part.strip() for part in change.partition("="))
        if not equals:
            raise ValueError(f"--set takes KEY=VALUE, not {change!r}")
        parsed[key] = None if value == "null" else value
    return replace(chosen, settings=chosen.settings.changed(parsed))


def chosen_device(name: str) -> str:
    """The device that --device names, once it is known to work."""
    import torch

    if name == "auto":
        return "cuda" if torch.cuda.is_available() else "cpu"
    try:
        torch.empty(1, device=name)
    except (RuntimeError, AssertionError) as error:
        raise ValueError(f"--device {name} cannot be used: {str(error).splitlines()[0]}") from None
    return name
