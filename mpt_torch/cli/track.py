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
        str | None,
        Option(
            metavar="STEPS",
            help="Post-processing: none, linear, gsi, aflink or link, joined by commas.",
            show_default="the preset's",
        ),
    ] = None,
    stride: archives.Stride = None,
    start: archives.Start = None,
    end: archives.End = None,
    skip_damaged: archives.SkipDamaged = False,
    detections: Annotated[
        Path | None,
        Option(
            help="Stored detections for the videos: a file for the one video, or a folder of files named after "
            "them. They may be tables, COCO JSON or YOLO labels."
        ),
    ] = None,
    format: Annotated[
        Literal["mot", "csv", "parquet", "jsonl", "cvat"], Option(help="The format of the results.")
    ] = "mot",
    render: Annotated[bool, Option("--render", help="Also draw the tracks, in OUTPUT/<name>.mp4.")] = False,
    tracked_box: Annotated[Literal["ltrb", "wh"] | None, Option(help="Which head of CenterTrack++ is read.")] = None,
    device: Device = "auto",
    batch: archives.Batch = None,
    compile: Annotated[bool | None, Option(help="Compile the step.", show_default="where it pays")] = None,
    force: archives.Force = False,
    checkpoint_every: archives.CheckpointEvery = 10,
    scheduler: archives.SchedulerAddress = None,
    workers: archives.Workers = None,
    duration: Annotated[
        float | None, Option(min=0, metavar="SECONDS", help="Stop live sources after this time.")
    ] = None,
) -> None:
    """Track videos, cameras or detection files, and write OUTPUT/<name>.txt for each.

    If it is stopped, the same command goes on where it was. Examples:

    \b
      mpt track street.mp4 -o results --render
      mpt track videos/ -o results --profile fast --format csv
      mpt track street.mp4 -o results --detector-weights model.onnx
      mpt track street.mp4 -o results --detector mine.py:detect --reid none
    """
    options = dict(locals(), set=changes, **networks)
    for name in ("sources", "output", "networks", "changes", "force", "scheduler", "workers", "duration"):
        del options[name]
    from mpt_torch.archive.job import job_of
    from mpt_torch.io.video.addresses import is_live

    job = job_of(output, options)
    if any(map(is_live, sources)):
        from mpt_torch.streams.cameras import track_live

        if scheduler or workers:
            raise ValueError("--scheduler and --workers need stored sources")
        if detections:
            raise ValueError("--detections needs stored videos")
        if post and job.post:
            warnings.warn("--post is ignored: live results are not post-processed", stacklevel=1)
        track_live(replace(job, device=chosen_device(device)), sources, duration=duration)
    elif duration is not None:
        raise ValueError("--duration needs live sources; --end stops a video early")
    else:
        archives.run_archive(job, [Path(source) for source in sources], force, scheduler, workers)
