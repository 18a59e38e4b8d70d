"""Options that several commands share."""

import sys
from collections.abc import Callable
from functools import wraps
from inspect import Signature, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from mpt_torch.system.quantities import parse_size as parse_size

if TYPE_CHECKING:
    from mpt_torch.tracking.presets import Config


def _preset_names() -> str:
    """As `tracking.presets` finds them, which is too slow to import for `--help`."""
    package = Path(__file__).resolve().parents[1]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return ", ".join(sorted(path.stem for path in folder.glob("*.yaml")))


Command = Callable[..., Any]
Output = Annotated[Path, Option("--output", "-o", help="Folder for the results.")]
Preset = Annotated[str | None, Option(metavar="NAME", help=f"The tracker: {_preset_names()}.", show_default="default")]
ConfigFile = Annotated[Path | None, Option("--config", help="A YAML file of settings, in place of --preset.")]
Changes = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a setting; `mpt settings` lists them. Repeatable."),
]
Device = Annotated[str, Option(help="auto, cpu, cuda, cuda:1, ...")]
Json = Annotated[bool, Option("--json", help="Print JSON in place of a table.")]


def chosen_config(preset: str | None, config: Path | None, changes: list[str] | None) -> "Config":
    """The configuration that --preset, --config and --set describe."""
    from mpt_torch.streams.options import parse_changes
    from mpt_torch.tracking.configuration import config_of

    return config_of(preset, config, parse_changes(changes))


def chosen_device(name: str) -> str:
    """The device that --device names, once it is known to work. If `auto` takes a GPU, it says so."""
    from mpt_torch.system.devices import choose_device

    try:
        device, reason = choose_device(name)
    except ValueError as error:
        raise ValueError(f"--{error}") from None
    if name == "auto" and device != "cpu":
        print(f"Running on {device}, because {reason}.", file=sys.stderr)
    return device


def option_group(name: str, build: Callable[..., Any], **defaults: Any) -> Callable[[Command], Command]:
    """Give a command the parameters of `build` as options. Its own parameter `name` gets what `build` returns."""
    group = [
        option.replace(kind=option.KEYWORD_ONLY, default=defaults.get(option.name, option.default))
        for option in signature(build).parameters.values()
    ]

    def decorate(command: Command) -> Command:
        @wraps(command)
        def wrapper(**values: Any) -> None:
            built = build(**{option.name: values.pop(option.name) for option in group})
            command(**values, **{name: built})

        own = [option for option in signature(command).parameters.values() if option.name != name]
        wrapper.__signature__ = Signature(own + group)  # type: ignore[attr-defined]
        wrapper.__annotations__ = {option.name: option.annotation for option in own + group}
        return wrapper

    return decorate
