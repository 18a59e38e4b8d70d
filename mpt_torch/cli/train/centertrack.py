"""`mpt train centertrack`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from mpt_torch.cli.train.options import training_command
from mpt_torch.system.quantities import parse_size
from mpt_torch.training.run import Run


@training_command(steps=23_000, batch=16, learning_rate=1.25e-4)
def command(
    run: Run,
    sources: Annotated[list[Path], Argument(help="Sequence folders with frames and gt/gt.txt, or folders of them.")],
    backbone: Annotated[str, Option(help="dla34, or small for a CPU.")] = "dla34",
    size: Annotated[str, Option(metavar="HxW", help="Frames are scaled to fit this.")] = "544x960",
    crop: Annotated[str | None, Option(metavar="HxW", help="Size of the random crops.", show_default="--size")] = None,
    weights: Annotated[Path | None, Option(help="Start from an earlier result, or DLA-34's ImageNet weights.")] = None,
    max_gap: Annotated[int, Option(help="Most frames between the two of a pair.")] = 2,
    jitter: Annotated[float, Option(help="Noise on the prior heatmap's peaks, as a share of the box.")] = 0.05,
    false_positives: Annotated[float, Option(help="Chance of a false peak beside a person in the prior.")] = 0.1,
    false_negatives: Annotated[float, Option(help="Chance that a person is missing from the prior.")] = 0.4,
) -> Path | None:
    """Train CenterTrack++, for `mpt track --preset centertrack++ --detector-weights FILE`."""
    from mpt_torch.training.centertrack.pairs import FramePairs
    from mpt_torch.training.centertrack.targets import PriorNoise
    from mpt_torch.training.centertrack.task import CenterTrackTask
    from mpt_torch.training.centertrack.unpacking import held_out_parts, load_sequences
    from mpt_torch.training.held_out import HeldOut
    from mpt_torch.training.loop import mean_figure, train

    frame_size, crop_size = parse_size(size, "--size"), parse_size(crop or size, "--crop")
    noise = PriorNoise(jitter, false_positives, false_negatives)
    CenterTrackTask(backbone, frame_size, weights)  # refuse bad options before the frames are unpacked
    trained = load_sequences(sources, frame_size, run.holdout)
    held = held_out_parts(load_sequences(sources, frame_size), trained)
    pairs, unseen = (FramePairs(part, crop_size, noise, max_gap) for part in (trained, held))
    held_out = HeldOut("loss", mean_figure("loss", unseen, min(len(unseen), 64), 4), False) if held else None
    return train(lambda: CenterTrackTask(backbone, frame_size, weights), pairs, run, held_out)
