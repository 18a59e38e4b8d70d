"""Options that several commands share."""

import re
from collections.abc import Callable
from functools import wraps
from inspect import Signature, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

if TYPE_CHECKING:
    from mpt_torch.tracking.presets import Config

Command = Callable[..., Any]
Output = Annotated[Path, Option("--output", "-o", help="Folder for the results.")]
Preset = Annotated[str | None, Option(help="The tracker, by name.", show_default="default")]
ConfigFile = Annotated[Path | None, Option("--config", help="A YAML file of settings, in place of --preset.")]
Changes = Annotated[list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change a setting. Repeatable.")]
Device = Annotated[str, Option(help="auto, cpu, cuda, cuda:1, ...")]
Json = Annotated[bool, Option("--json", help="Print JSON in place of a table.")]


def chosen_config(preset: str | None, config: Path | None, changes: list[str] | None) -> "Config":
    """The configuration that --preset, --config and --set describe."""
    from mpt_torch.tracking.configuration import config_of

    parsed = {}
    for change in changes or []:
        key, equals, value = (part.strip() for part in change.partition("="))
        if not equals:
            raise ValueError(f"--set takes KEY=VALUE, not {change!r}")
        parsed[key] = None if value == "null" else value
    return config_of(preset, config, parsed)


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


def parse_size(text: str, option: str) -> tuple[int, int]:
    """`"800x1440"`, height first, or `"640"` for a square."""
    if not (match := re.fullmatch(r"\s*(\d+)\s*(?:[xX,]\s*(\d+)\s*)?", text)):
        raise ValueError(f"{option} takes HEIGHTxWIDTH, such as 800x1440, or one number, not {text!r}")
    return int(match[1]), int(match[2] or match[1])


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
