"""The frame behind a source's maps, with its people hidden if the user wants that."""

from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mpt_torch.analytics.results import Result
from mpt_torch.archive.showing import finder_for, was_blurred
from mpt_torch.sites.site_file import Site
from mpt_torch.streams.stored_cameras import StoredCamera
from mpt_torch.system.messages import explain

_LATEST_FRAME = 100  # behind a map; the frames before it must be decoded too
_WITHOUT = "so the maps have no picture behind them."


class Hiding(NamedTuple):
    """Whether to blur, and the options of a detector that the user has named for it."""

    blur: bool = False
    detector: Mapping[str, Any] = {}

    def with_site(self, site: Site) -> "Hiding":
        """Add what the site file's `track` says."""
        return self._replace(blur=self.blur or bool(site.track.get("blur")))


class Still(NamedTuple):
    """A frame, and a sentence on why there is none, or on its blur."""

    image: np.ndarray | None  # [H, W, 3]
    remark: str = ""
    is_withheld: bool = False


def still_of(result: Result, read_from: Path | StoredCamera | None, hiding: Hiding) -> Still:
    """Find a frame to draw on. If its people are to be hidden and cannot be found, it is withheld."""
    from PIL import Image

    from mpt_torch.io.video.blurring import blur_boxes

    blur = hiding.blur or (isinstance(read_from, Path) and was_blurred(read_from))
    camera, footage = (
        read_from if isinstance(read_from, StoredCamera) else None,
        result.source and result.source.footage,
    )
    number = None
    try:
        if footage:
            number, image = _frame(result)
        elif camera and camera.still:
            with Image.open(camera.still) as picture:
                image = np.asarray(picture.convert("RGB"))
        else:
            return Still(None, f"No video of this source is known, {_WITHOUT} Name it with --videos.")
    except (ValueError, OSError, StopIteration):
        return Still(None, f"No frame of {Path(str(footage or 'its still')).name} can be read, {_WITHOUT}")
    if blur and (footage or not (camera and camera.still_is_blurred)):
        tracked = result.boxes[result.frames == number] * (image.shape[1::-1] * 2 if result.is_relative else 1)
        try:
            found = finder_for(result.source, result.record, hiding.detector)(number or 0, image)
        except (ValueError, OSError) as error:
            return Still(None, f"the picture is left out of the report: {explain(error)}", is_withheld=True)
        image = blur_boxes(image, np.vstack([found, tracked]))
    return Still(image, "Those who were detected are blurred. Somebody who was missed stays visible." * blur)


def _frame(result: Result) -> tuple[int, np.ndarray]:
    """Give a frame and its number in the result. Videos often begin in black, so it is one with a track."""
    from mpt_torch.io.video.decoding import Span, decode_frames

    assert result.source and result.source.footage
    shift, span = 1 - result.first_frame, Span((result.record and result.record.start) or 0.0)
    number = int(np.clip(result.frames.min() + shift, 1, _LATEST_FRAME)) if len(result.frames) else 1
    with closing(decode_frames(result.source.footage, start=number, span=span, skip_damaged=True)) as frames:
        return (frame := next(frames)).number - shift, frame.image
