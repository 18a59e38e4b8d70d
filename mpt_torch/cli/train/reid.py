"""`mpt train reid`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from mpt_torch.cli.options import Changes, ConfigFile, Preset
from mpt_torch.cli.train.options import Length, Sequences, Stride, names_in, trained_settings, training_command
from mpt_torch.training.run import Run


@training_command(steps=100, batch=2, learning_rate=1e-4, save_every=50)
def command(
    run: Run,
    sequences: Sequences,
    reid: Annotated[str | None, Option(help="A torchreid model.", show_default="osnet_x0_25")] = None,
    reid_weights: Annotated[Path | None, Option(help="The weights to start from.", show_default="downloaded")] = None,
    layers: Annotated[
        str | None, Option(help="The layers to train, joined by commas: conv4,conv5,fc.", show_default="all")
    ] = None,
    preset: Preset = None,
    config: ConfigFile = None,
    changes: Changes = None,
    length: Length = 4,
    stride: Stride = 10,
) -> Path | None:
    """Fine-tune a re-identification model through the tracker, for --reid-weights. A sample is a clip."""
    from mpt_torch.training.clips import ClipDataset
    from mpt_torch.training.crops import CropDataset
    from mpt_torch.training.loop import train
    from mpt_torch.training.reid import ReidTask, held_out_hota
    from mpt_torch.vision.embedder import load_embedding_network

    settings = trained_settings(run, preset, config, changes)
    if settings.appearance_distance == "none":
        raise ValueError("this tracker ignores appearance, so it can teach none: choose another, such as imprasso")
    clips = ClipDataset(sequences, length, stride, settings=settings, embeddings=False, holdout=run.holdout)
    task = ReidTask(load_embedding_network(reid, reid_weights), settings, names_in(layers))
    crops = CropDataset(clips)
    return train(lambda: task, crops, run, held_out_hota(crops))
