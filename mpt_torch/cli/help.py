"""How `--help` is laid out: options in groups, and no description cut short."""

from inspect import cleandoc
from typing import Any

from typer.core import TyperCommand, TyperGroup

from mpt_torch.options import GROUPS

_GROUPED_COMMANDS = ("track", "detect")


class Command(TyperCommand):
    """Shows the many options of `mpt track` and `mpt detect` under headings."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        if self.name not in _GROUPED_COMMANDS:
            return super().format_options(ctx, formatter)
        sections: dict[str, list[Any]] = {heading: [] for heading in ("Arguments", *GROUPS, "Other options")}
        for parameter in self.get_params(ctx):
            group = getattr(parameter, "rich_help_panel", None) or "Other options"
            sections["Arguments" if parameter.param_type_name == "argument" else group].append(parameter)
        for heading, parameters in sections.items():
            if records := [record for parameter in parameters if (record := parameter.get_help_record(ctx))]:
                with formatter.section(heading):
                    formatter.write_dl(records, col_max=26)


class Commands(TyperGroup):
    """Lists each command with the whole first paragraph of its description."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        shown = [(name, own) for name, own in self.commands.items() if not own.hidden]
        with formatter.section("Commands"):
            formatter.write_dl([(name, cleandoc(own.help or "").partition("\n\n")[0]) for name, own in shown])
