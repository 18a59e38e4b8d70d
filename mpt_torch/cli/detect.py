"""`mpt detect`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from mpt_torch.cli.jobs import run_archive
from mpt_torch.cli.options import Output, tracking_options
from mpt_torch.options import RESULTS, NetworkOptions, RunOptions

_OF_TRACKING = ("tracked_box", "detections", "format", "render", "blur", "compile", "site", "recording")


@tracking_options(NetworkOptions, RunOptions, without=_OF_TRACKING)
def command(
    sources: Annotated[list[Path], Argument(help="Videos, image or sequence folders, or folders of them.")],
    output: Output,
    options: Any,
    min_score: Annotated[
        float, Option(min=0, max=1, help="Detections below this are not kept.", rich_help_panel=RESULTS)
    ] = 0.1,
) -> None:
    """Run the networks once, and write a sequence folder OUTPUT/<name> for `mpt track` to read again and again.

    Example:

    \b
      mpt detect videos/ -o detected
      mpt track detected -o results --preset bytetrack
    """
    from mpt_torch.archive.job import Job
    from mpt_torch.tracking.settings import Settings

    job = Job.of(options | {"preset": Settings(), "min_score": min_score}, output)
    run_archive(replace(job, tracks=False), sources)
