"""Showing a result again: finding its footage, and everybody whom `--blur` is to hide, tracked or not.

A result keeps no detections. So they are read from where they were stored, or else the detector looks again.
"""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mpt_torch.archive.records import Provenance, load_record, record_file
from mpt_torch.io.sources.discovery import Source, read_sequence
from mpt_torch.io.sources.stored import StoredDetections
from mpt_torch.system.messages import explain
from mpt_torch.tracking.columns import Detected, Stored

if TYPE_CHECKING:
    from mpt_torch.io.rendering import PeopleFinder
    from mpt_torch.vision.networks import Networks

_BRIDGED = 30  # frames; one without detections may not have been looked at, so those of its neighbours count


def recorded_source(record: Provenance, name: str) -> Source:
    """Find what a result was made from."""
    place, frames = Path(record.source), Path(record.frames) if record.frames else None
    source = read_sequence(place) if place.is_dir() and not record.recording else Source(name, place)
    frames = source.frames or frames
    rate = source.frame_rate or (None if frames and frames.is_file() else record.frame_rate)
    source = replace(source, name=name, frames=frames, frame_rate=rate, size=record.size or source.size)
    if kept := record.detections or (place if not frames and place.is_file() else None):
        source = replace(
            source, detections=source.detections or Path(kept), paired=not source.detections and bool(frames)
        )
    return record.with_recording(replace(source, error=None) if frames else source)


def was_blurred(result: Path) -> bool:
    """Tell whether a result was drawn with `--blur`, which then holds for every later picture of it."""
    with suppress(OSError, ValueError):
        return load_record(record_file(result, result.stem)).blurred
    return False


def finder_for(
    source: Source | None,
    record: Provenance | None,
    detector: Mapping[str, Any] | None = None,
    networks: "Networks | None" = None,
    device: str = "auto",
) -> "PeopleFinder":
    """Choose how to find the people in a source's frames. Raises a ValueError if there is no way.

    Args:
        detector: The user's options, if they name a detector. It then counts for more than all else.
        networks: Those of the job that is running, in place of the record's.
    """
    from mpt_torch.vision.external.code import names_code
    from mpt_torch.vision.networks import networks_of

    named = {name: value for name, value in (detector or {}).items() if value is not None}
    recorded = record.networks if record else None
    if named.keys() & {"detector", "detector_weights"}:
        return _detecting(networks_of(named, lasting=False), device)
    if networks and (networks.names_detector or not (source and source.detections)):
        return _detecting(networks, device)
    # Code that a record names is not run, since the folder may come from anybody.
    if recorded is not None and not names_code(str(recorded.get("detector") or "")):
        own = {name: value for name, value in recorded.items() if not name.startswith("reid")}
        return _detecting(networks_of(own), device)
    if record and not (source and source.detections):
        source = recorded_source(record, "")
    if source and source.detections and source.detections.exists() and not source.recording:
        return among(StoredDetections(source).whole())
    warnings.warn(
        "the detections of this result are not known, so --blur looks with the default detector", stacklevel=2
    )
    return _detecting(networks_of(named), device)


def among(detections: np.ndarray) -> "PeopleFinder":
    """Find people among `detections` `[R, 6 or 7]` of frame, x1, y1, x2, y2, score, class."""
    rows = detections[np.argsort(detections[:, Stored.FRAME], kind="stable")]
    frames, firsts = np.unique(rows[:, Stored.FRAME], return_index=True)
    bounds, stride = np.append(firsts, len(rows)), np.gcd.reduce(np.diff(frames).astype(np.int64), initial=0)
    is_relative = np.fmax.reduce(np.abs(rows[:, Stored.BOX]), None, initial=0) <= 2

    def find(number: int, image: np.ndarray) -> np.ndarray:
        after = int(frames.searchsorted(number))
        looked = [after] if after < len(frames) and frames[after] == number else [after - 1, after]
        near = [at for at in looked if 0 <= at < len(frames) and abs(frames[at] - number) <= max(stride, _BRIDGED)]
        groups = [rows[bounds[at] : bounds[at + 1], Stored.BOX] for at in near]
        boxes = np.vstack([np.zeros((0, 4)), *groups, *([_between(*groups)] if len(groups) == 2 else [])])
        return boxes * (image.shape[1::-1] * 2) if is_relative else boxes

    return find


def _between(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Give boxes that cover the way from each box `before` to the nearest one `after`, if that is close."""
    apart = np.nan_to_num(np.abs(before[:, None] - after).max(2), nan=np.inf)
    nearest = after[apart.argmin(1)]
    hulls = np.hstack([np.minimum(before, nearest)[:, :2], np.maximum(before, nearest)[:, 2:]])
    return hulls[apart.min(1) <= 2 * (before[:, 2:] - before[:, :2]).max(1)]


def _detecting(networks: "Networks", device: str) -> "PeopleFinder":
    from mpt_torch.system.devices import choose_device
    from mpt_torch.tracking.presets import load_preset
    from mpt_torch.vision.perception import Perception

    if networks.classes and not networks.external_detector and not networks.class_names:
        networks = replace(networks, classes=(*networks.classes, "person"))
    perception = Perception(replace(networks, reid=None, reid_weights=None), choose_device(device)[0])
    try:  # for the default tracker it looks closer where people are small, and without a pace it skips no frame
        video = perception.context(load_preset("default"), embed=False, follow=False)
    except (ValueError, OSError) as error:
        advice = "name one with --detector or --detector-weights"
        raise ValueError(
            f"--blur needs a detector to find those who were not tracked; {advice}: {explain(error)}"
        ) from None
    return lambda number, image: perception.look([video], [image])[0].detections[:, Detected.BOX]
