"""`mpt detect`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from mpt_torch.cli import archives
from mpt_torch.cli.options import Device, Output, option_group


@option_group("networks", archives.chosen_networks)
def command(
    sources: Annotated[list[Path], Argument(help="Videos, image or sequence folders, or folders of them.")],
    output: Output,
    networks: Any,
    stride: archives.Stride = None,
    start: archives.Start = None,
    end: archives.End = None,
    skip_damaged: archives.SkipDamaged = False,
    min_score: Annotated[float, Option(min=0, max=1, help="Detections below this are not kept.")] = 0.1,
    device: Device = "auto",
    batch: archives.Batch = None,
    force: archives.Force = False,
    checkpoint_every: archives.CheckpointEvery = 10,
    scheduler: archives.SchedulerAddress = None,
    workers: archives.Workers = None,
) -> None:
    """Run the networks once, and write a sequence folder OUTPUT/<name> for `mpt track` to read again and again.

    Example:

    \b
      mpt detect videos/ -o detected
      mpt track detected -o results --preset bytetrack
    """
    from mpt_torch.archive.job import SEQUENCE, job_of
    from mpt_torch.tracking.settings import Settings

    options = {"preset": Settings(), "min_score": min_score, "format": SEQUENCE, "device": device, "batch": batch}
    options |= {"stride": stride, "start": start, "end": end, "skip_damaged": skip_damaged}
    job = job_of(output, options | networks | {"checkpoint_every": checkpoint_every})
    archives.run_archive(job, sources, force, scheduler, workers)
