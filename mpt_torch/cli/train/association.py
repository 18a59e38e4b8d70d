"""`mpt train association`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from mpt_torch.cli.options import Changes, ConfigFile, Preset
from mpt_torch.cli.train.options import Length, Sequences, Stride, names_in, trained_settings, training_command
from mpt_torch.training.run import Run


@training_command(steps=60, batch=4, learning_rate=0.2, save_every=20)
def command(
    run: Run,
    sequences: Sequences,
    preset: Preset = None,
    config: ConfigFile = None,
    changes: Changes = None,
    learn: Annotated[
        str | None, Option(help="Numeric settings, joined by commas.", show_default="filter noise and fusion weights")
    ] = None,
    length: Length = 30,
    stride: Stride = 1,
) -> Path | None:
    """Learn the tracker's numeric settings, and write them as a file for --config. A sample is a clip."""
    from mpt_torch.training.association import AssociationTask, usual_settings
    from mpt_torch.training.clips import ClipDataset
    from mpt_torch.training.held_out import HeldOut, tracking_score
    from mpt_torch.training.loop import train

    settings = trained_settings(run, preset, config, changes)
    looks = settings.appearance_distance != "none"
    clips = ClipDataset(sequences, length, stride, settings=settings, embeddings=looks, holdout=run.holdout)
    names = names_in(learn) or usual_settings(settings, clips.embedding_dim > 0)
    held, stride = clips.held_out(stride)
    held_out = HeldOut("HOTA", lambda task: tracking_score([*held.values()], task.learned_settings(), stride))
    return train(lambda: AssociationTask(settings, names), clips, run, held_out if held else None)
