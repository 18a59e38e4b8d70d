"""`mpt demo`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from mpt_torch.cli.options import Output, Preset
from mpt_torch.cli.report import print_table


def command(
    output: Output = Path("out/demo"),
    preset: Preset = None,
    seed: Annotated[int, Option(min=0, help="Chooses the scenes.")] = 0,
    frames: Annotated[int, Option(min=1, help="Length of each scene.")] = 180,
) -> None:
    """Track simulated videos in one batch, score them and draw them. Needs no network or data."""
    from mpt_torch.evaluation.demo import run_demo
    from mpt_torch.evaluation.site_demo import write_site

    print_table("simulated scene", run_demo(output, preset or "default", seed, frames))
    site = write_site(output / "square", seed, frames)
    print("The scenes and their detections are simulated, so these scores say nothing about real footage.")
    print(f"Watch {output / 'demo.mp4'}")
    print(f"Each scene's video, detections and ground truth are in {output / 'scenes'}, to try other commands on.")
    print(f"A simulated site of three cameras is ready for: mpt track --site {site} -o {output.parent / 'square'}")
