"""`mpt train link`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from mpt_torch.cli.options import Changes, ConfigFile, Preset, chosen_config
from mpt_torch.cli.train.options import training_command
from mpt_torch.training.run import Run


@training_command(steps=400, batch=4, learning_rate=1e-3, save_every=500)
def command(
    run: Run,
    sources: Annotated[
        list[Path],
        Argument(help="Sequence folders with gt/gt.txt and, if you have it, det/det.txt; or folders of them."),
    ],
    weights: Annotated[
        Path | None, Option(help="Start from an earlier result.", show_default="the rules alone")
    ] = None,
    simulations: Annotated[int, Option(min=0, help="Simulated detectors for a sequence of usual size.")] = 2,
    preset: Preset = None,
    config: ConfigFile = None,
    changes: Changes = None,
) -> Path | None:
    """Train a network that corrects `--post link`, for --set link_weights=FILE. A sample is 1,024 possible joins."""
    from copy import deepcopy

    import torch

    from mpt_torch.offline.link.network import Linker, linker_of
    from mpt_torch.system.stages import stage
    from mpt_torch.training.held_out import HeldOut, split
    from mpt_torch.training.link.cases import cases_of
    from mpt_torch.training.link.recipe import score, scoring_videos, sequences_in, training_videos
    from mpt_torch.training.link.task import CaseDataset, LinkTask
    from mpt_torch.training.loop import train

    tracker = chosen_config(preset, config, changes)
    torch.manual_seed(run.seed)
    network = linker_of(str(weights) if weights else tracker.settings.link_weights) or Linker()
    groups = []
    with stage("tracking the sequences") as progress:
        parts = [split(sequences_in(folder, tracker), run.holdout) for folder in sources]
        for done, (trained, _) in enumerate(parts, 1):
            groups += [
                cases_of(own, network) for own in training_videos(trained, tracker.settings, simulations, run.seed)
            ]
            progress(done, len(parts))
        videos = scoring_videos([own for _, held in parts for own in held], tracker.settings, run.seed)
    held_out = HeldOut("HOTA", lambda task: score(videos, deepcopy(task.network).cpu())) if videos else None
    return train(lambda: LinkTask(network), CaseDataset(groups), run, held_out)
