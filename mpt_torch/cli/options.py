"""Options that several commands share."""

import sys
from collections.abc import Callable, Collection
from functools import partial, wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Context, Option

from mpt_torch.options import RESULTS, declared, flag_name, parse_changes

if TYPE_CHECKING:
    from mpt_torch.tracking.presets import Config


def _annotation(name: str) -> Any:
    """Make Typer's form of one of the declared options."""
    kind, flag, _ = declared()[name]
    names = [flag_name(name)] * (kind is bool or name in ("set", "config"))  # a plain switch has no --no- form
    shown = flag.shown or True
    option = Option(*names, help=flag.help, metavar=flag.metavar, show_default=shown, min=flag.least)
    option.rich_help_panel = flag.group
    return Annotated[flag.typed or kind, option]


Command = Callable[..., Any]
Output = Annotated[Path, Option("--output", "-o", help="Folder for the results.", rich_help_panel=RESULTS)]
Json = Annotated[bool, Option("--json", help="Print JSON in place of a table.")]
if TYPE_CHECKING:
    Preset = str | None
    ConfigFile = Path | None
    Changes = list[str] | None
    Device = str
else:
    Preset, ConfigFile, Changes, Device = map(_annotation, ("preset", "config", "set", "device"))


def chosen_config(preset: str | None, config: Path | None, changes: list[str] | None) -> "Config":
    """The configuration that --preset, --config and --set describe."""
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


def typed_options(options: dict[str, Any], context: Context) -> dict[str, Any]:
    """Keep the options that were typed, since only those overrule a site file's `track`."""
    origins = {name: context.get_parameter_source(name) for name in options}
    return {name: options[name] for name, origin in origins.items() if origin and origin.name != "DEFAULT"}


def tracking_options(*models: type, without: Collection[str] = ()) -> Callable[[Command], Command]:
    """Give a command the options that `models` declare, by default all. It gets them by name in its `options`."""

    def by_name(**values: Any) -> dict[str, Any]:
        return values

    defaults = {name: default for name, (_, _, default) in declared(*models).items() if name not in without}
    parameter = partial(Parameter, kind=Parameter.KEYWORD_ONLY)
    parameters = [parameter(name, default=defaults[name], annotation=_annotation(name)) for name in defaults]
    by_name.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    return option_group("options", by_name)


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
