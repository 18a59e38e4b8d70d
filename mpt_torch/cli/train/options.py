"""The options that all training commands share."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from mpt_torch.cli.options import Command, Device, chosen_config, chosen_device, option_group
from mpt_torch.training.run import Run

if TYPE_CHECKING:
    from mpt_torch.tracking.settings import Settings

_HOLDOUT = 0.2

Sequences = Annotated[list[Path], Argument(help="Sequence folders with det/det.txt and gt/gt.txt, or folders of them.")]
Length = Annotated[int, Option(min=2, help="Steps of the tracker in a clip.")]
Stride = Annotated[int, Option(min=1, help="Frames from one step of a clip to the next.")]


def names_in(text: str | None) -> list[str]:
    """The names in a list joined by commas."""
    return [name.strip() for name in (text or "").split(",") if name.strip()]


def trained_settings(run: Run, preset: str | None, config: Path | None, changes: list[str] | None) -> "Settings":
    """The tracker to train through. A run that began under the first release's `default` keeps that tracker."""
    from mpt_torch.training.checkpoints import resumes_fixed_tracker

    if preset in (None, "default") and config is None and resumes_fixed_tracker(run):
        preset = "upright"
    return chosen_config(preset, config, changes).settings


def _run(
    output: Annotated[Path, Option("--output", "-o", help="Folder for the result, the checkpoint and the logs.")],
    steps: Annotated[int, Option(help="Steps of the optimiser.")],
    batch: Annotated[int, Option(help="Samples in a step, over all processes together.")],
    learning_rate: Annotated[float, Option(help="The peak of the schedule.")],
    seed: Annotated[int, Option(help="Of the first weights and of the samples.")] = Run.seed,
    device: Device = "auto",
    autocast: Annotated[bool, Option(help="Mixed precision: float16 on a GPU, bfloat16 on the CPU.")] = Run.autocast,
    resume: Annotated[
        bool, Option("--resume", help="Continue from the folder's checkpoint, if it has one.")
    ] = Run.resume,
    workers: Annotated[int, Option(help="Extra processes that load samples.")] = Run.workers,
    save_every: Annotated[int, Option(help="Steps between checkpoints, and between pictures.")] = Run.save_every,
    holdout: Annotated[
        float | None,
        Option(
            help="The share at the end of each sequence that is scored, not trained on.", show_default=str(_HOLDOUT)
        ),
    ] = None,
) -> Run:
    run = Run(**locals() | {"device": chosen_device(device), "holdout": _HOLDOUT if holdout is None else holdout})
    from mpt_torch.training.checkpoints import resumed_holdout

    return replace(run, holdout=begun) if holdout is None and (begun := resumed_holdout(run)) is not None else run


def training_command(**defaults: float) -> Callable[[Command], Command]:
    """Make a command of `function(run, ...)`, which gives the file that it wrote."""

    def decorate(function: Command) -> Command:
        @wraps(function)
        def announcing(**values: Any) -> None:
            if result := function(**values):
                print(f"wrote {result}")

        return option_group("run", _run, **defaults)(announcing)

    return decorate
