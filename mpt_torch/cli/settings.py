"""`mpt settings`."""

import json
import shutil
import textwrap
from typing import Annotated

from typer import Argument, echo

from mpt_torch.cli.options import Changes, ConfigFile, Json, Preset, chosen_config


def command(
    words: Annotated[
        list[str] | None, Argument(help="Show only the settings whose name or meaning has one of these words.")
    ] = None,
    preset: Preset = None,
    config: ConfigFile = None,
    changes: Changes = None,
    as_json: Json = False,
) -> None:
    """List the tracker's settings, with their meanings and their values in a preset.

    The list is YAML, so it can be saved, edited and given to --config. Examples:

    \b
      mpt settings score
      mpt settings --preset bytetrack > mine.yaml
    """
    import yaml

    from mpt_torch.options import choices_of
    from mpt_torch.tracking.settings import Settings

    values = chosen_config(preset, config, changes).settings.model_dump(mode="json")
    shown = {
        name: field
        for name, field in Settings.model_fields.items()
        if not words or any(word.lower() in f"{name} {field.description}".lower() for word in words)
    }
    if not shown:
        raise ValueError(f"no setting has {' or '.join(map(repr, words or ()))} in its name or meaning")
    if as_json:
        return echo(json.dumps({name: values[name] for name in shown}, indent=2))
    width = min(max(shutil.get_terminal_size().columns, 40), 120)
    for name, field in shown.items():
        choices = f" One of {', '.join(own)}." if (own := choices_of(field.annotation)) else ""
        echo(textwrap.fill(f"{field.description}{choices}", width, initial_indent="# ", subsequent_indent="# "))
        echo(yaml.safe_dump({name: values[name]}))
