"""Checkpoints: tensors and plain values, which load without running code."""

from pathlib import Path
from typing import Any

import torch

from mpt_torch.system.atomic import atomic_path
from mpt_torch.tracking.tracker import Tracker
from mpt_torch.training.run import Run

VERSION = 1
_FORMAT = "mpt_torch checkpoint"
# With another value of one of these, the rest of a run would not be the run that was begun.
_FIXED = ("seed", "batch", "learning_rate", "holdout")


def checkpoint_path(run: Run) -> Path:
    """Where a run keeps its latest checkpoint."""
    return run.output / "checkpoint.pt"


def save_checkpoint(run: Run, task: str, step: int, parts: dict[str, Any]) -> None:
    """Store the `state_dict` of each of `parts` as it is after `step` steps."""
    adaptive = any(isinstance(part, Tracker) and part.settings.adaptive for part in parts["model"].modules())
    header = {"format": _FORMAT, "version": VERSION, "task": task, "step": step, "adaptive": adaptive}
    content = header | {name: getattr(run, name) for name in _FIXED}
    with atomic_path(checkpoint_path(run)) as partial:
        torch.save(content | {name: part.state_dict() for name, part in parts.items()}, partial)


def resumes_fixed_tracker(run: Run) -> bool:
    """Whether the run goes on from a checkpoint whose tracker is not adaptive, as none of the first release's was."""
    return run.resume and checkpoint_path(run).exists() and not _read(checkpoint_path(run)).get("adaptive")


def resumed_holdout(run: Run) -> float | None:
    """What the run that this one resumes held out, if there is one. The releases did not record that, and held none."""
    return _read(checkpoint_path(run)).get("holdout", 0.0) if run.resume and checkpoint_path(run).exists() else None


def _read(path: Path) -> dict[str, Any]:
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # A damaged file fails in many ways.
        raise ValueError(f"{path} is damaged, or holds more than tensors and plain values") from error
    if not isinstance(content, dict) or content.get("format") != _FORMAT:
        raise ValueError(f"{path} is not a checkpoint of `mpt train`")
    if content["version"] > VERSION:
        raise ValueError(f"{path} has version {content['version']}, and this release reads up to {VERSION}: upgrade")
    return content


def restore_checkpoint(run: Run, task: str, parts: dict[str, Any]) -> int:
    """Load the run's checkpoint, if it has one, into `parts`, and return the number of steps already done."""
    path = checkpoint_path(run)
    if not path.exists():
        return 0
    if not run.resume:
        raise ValueError(f"{run.output} holds an earlier run: continue it with --resume, or choose another --output")
    content = _read(path)
    if content["task"] != task:
        raise ValueError(f"{path} is from `mpt train {content['task']}`, not `mpt train {task}`")
    for name in _FIXED:
        if content.get(name, getattr(run, name)) != getattr(run, name):
            raise ValueError(f"{path} was begun with --{name.replace('_', '-')} {content[name]}: resume with the same")
    if content["step"] > run.steps:
        raise ValueError(f"{path} has done {content['step']} steps, which is more than --steps {run.steps}")
    try:
        for name, part in parts.items():
            if content[name]:  # A loss scaler that was off has no state.
                part.load_state_dict(content[name])
    except (RuntimeError, ValueError) as error:
        raise ValueError(f"{path} is of another model: resume with the options that began the run") from error
    return content["step"]
