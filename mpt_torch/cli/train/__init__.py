"""`mpt train`. A module here is a subcommand if it has a `command`."""

from importlib import import_module
from pkgutil import iter_modules

import typer

command = typer.Typer(help="Train the tracker's settings or one of its networks.", no_args_is_help=True)

for _name in (module.name for module in iter_modules(__path__)):
    if _subcommand := getattr(import_module(f"{__name__}.{_name}"), "command", None):
        command.command(_name)(_subcommand)
