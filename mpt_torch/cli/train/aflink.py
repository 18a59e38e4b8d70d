"""`mpt train aflink`."""

import math
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from mpt_torch.cli.train.options import training_command
from mpt_torch.training.run import Run


@training_command(steps=3000, batch=4, learning_rate=3e-3, save_every=500)
def command(
    run: Run,
    sources: Annotated[
        list[Path] | None, Argument(help="Sequence folders with gt/gt.txt. Without any, crowds are simulated.")
    ] = None,
    width: Annotated[int, Option(min=1, max=256, help="Channels of the first layer: 32 in the paper.")] = 8,
    scenes: Annotated[int, Option(min=1, help="How many crowds to simulate.")] = 40,
    float64: Annotated[
        bool, Option("--float64", help="Slower, but rounding then leaves no trace of the number of processes.")
    ] = False,
) -> Path | None:
    """Train the network behind `--post aflink`. A sample is 32 pairs of tracks."""
    from mpt_torch.training.aflink import AFLinkTask
    from mpt_torch.training.clips import labelled_sequences
    from mpt_torch.training.cuts import CutTracks, simulated_truths
    from mpt_torch.training.held_out import HeldOut, training_end
    from mpt_torch.training.loop import mean_figure, train

    if sources:
        truths = [truth[truth[:, 6] != 0] for _, truth in labelled_sequences(sources)]
        later = [truth[:, 0] > training_end(truth[:, 0], run.holdout) for truth in truths]
        held = [truth[own] for truth, own in zip(truths, later, strict=True) if own.any()]
        truths = [truth[~own] for truth, own in zip(truths, later, strict=True)]
    else:
        truths = simulated_truths(run.seed, scenes + math.ceil(scenes * run.holdout))
        truths, held = truths[:scenes], truths[scenes:]
    held_out = HeldOut("accuracy", mean_figure("accuracy", CutTracks(held), 32, 8)) if held else None
    return train(lambda: AFLinkTask(width, float64), CutTracks(truths), run, held_out)
