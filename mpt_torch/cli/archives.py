"""The options that `mpt track` and `mpt detect` share, and the running of their jobs."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Exit, Option

from mpt_torch.cli.options import chosen_device

if TYPE_CHECKING:
    from mpt_torch.archive.job import Job

_PIXELS = "rgb-1, rgb-255, rgb-imagenet, or one of those with bgr"

Stride = Annotated[
    int | None,
    Option(min=1, metavar="N", help="Take only frames 1, 1+N, 1+2N and so on.", show_default="by the profile"),
]
SkipDamaged = Annotated[bool, Option("--skip-damaged", help="Track what can be decoded of a damaged video.")]
Start = Annotated[str | None, Option(metavar="TIME", help="Begin here in each video: seconds, or H:MM:SS.")]
End = Annotated[str | None, Option(metavar="TIME", help="Stop here in each video.")]
Batch = Annotated[int | None, Option(min=1, metavar="N", help="The most videos at once.")]
Force = Annotated[bool, Option("--force", help="Do finished videos again, and drop checkpoints.")]
CheckpointEvery = Annotated[float, Option(min=0, metavar="SECONDS", help="The most work that a crash can lose.")]
SchedulerAddress = Annotated[
    str | None, Option("--scheduler", metavar="ADDRESS", help="Run on a Dask cluster: its address or scheduler file.")
]
Workers = Annotated[
    int | None, Option(min=1, metavar="N", help="Run on this many local processes, one for each device.")
]


def chosen_networks(
    detector: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="yolox-nano, -tiny, -s, -m, -l or -x; or your own function, as FILE.py:NAME or MODULE:NAME.",
            show_default="by the profile",
        ),
    ] = None,
    detector_weights: Annotated[
        Path | None, Option(help="An ONNX model, a YOLOX checkpoint (COCO's or ByteTrack's), or a CenterTrack++.")
    ] = None,
    detector_size: Annotated[
        str | None, Option(metavar="HEIGHTxWIDTH", help="Frames are scaled to fit this.", show_default="by the profile")
    ] = None,
    classes: Annotated[
        str | None,
        Option(
            metavar="NAMES",
            help="The classes to track: names or numbers joined by commas, or all. By default these are people if the "
            "model has a class for them, and otherwise all that the model, your function or the file gives.",
        ),
    ] = None,
    class_names: Annotated[
        str | None,
        Option(
            metavar="NAMES",
            help="For a model that does not name its classes: the names in order, joined by commas; "
            "a text, YAML or JSON file of them; coco; or coco91.",
        ),
    ] = None,
    detector_style: Annotated[
        Literal["coco", "bytetrack"] | None, Option(help="YOLOX's preprocessing.", show_default="by the weights")
    ] = None,
    detector_layout: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="Of an ONNX model: yolov5, yolov8 (also later ones), end-to-end, yolox, bytetrack, rtdetr or rfdetr.",
            show_default="by the file",
        ),
    ] = None,
    detector_pixels: Annotated[
        str | None,
        Option(metavar="KIND", help=f"What an ONNX detector takes: {_PIXELS}.", show_default="by the layout"),
    ] = None,
    reid: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="The re-identification model: none, osnet_x0_25 or another of torchreid's; or your own function, "
            "as FILE.py:NAME or MODULE:NAME.",
            show_default="by the profile",
        ),
    ] = None,
    reid_weights: Annotated[Path | None, Option(help="An ONNX model, or a torchreid checkpoint.")] = None,
    reid_pixels: Annotated[
        str | None, Option(metavar="KIND", help=f"What that ONNX model takes: {_PIXELS}.", show_default="by the file")
    ] = None,
    reid_size: Annotated[
        str | None,
        Option(metavar="HEIGHTxWIDTH", help="Of its crops, if it takes any size.", show_default="256x128"),
    ] = None,
    embed: Annotated[
        Literal["auto", "all", "needed"],
        Option(
            help="Which detections get an appearance embedding. auto embeds by need for the default tracker, "
            "and embeds all for the papers' presets and for `mpt detect`."
        ),
    ] = "auto",
    cmc: Annotated[
        Literal["auto", "none", "flow", "orb", "ecc"],
        Option(help="How the camera's motion is found. auto reads cmc.txt, or else uses flow if there are frames."),
    ] = "auto",
    cmc_model: Annotated[
        Literal["similarity", "homography"], Option(help="The kind of warp that is fitted.")
    ] = "similarity",
    profile: Annotated[
        Literal["fast", "balanced", "accurate"],
        Option(
            help="fast looks at a smaller picture about 10 times a second and fills in the other frames; accurate "
            "looks at a larger picture. Other options override what it chooses."
        ),
    ] = "balanced",
    engine: Annotated[
        Literal["auto", "onnx", "torch"], Option(help="What runs the built-in networks. onnx runs them on the CPU.")
    ] = "auto",
    half: Annotated[bool | None, Option(help="Run the networks in half precision.", show_default="on CUDA")] = None,
) -> dict[str, Any]:
    """The options for networks and camera motion, by name."""
    return dict(locals())


def run_archive(job: "Job", paths: list[Path], force: bool, scheduler: str | None, workers: int | None) -> None:
    """Run a job with its progress and summary. Raises a ValueError at the end if a source failed."""
    from mpt_torch.archive.display import Display
    from mpt_torch.archive.files import prepare_job
    from mpt_torch.archive.run import run_job

    ready, sources = prepare_job(
        job if scheduler else replace(job, device=chosen_device(job.device)), paths, scheduler, workers
    )
    with Display(job, sources) as display:
        try:
            run_job(ready, sources, display, force=force, scheduler=scheduler, workers=workers)
        except KeyboardInterrupt:
            display.interrupted()
            raise Exit(130) from None
    display.summarise()
