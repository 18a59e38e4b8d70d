"""`mpt track`."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

from mpt_torch.cli import archives
from mpt_torch.cli.options import (
    Changes,
    ConfigFile,
    Device,
    Output,
    Preset,
    chosen_config,
    chosen_device,
    option_group,
)

_SOURCES = (
    "Videos, image or sequence folders, detection files, or folders of them. "
    "Or live: rtsp://, http://, a webcam's index, each optionally as NAME=ADDRESS."
)


@option_group("networks", archives.chosen_networks)
def command(
    sources: Annotated[list[str], Argument(help=_SOURCES)],
    output: Output,
    networks: Any,
    preset: Preset = None,
    config: ConfigFile = None,
    changes: Changes = None,
    post: Annotated[
        str | None, Option(help="none, linear, gsi, aflink or link, joined by commas.", show_default="the preset's")
    ] = None,
    stride: archives.Stride = None,
    start: archives.Start = None,
    end: archives.End = None,
    skip_damaged: archives.SkipDamaged = False,
    detections: Annotated[
        Path | None, Option(help="Stored detections: a file for the one video, or a folder of files named after them.")
    ] = None,
    format: Annotated[Literal["mot", "csv", "parquet", "jsonl", "cvat"], Option(help="Of the results.")] = "mot",
    render: Annotated[bool, Option("--render", help="Also draw the tracks, in OUTPUT/<name>.mp4.")] = False,
    tracked_box: Annotated[Literal["ltrb", "wh"] | None, Option(help="Which head of CenterTrack++ is read.")] = None,
    device: Device = "auto",
    batch: archives.Batch = None,
    compile: Annotated[bool | None, Option(help="Compile the step.", show_default="where it pays")] = None,
    force: archives.Force = False,
    checkpoint_every: archives.CheckpointEvery = 10,
    scheduler: archives.SchedulerAddress = None,
    workers: archives.Workers = None,
    duration: Annotated[float | None, Option(min=0, help="Stop live sources after this many seconds.")] = None,
) -> None:
    """Track videos or detection files, and write OUTPUT/<name>.txt for each. Run it again to go on."""
    from mpt_torch.archive.job import Job, parse_time
    from mpt_torch.io.video.addresses import is_live
    from mpt_torch.offline.pipeline import parse_post

    chosen = chosen_config(preset, config, [*(changes or []), *([f"post={post}"] if post else [])])
    steps = parse_post(chosen.settings.post)
    networks = replace(networks, tracked_box=tracked_box)
    job = Job(chosen, output, networks, stride or 1, format, render, device, batch, compile, stride is not None)
    job = replace(job, start=parse_time(start, "--start"), end=parse_time(end, "--end"), skip_damaged=skip_damaged)
    job = replace(job, checkpoint_every=checkpoint_every, detections=detections)
    if any(map(is_live, sources)):
        from mpt_torch.streams.cameras import track_live

        if scheduler or workers:
            raise ValueError("--scheduler and --workers need stored sources")
        if post and steps:
            warnings.warn("--post is ignored: live results are not post-processed", stacklevel=1)
        track_live(replace(job, device=chosen_device(device)), sources, duration=duration)
    elif duration is not None:
        raise ValueError("--duration needs live sources")
    else:
        archives.run_archive(job, [Path(source) for source in sources], force, scheduler, workers)
