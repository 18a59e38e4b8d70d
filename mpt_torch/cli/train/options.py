"""The options that all training commands share."""

from collections.abc import Callable
from functools import wraps
from inspect import Parameter, signature
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from mpt_torch.cli.options import Device, chosen_device
from mpt_torch.training.run import Run

Sequences = Annotated[list[Path], Argument(help="Sequence folders with det/det.txt and gt/gt.txt, or folders of them.")]
Length = Annotated[int, Option(min=2, help="Steps of the tracker in a clip.")]
Stride = Annotated[int, Option(min=1, help="Frames from one step of a clip to the next.")]

_OPTIONS = {
    "output": Annotated[Path, Option("--output", "-o", help="Folder for the result, the checkpoint and the logs.")],
    "steps": Annotated[int, Option(help="Steps of the optimiser.")],
    "batch": Annotated[int, Option(help="Samples in a step, over all processes together.")],
    "learning_rate": Annotated[float, Option(help="The peak of the schedule.")],
    "seed": Annotated[int, Option(help="Of the first weights and of the samples.")],
    "device": Device,
    "autocast": Annotated[bool, Option(help="Mixed precision: float16 on a GPU, bfloat16 on the CPU.")],
    "resume": Annotated[bool, Option("--resume", help="Continue from the folder's checkpoint, if it has one.")],
    "workers": Annotated[int, Option(help="Extra processes that load samples.")],
    "save_every": Annotated[int, Option(help="Steps between checkpoints, and between pictures.")],
}


def names_in(text: str | None) -> list[str]:
    """The names in a list joined by commas."""
    return [name.strip() for name in (text or "").split(",") if name.strip()]


def training_command(**defaults: float) -> Callable[[Callable[..., Path | None]], Callable[..., None]]:
    """Make a command of `function(run, ...)`: the shared options, with these defaults, take the place of `run`."""

    def decorate(function: Callable[..., Path | None]) -> Callable[..., None]:
        @wraps(function)
        def wrapper(**values: Any) -> None:
            values["device"] = chosen_device(values["device"])
            run = Run(**{name: values.pop(name) for name in _OPTIONS})
            if result := function(run, **values):
                print(f"wrote {result}")

        chosen = {name: getattr(Run, name, Parameter.empty) for name in _OPTIONS} | {"device": "auto"} | defaults
        own = list(signature(function).parameters.values())[1:]
        shared = [
            Parameter(name, Parameter.KEYWORD_ONLY, default=chosen[name], annotation=annotation)
            for name, annotation in _OPTIONS.items()
        ]
        wrapper.__signature__ = signature(function).replace(parameters=own + shared)  # type: ignore[attr-defined]
        wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in own + shared}
        return wrapper

    return decorate
