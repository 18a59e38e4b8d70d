"""The `mpt` command. Each command imports what it needs when it runs, so that `--help` is quick."""

import atexit
import gc
import os
import sys
import threading
import warnings
from importlib import import_module
from pkgutil import iter_modules
from typing import Annotated, Any, NoReturn

import typer

from mpt_torch import __version__
from mpt_torch.cli.help import Command, Commands
from mpt_torch.system.messages import explain, without_numbers
from mpt_torch.system.terminal import hide_secrets, logging_progress, say

_OBJECTS_A_COLLECTION = 20_000

app = typer.Typer(
    cls=Commands,
    context_settings={"help_option_names": ["-h", "--help"], "token_normalize_func": str.lower},
    help="Track people in many videos at once.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"mpt {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


# A module here is a command if it has a `command`: a function, or a Typer of subcommands.
for _name in (module.name for module in iter_modules(__path__)):
    _command = getattr(import_module(f"{__name__}.{_name}"), "command", None)
    if isinstance(_command, typer.Typer):
        app.add_typer(_command, name=_name, cls=Commands)
    elif _command is not None:
        app.command(_name, cls=Command)(_command)


def _plain_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    say(f"warning: {without_numbers(str(message))}", sys.stderr)


def main() -> None:
    """Run `mpt`. Bad input ends in one line and status 1; `MPT_DEBUG=1` shows the traceback."""
    # Searching PyTorch's modules for garbage, while they load and again at the exit, takes a second of every command.
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    atexit.register(gc.freeze)
    warnings.showwarning = _plain_warning
    hide_secrets([*sys.argv[1:], os.environ.get("MPT_WEIGHTS_URL", "")])
    try:
        with logging_progress():
            app(prog_name="mpt")
    except (ValueError, OSError, ImportError) as error:
        if os.environ.get("MPT_DEBUG"):
            raise
        _leave(SystemExit(f"error: {explain(error)}"))
    except SystemExit as ending:
        _leave(ending)


def _leave(ending: SystemExit) -> NoReturn:
    """A thread that waits for a stalled camera cannot be woken, and Python may crash if it shuts down around one."""
    if not any(thread.name.startswith("feed ") for thread in threading.enumerate()):
        raise ending
    if isinstance(ending.code, str):
        print(ending.code, file=sys.stderr)
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(1 if isinstance(ending.code, str) else ending.code or 0)
