"""`mpt track`."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

from mpt_torch.cli.jobs import run_archive, stopped_by_signals
from mpt_torch.cli.options import Output, chosen_device, tracking_options, typed_options
from mpt_torch.options import SOURCES

_SOURCES = (
    "Videos, image or sequence folders, detection files, or folders of them. "
    "Or live: rtsp://, http://, a webcam's index, each optionally as NAME=ADDRESS. "
    "By default, those of --site."
)


@tracking_options()
def command(
    context: Context,
    output: Output,
    options: Any,
    sources: Annotated[list[str] | None, Argument(help=_SOURCES)] = None,
    duration: Annotated[
        float | None,
        Option(min=0, metavar="SECONDS", help="Stop live sources after this time.", rich_help_panel=SOURCES),
    ] = None,
) -> None:
    """Track videos, cameras or detection files, and write OUTPUT/<name>.txt for each.

    If it is stopped, the same command goes on where it was. Examples:

    \b
      mpt track street.mp4 -o results --render
      mpt track videos/ -o results --profile fast --format csv
      mpt track street.mp4 -o results --detector-weights model.onnx
      mpt track street.mp4 -o results --detector mine.py:detect --reid none
      mpt track --site site.yaml -o results --format csv
    """
    from mpt_torch.archive.job import Job
    from mpt_torch.io.video.addresses import is_live

    job, sources = Job.with_site(typed_options(options, context), output), sources or []
    cameras = [job.site_file.camera(name) for name in job.site_file.names] if not sources else []
    wants_files = duration is None and any(camera.files for camera in cameras)
    if any(map(is_live, sources)) or (not wants_files and any(camera.address for camera in cameras)):
        from mpt_torch.streams.cameras import track_live

        if options["post"] and job.post:
            warnings.warn("--post is ignored: live results are not post-processed", stacklevel=1)
        with stopped_by_signals() as stop:
            track_live(replace(job, device=chosen_device(job.device)), sources, duration=duration, stop=stop)
    elif duration is not None:
        raise ValueError("--duration needs live sources; --end stops a video early")
    else:
        run_archive(job, [Path(source) for source in sources])
