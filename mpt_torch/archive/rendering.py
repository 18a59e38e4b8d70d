"""Drawing a stored result, as its record says that it was tracked."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from mpt_torch.archive.provenance import provenance_of
from mpt_torch.archive.recorded import read_recorded
from mpt_torch.io.rendering import WarpFinder, render_source
from mpt_torch.io.sources.discovery import Source
from mpt_torch.io.tables.mot import read_warps
from mpt_torch.io.video.decoding import WHOLE, Span


def render_result(
    source: Source,
    result: Path,
    path: Path,
    *,
    span: Span | None = None,
    skip_damaged: bool = False,
    find_motion: bool = True,
    progress: Callable[[int, int | None], None] | None = None,
) -> None:
    """Write `path`, an MP4 of `source` with the tracks of the file `result`.

    Args:
        span: The piece to draw; by default the piece that was tracked.
        skip_damaged: Leave out damaged frames, as happens anyway if tracking did.
        find_motion: Find the camera's motion in the frames, where the source does not store it.
        progress: Called after each frame with the frames so far, and their total if that is known.
    """
    record = provenance_of(result)
    tracks, _, class_names = read_recorded(result, record)
    if record:
        span, skip_damaged = span or Span(record.start or 0.0, record.end), skip_damaged or record.skip_damaged
    warps: np.ndarray | WarpFinder | None = None
    if source.warps:
        warps = read_warps(source.warps)
    elif source.frames and find_motion and len(tracks):
        warps = _camera_follower()
    render_source(
        source,
        tracks,
        path,
        class_names=class_names,
        warps=warps,
        span=span or WHOLE,
        skip_damaged=skip_damaged,
        progress=progress,
    )


def _camera_follower() -> WarpFinder:
    import torch  # only here, since it takes seconds to load

    from mpt_torch.vision.camera import CameraMotion, View

    motion, views = CameraMotion(), list[View]()

    def follow(image: np.ndarray, boxes: np.ndarray) -> np.ndarray:
        views[:] = [*views[-1:], motion.reduce(torch.from_numpy(np.require(image, requirements="W")))]
        return motion(views[:1], views[1:], [torch.tensor(boxes)])[0].numpy() if len(views) > 1 else np.eye(3)

    return follow
