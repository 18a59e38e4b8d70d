"""`mpt detect`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from mpt_torch.cli import archives
from mpt_torch.cli.options import Device, Output


def command(
    sources: Annotated[list[Path], Argument(help="Videos, image or sequence folders, or folders of them.")],
    output: Output,
    stride: archives.Stride = 1,
    min_score: Annotated[float, Option(min=0, max=1, help="Detections below this are not kept.")] = 0.1,
    detector: archives.DetectorName = None,
    detector_weights: archives.DetectorWeights = None,
    detector_style: archives.DetectorStyle = None,
    detector_size: archives.DetectorSize = None,
    classes: archives.Classes = None,
    reid: archives.Reid = None,
    reid_weights: archives.ReidWeights = None,
    cmc: archives.Cmc = "auto",
    cmc_model: archives.CmcModel = "similarity",
    device: Device = "auto",
    batch: archives.Batch = None,
    force: archives.Force = False,
    checkpoint_every: archives.CheckpointEvery = 10,
    scheduler: archives.SchedulerAddress = None,
    workers: archives.Workers = None,
) -> None:
    """Run the networks once, and write a sequence folder OUTPUT/<name> for `mpt track` to read again and again."""
    from mpt_torch.runtime.archive.job import SEQUENCE, Job
    from mpt_torch.tracking.presets import Config
    from mpt_torch.tracking.settings import Settings

    detection = {"detector": detector, "detector_weights": detector_weights, "detector_style": detector_style}
    others = {"reid": reid, "reid_weights": reid_weights, "cmc": cmc, "cmc_model": cmc_model}
    networks = archives.chosen_networks(detector_size, classes, **detection, **others)
    config = Config(Settings().changed({"min_score": min_score}))
    job = Job(config, output, networks, stride, SEQUENCE, device=device, batch=batch, checkpoint_every=checkpoint_every)
    archives.run_archive(job, sources, force, scheduler, workers)
