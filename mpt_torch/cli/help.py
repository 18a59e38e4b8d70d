"""How `--help` is laid out: options in groups, and no description cut short."""

from inspect import cleandoc
from typing import Any

from typer.core import TyperCommand, TyperGroup

_GROUPS = {
    "Sources": "detections start end stride skip_damaged duration",
    "Results": "output format render min_score",
    "Tracker": "preset config changes post",
    "Detector": "detector detector_weights detector_size classes class_names detector_style detector_layout "
    "detector_pixels tracked_box",
    "Appearance and camera motion": "reid reid_weights reid_pixels reid_size embed cmc cmc_model",
    "Speed": "profile device engine half compile batch",
    "Long jobs": "force checkpoint_every workers scheduler",
}
_GROUPED_COMMANDS = ("track", "detect")


class Command(TyperCommand):
    """Shows the many options of `mpt track` and `mpt detect` under headings."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        if self.name not in _GROUPED_COMMANDS:
            return super().format_options(ctx, formatter)
        parameters = {own.name: own for own in self.get_params(ctx)}
        sections = {"Arguments": [name for name, own in parameters.items() if own.param_type_name == "argument"]}
        sections |= {heading: list(names.split()) for heading, names in _GROUPS.items()}
        sections["Other options"] = list(parameters)
        for heading, names in sections.items():
            records = [parameters.pop(name).get_help_record(ctx) for name in names if name in parameters]
            if any(records):
                with formatter.section(heading):
                    formatter.write_dl([record for record in records if record], col_max=26)


class Commands(TyperGroup):
    """Lists each command with the whole first paragraph of its description."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        shown = [(name, own) for name, own in self.commands.items() if not own.hidden]
        with formatter.section("Commands"):
            formatter.write_dl([(name, cleandoc(own.help or "").partition("\n\n")[0]) for name, own in shown])
