"""`mpt track`."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from mpt_torch.cli.options import Changes, ConfigFile, Device, Output, Preset, chosen_config, chosen_device


def command(
    sources: Annotated[list[Path], Argument(help="Videos, image or sequence folders, detection files, or folders.")],
    output: Output,
    preset: Preset = None,
    config: ConfigFile = None,
    changes: Changes = None,
    post: Annotated[str | None, Option(help="none, linear or gsi, joined by commas.", show_default="preset's")] = None,
    stride: Annotated[int, Option(min=1, help="Track frames 1, 1+N, ...")] = 1,
    detector: Annotated[str | None, Option(help="yolox-nano, -tiny, -s, -m, -l or -x.")] = None,
    detector_weights: Annotated[Path | None, Option(help="A COCO or ByteTrack-style YOLOX checkpoint.")] = None,
    reid: Annotated[str | None, Option(help="none, osnet_x0_25 or another torchreid model.")] = None,
    reid_weights: Annotated[Path | None, Option(help="A torchreid checkpoint.")] = None,
    cmc: Annotated[Literal["auto", "none"], Option(help="Camera motion; auto uses cmc.txt.")] = "auto",
    device: Device = "auto",
    batch: Annotated[int | None, Option(min=1, help="The most videos at once.")] = None,
    compile: Annotated[bool | None, Option(help="Compile the step.", show_default="where it pays")] = None,
) -> None:
    """Track videos or detection files, and write OUTPUT/<name>.txt for each."""
    from mpt_torch.io.sources import find_sources
    from mpt_torch.runtime.job import Job, track_sources

    chosen = chosen_config(preset, config, [*(changes or []), *([f"post={post}"] if post else [])])
    networks = (detector, detector_weights, reid, reid_weights)
    job = Job(chosen, output, stride, *networks, cmc, chosen_device(device), batch, compile)
    for name, count in track_sources(job, find_sources(sources)).items():
        print(f"{output / name}.txt: {count} tracks")
