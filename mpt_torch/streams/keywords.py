"""The keywords of `track_frames` and `track_files`, which are the options of `mpt track`."""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Literal, TypedDict

import numpy as np

from mpt_torch.tracking.configuration import Preset
from mpt_torch.tracking.names import likely, unknown_setting
from mpt_torch.tracking.settings import Settings

PathLike = str | os.PathLike[str]
Model = str | Callable[[list[np.ndarray]], Any]
Size = str | int | tuple[int, int]


class FrameOptions(TypedDict, total=False):
    """What both functions take. `mpt track --help` describes each."""

    preset: Preset | None
    config: PathLike | None
    set: Mapping[str, Any] | Sequence[str] | None
    profile: Literal["fast", "balanced", "accurate"]
    stride: int | None
    start: float | str | None
    end: float | str | None
    skip_damaged: bool
    detector: Model | None
    detector_weights: PathLike | None
    detector_size: Size | None
    detector_style: Literal["coco", "bytetrack"] | None
    detector_layout: str | None
    detector_pixels: str | None
    tracked_box: Literal["ltrb", "wh"] | None
    classes: str | int | Sequence[str | int] | None
    class_names: PathLike | Sequence[str] | Mapping[int, str] | None
    reid: Model | None
    reid_weights: PathLike | None
    reid_pixels: str | None
    reid_size: Size | None
    embed: Literal["auto", "all", "needed"]
    cmc: Literal["auto", "none", "flow", "orb", "ecc"]
    cmc_model: Literal["similarity", "homography"]
    device: str
    engine: Literal["auto", "onnx", "torch"]
    half: bool | None
    compile: bool | None


class FileOptions(FrameOptions, total=False):
    """What only `track_files` takes."""

    post: str | Sequence[str] | None
    detections: PathLike | None
    format: Literal["mot", "csv", "parquet", "jsonl", "cvat"]
    render: bool
    batch: int | None
    force: bool
    checkpoint_every: float
    scheduler: str | None
    workers: int | None


def check_keywords(function: str, given: Collection[str], known: Collection[str]) -> None:
    """Refuse a keyword that is neither a `known` option nor a setting, as Python would but with a hint."""
    for name in given:
        if name not in known and name in FileOptions.__annotations__:
            raise TypeError(f"{function}() does not take {name!r}; track_files() does")
        if name not in known and name not in Settings.model_fields:
            guess = likely(name, known)
            as_setting = unknown_setting(name, Settings.model_fields)
            hint = f"did you mean {guess!r}?" if guess else f"it is no option, and an {as_setting}"
            raise TypeError(f"{function}() got an unexpected keyword argument {name!r}; {hint}")
