"""`mpt train link`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from mpt_torch.cli.options import Changes, ConfigFile, Preset, chosen_config
from mpt_torch.cli.train.options import training_command
from mpt_torch.training.run import Run


@training_command(steps=400, batch=8, learning_rate=5e-4, save_every=500)
def command(
    run: Run,
    sources: Annotated[
        list[Path],
        Argument(help="Sequence folders with gt/gt.txt and, if you have it, det/det.txt; or folders of them."),
    ],
    weights: Annotated[
        Path | None, Option(help="Start from an earlier result.", show_default="the shipped weights")
    ] = None,
    fresh: Annotated[bool, Option("--fresh", help="Start from no weights at all.")] = False,
    simulations: Annotated[int, Option(min=0, help="How many simulated and varied copies of a sequence to add.")] = 2,
    preset: Preset = None,
    config: ConfigFile = None,
    changes: Changes = None,
) -> Path | None:
    """Train the networks of `--post link`, for --set link_weights=FILE.

    A sample is 512 joins, 32 encounters and 256 boxes.
    """
    from copy import deepcopy

    from mpt_torch.offline.link.network import Linker, linker_of
    from mpt_torch.system.stages import stage
    from mpt_torch.training.held_out import HeldOut, split
    from mpt_torch.training.link.recipe import invented_cases, score, scoring_videos, sequences_in, training_cases
    from mpt_torch.training.link.task import CaseDataset, LinkTask
    from mpt_torch.training.loop import train

    if fresh and weights:
        raise ValueError("--fresh and --weights do not go together")
    tracker = chosen_config(preset, config, changes)
    network = None if fresh else linker_of(str(weights) if weights else tracker.settings.link_weights)
    groups, recipe = [], (tracker.settings, simulations, run.seed, network)
    with stage("tracking the sequences") as progress:
        parts = [split(sequences_in(folder, tracker), run.holdout) for folder in sources]
        for done, (trained, _) in enumerate(parts, 1):
            groups += training_cases(trained, *recipe)
            progress(done, len(parts) + 1)
        CaseDataset(groups)  # refuses labels that teach nothing, before invented scenes hide that
        groups.append(invented_cases(*recipe))
        videos = scoring_videos([own for _, held in parts for own in held], tracker.settings, run.seed)
    held_out = HeldOut("HOTA", lambda task: score(videos, deepcopy(task.network).cpu())) if videos else None
    return train(lambda: LinkTask(network or Linker()), CaseDataset(groups), run, held_out)
