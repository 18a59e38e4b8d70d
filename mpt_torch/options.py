"""The options of tracking, declared once for the command line, Python and files. It loads nothing slow."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, get_args

from mpt_torch.tracking.names import spelt_out

if TYPE_CHECKING:
    from mpt_torch.tracking.configuration import Preset
    from mpt_torch.vision.external.code import Code

_PACKAGE = Path(__file__).resolve().parent
# A wheel holds the presets inside the package; a checkout keeps them at its top level.
PRESETS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
GROUPS = SOURCES, RESULTS, TRACKER, DETECTOR, APPEARANCE, SPEED, LONG_JOBS = (
    "Sources", "Results", "Tracker", "Detector", "Appearance and camera motion", "Speed", "Long jobs",
)  # fmt: skip
CameraMethod = Literal["flow", "orb", "ecc"]
CameraModel = Literal["similarity", "homography"]
_PIXELS = "rgb-1, rgb-255, rgb-imagenet, or one of those with bgr"
_BY_PROFILE = "by the profile"


def preset_names() -> list[str]:
    """List the presets that ship with the package."""
    return sorted(path.stem for path in PRESETS.glob("*.yaml"))


class Flag(NamedTuple):
    """What an option is, beside its name, its type and its default."""

    group: str  # its heading in --help
    help: str
    metavar: str | None = None
    shown: str | None = None  # its default in words
    typed: Any = None  # its type on the command line, if it is parsed into another
    least: int | None = None
    shapes_results: bool = True  # else a result stays finished when it changes
    stored_only: bool = False  # `track_frames` does not take it


def _option(*described: Any, default: Any = None, **flag: Any) -> Any:
    return field(default=default, metadata={"flag": Flag(*described, **flag)})


_text = partial(_option, typed=str | None)
_of_jobs = partial(_option, shapes_results=False, stored_only=True)


@dataclass(frozen=True, kw_only=True)
class TrackerOptions:
    """Which tracker runs."""

    preset: "Preset | None" = _text(TRACKER, f"The tracker: {', '.join(preset_names())}.", "NAME", "default")
    config: Path | None = _option(TRACKER, "A YAML file of settings, in place of --preset.")
    set: Mapping[str, Any] | Sequence[str] | None = _option(
        TRACKER, "Change a setting; `mpt settings` lists them. Repeatable.", "KEY=VALUE", typed=list[str] | None
    )
    post: str | None = _option(
        TRACKER,
        "Post-processing: none, linear, gsi, aflink or link, joined by commas.",
        "STEPS",
        "the preset's",
        stored_only=True,
    )


@dataclass(frozen=True, kw_only=True)
class NetworkOptions:
    """How frames are looked at. None is the default, and names nothing."""

    detector: "str | Code | None" = _text(
        DETECTOR,
        "yolox-nano, -tiny, -s, -m, -l or -x; or your own function, as FILE.py:NAME or MODULE:NAME.",
        "NAME",
        _BY_PROFILE,
    )
    detector_weights: Path | None = _option(
        DETECTOR, "An ONNX model, a YOLOX checkpoint (COCO's or ByteTrack's), or a CenterTrack++."
    )
    detector_size: tuple[int, int] | None = _text(
        DETECTOR, "Frames are scaled to fit this.", "HEIGHTxWIDTH", _BY_PROFILE
    )
    classes: tuple[int | str, ...] | None = _text(
        DETECTOR,
        "The classes to track: names or numbers joined by commas, or all. By default these are people if the "
        "model has a class for them, and otherwise all that the model, your function or the file gives.",
        "NAMES",
    )
    class_names: tuple[tuple[int, str], ...] | None = _text(
        DETECTOR,
        "For a model that does not name its classes: the names in order, joined by commas; "
        "a text, YAML or JSON file of them; coco; or coco91.",
        "NAMES",
    )
    detector_style: Literal["coco", "bytetrack"] | None = _option(
        DETECTOR, "YOLOX's preprocessing.", shown="by the weights"
    )
    detector_layout: str | None = _text(
        DETECTOR,
        "Of an ONNX model: yolov5, yolov8 (also later ones), end-to-end, yolov7, deepstream, yolox, bytetrack, "
        "rtdetr, rfdetr, detr, torchvision or mmdeploy.",
        "NAME",
        "by the file",
    )
    detector_pixels: str | None = _text(DETECTOR, f"What an ONNX detector takes: {_PIXELS}.", "KIND", "by the layout")
    tracked_box: Literal["ltrb", "wh"] | None = _option(DETECTOR, "Which head of CenterTrack++ is read.")
    reid: "str | Code | None" = _text(
        APPEARANCE,
        "The re-identification model: none, osnet_x0_25 or another of torchreid's; or your own function, "
        "as FILE.py:NAME or MODULE:NAME.",
        "NAME",
        _BY_PROFILE,
    )
    reid_weights: Path | None = _option(APPEARANCE, "An ONNX model, or a torchreid checkpoint.")
    reid_pixels: str | None = _text(APPEARANCE, f"What that ONNX model takes: {_PIXELS}.", "KIND", "by the file")
    reid_size: tuple[int, int] | None = _text(
        APPEARANCE, "Of its crops, if it takes any size.", "HEIGHTxWIDTH", "256x128"
    )
    embed: Literal["auto", "all", "needed"] = _option(
        APPEARANCE,
        "Which detections get an appearance embedding. needed takes those that are new, in doubt or due again. "
        "auto is needed for the default tracker, and all for the papers' presets and for `mpt detect`.",
        default="auto",
    )
    cmc: Literal["auto", "none", CameraMethod] = _option(
        APPEARANCE,
        "How the camera's motion is found. auto reads cmc.txt, or else uses flow if there are frames.",
        default="auto",
    )
    cmc_model: CameraModel = _option(APPEARANCE, "The kind of warp that is fitted.", default="similarity")
    profile: Literal["fast", "balanced", "accurate"] = _option(
        SPEED,
        "How much work the networks may do for each frame. fast is about twice as quick as balanced, and accurate "
        "looks closer and more often. Other options override what it chooses.",
        default="balanced",
    )
    look: Literal["auto", "all"] = _option(
        SPEED,
        "auto spends the detector's time where there is something to find; all looks at every frame whole, "
        "at the profile's size.",
        default="auto",
    )
    # Like the device, these two change only the rounding.
    engine: Literal["auto", "onnx", "torch"] = _option(
        SPEED, "What runs the built-in networks. onnx runs them on the CPU.", shapes_results=False, default="auto"
    )
    half: bool | None = _option(SPEED, "Run the networks in half precision.", shown="on CUDA", shapes_results=False)


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """What is read and written, and where the work is done."""

    # Only some of what a site file says shapes results, and that counts for each source by itself.
    site: Path | None = _option(
        SOURCES,
        "A site file: the cameras, their recordings, clocks and ground, and the areas to ignore.",
        "FILE",
        shapes_results=False,
    )
    recording: bool = _of_jobs(SOURCES, "Take the videos of each folder as the pieces of one recording.", default=False)
    detections: Path | None = _of_jobs(
        SOURCES,
        "Stored detections for the videos: a file for the one video, or a folder of files named after them. "
        "They may be tables, COCO JSON or YOLO labels.",
    )
    start: float | None = _text(SOURCES, "Begin here in each video: seconds, or H:MM:SS.", "TIME")
    end: float | None = _text(SOURCES, "Stop here in each video.", "TIME")
    stride: int | None = _option(SOURCES, "Take only frames 1, 1+N, 1+2N and so on.", "N", _BY_PROFILE, least=1)
    # It changes no result that exists without it, so adding it for one damaged video does no other again.
    skip_damaged: bool = _option(
        SOURCES, "Track what can be decoded of a damaged video.", shapes_results=False, default=False
    )
    format: Literal["mot", "csv", "parquet", "jsonl", "cvat"] = _of_jobs(
        RESULTS, "The format of the results.", default="mot"
    )
    render: bool = _of_jobs(RESULTS, "Also draw the tracks, in OUTPUT/<name>.mp4.", default=False)
    blur: bool = _of_jobs(RESULTS, "Hide everybody who was detected in the videos of --render.", default=False)
    device: str = _option(SPEED, "auto, cpu, cuda, cuda:1, ...", shapes_results=False, default="auto")
    compile: bool | None = _option(SPEED, "Compile the step.", shown="where it pays", shapes_results=False)
    batch: int | None = _of_jobs(SPEED, "The most videos at once.", "N", least=1)
    force: bool = _of_jobs(LONG_JOBS, "Do finished videos again, and drop checkpoints.", default=False)
    checkpoint_every: float = _of_jobs(
        LONG_JOBS, "The most work that a crash can lose.", "SECONDS", least=0, default=10
    )
    workers: int | None = _of_jobs(LONG_JOBS, "Run on this many local processes, one for each device.", "N", least=1)
    scheduler: str | None = _of_jobs(LONG_JOBS, "Run on a Dask cluster: its address or scheduler file.", "ADDRESS")


def declared(*models: type) -> dict[str, tuple[Any, Flag, Any]]:
    """List the options of these models, by default of all, by name: each one's type, its `Flag` and its default."""
    found = (option for model in models or (TrackerOptions, NetworkOptions, RunOptions) for option in fields(model))
    return {option.name: (option.type, option.metadata["flag"], option.default) for option in found}


def choices_of(annotation: Any) -> list[str]:
    """List the words that a value of this type may be."""
    return [word for part in get_args(annotation) for word in ([part] if isinstance(part, str) else choices_of(part))]


def flag_name(name: str) -> str:
    """Spell an option as it is typed on the command line."""
    return f"--{name.replace('_', '-')}"


def parse_changes(changes: Mapping[str, Any] | Sequence[str] | None) -> dict[str, Any]:
    """The settings that `--set` names, by name."""
    if isinstance(changes, Mapping):
        return dict(changes)
    parsed = {}
    for change in [changes] if isinstance(changes, str) else changes or []:
        key, equals, value = (part.strip() for part in change.partition("="))
        if not equals:
            raise ValueError(f"--set takes KEY=VALUE, not {change!r}")
        parsed[key] = None if value == "null" else value
    return parsed


def checked(model: type, given: Mapping[str, Any]) -> dict[str, Any]:
    """Take a model's options from those `given`, where None is the default, and check their choices and limits."""
    options = {}
    for name, (kind, flag, _) in declared(model).items():
        if (value := given.get(name)) is None or (name, value) == ("workers", 0):
            continue
        if (choices := choices_of(kind)) and (value := spelt_out(str(value), choices)) not in choices:
            raise ValueError(f"{flag_name(name)} is one of {', '.join(choices)}, not {given[name]!r}")
        if flag.least is not None and kind is not float and not (isinstance(value, int) and value >= flag.least):
            raise ValueError(f"{name} is a whole number from {flag.least} on, not {value!r}")
        options[name] = value
    return options
