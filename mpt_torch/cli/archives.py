"""The options that `mpt track` and `mpt detect` share, and the running of their jobs."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Exit, Option

from mpt_torch.cli.options import chosen_device, parse_size

if TYPE_CHECKING:
    from mpt_torch.archive.job import Job
    from mpt_torch.vision.networks import Networks

Stride = Annotated[int | None, Option(min=1, help="Take frames 1, 1+N, ...", show_default="by the profile")]
SkipDamaged = Annotated[bool, Option("--skip-damaged", help="Track what can be decoded of a damaged video.")]
Start = Annotated[str | None, Option(metavar="TIME", help="Begin here in each video: seconds, or H:MM:SS.")]
End = Annotated[str | None, Option(metavar="TIME", help="Stop here in each video.")]
Batch = Annotated[int | None, Option(min=1, help="The most videos at once.")]
Force = Annotated[bool, Option("--force", help="Do finished videos again, and drop checkpoints.")]
CheckpointEvery = Annotated[float, Option(min=0, metavar="SECONDS", help="The most work that a crash can lose.")]
SchedulerAddress = Annotated[
    str | None, Option("--scheduler", metavar="ADDRESS", help="Run on a Dask cluster: its address or scheduler file.")
]
Workers = Annotated[int | None, Option(min=1, help="Run on this many local processes, one for each device.")]


def chosen_networks(
    detector: Annotated[str | None, Option(help="yolox-nano, -tiny, -s, -m, -l or -x.")] = None,
    detector_weights: Annotated[
        Path | None, Option(help="A YOLOX checkpoint, COCO's or ByteTrack's, or a CenterTrack++.")
    ] = None,
    detector_style: Annotated[
        Literal["coco", "bytetrack"] | None, Option(help="YOLOX's preprocessing.", show_default="by the weights")
    ] = None,
    detector_size: Annotated[
        str | None, Option(metavar="HEIGHTxWIDTH", help="Frames are scaled to fit this.", show_default="as trained")
    ] = None,
    classes: Annotated[
        str | None, Option(help="COCO names or numbers, joined by commas.", show_default="person")
    ] = None,
    reid: Annotated[str | None, Option(help="none, osnet_x0_25 or another torchreid model.")] = None,
    reid_weights: Annotated[Path | None, Option(help="A torchreid checkpoint.")] = None,
    cmc: Annotated[
        Literal["auto", "none", "flow", "orb", "ecc"],
        Option(help="Camera motion. auto: cmc.txt, else flow if there are frames."),
    ] = "auto",
    cmc_model: Annotated[
        Literal["similarity", "homography"], Option(help="The kind of warp that is fitted.")
    ] = "similarity",
    profile: Annotated[
        Literal["fast", "balanced", "accurate"], Option(help="Speed against accuracy. Other options override it.")
    ] = "balanced",
    engine: Annotated[Literal["auto", "onnx", "torch"], Option(help="What runs the built-in networks.")] = "auto",
    embed: Annotated[
        Literal["auto", "all", "needed"], Option(help="Which detections get an appearance embedding.")
    ] = "auto",
    half: Annotated[bool | None, Option(help="Run the networks in half precision.", show_default="on CUDA")] = None,
) -> "Networks":
    """What the options for networks and camera motion describe."""
    options: dict[str, Any] = {key: own.absolute() if isinstance(own, Path) else own for key, own in locals().items()}
    from mpt_torch.vision.classes import parse_classes
    from mpt_torch.vision.networks import Networks

    if detector_size is not None:
        from mpt_torch.vision.detector import checked_size

        options["detector_size"] = checked_size(parse_size(detector_size, "--detector-size"))
    return Networks(**options | {"classes": None if classes is None else parse_classes(classes)})


def run_archive(job: "Job", paths: list[Path], force: bool, scheduler: str | None, workers: int | None) -> None:
    """Run a job with its progress and summary. Raises a ValueError at the end if a source failed."""
    from mpt_torch.archive.display import Display
    from mpt_torch.archive.run import run_job
    from mpt_torch.io.sources.discovery import find_sources

    if scheduler and workers:
        raise ValueError("give --scheduler or --workers, not both; --workers starts a scheduler of its own")
    sources, shown, settings = find_sources(paths, job.output), job, job.config.settings
    if settings.aflink_weights:
        settings = settings.changed({"aflink_weights": str(Path(settings.aflink_weights).expanduser().absolute())})
    # The devices of a cluster are its workers' to check.
    device = job.device if scheduler else chosen_device(job.device)
    job = replace(job, config=replace(job.config, settings=settings), output=job.output.absolute(), device=device)
    with Display(shown, sources) as display:
        try:
            run_job(job, sources, display, force=force, scheduler=scheduler, workers=workers)
        except KeyboardInterrupt:
            display.interrupted()
            raise Exit(130) from None
    display.summarise()
