"""What a frame shows, and what is kept of a video from one frame to the next."""

from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from torch import Tensor

from mpt_torch.io.video.frames import Pixels
from mpt_torch.tracking.settings import Settings
from mpt_torch.vision.selection import Refresh, Selection, select

if TYPE_CHECKING:
    from mpt_torch.vision.camera import View


@dataclass
class Observation:
    """What a frame shows.

    Attributes:
        detections: `[M, 6]` float64 x1, y1, x2, y2, score, class. Stored ones may lack the class.
        embeddings: `[M, D]` float16, zero where none was made.
        predictions: `[M, 7]` from CenterTrack++, as `Clip.predictions`.
        warp: `[3, 3]` from the frame before; the identity at the first.
    """

    detections: np.ndarray
    embeddings: np.ndarray | None = None
    predictions: np.ndarray | None = None
    warp: np.ndarray | None = None


class Anticipated(NamedTuple):
    """A frame that another thread is detecting already."""

    pixels: Pixels  # held, so that no other frame gets their `id`
    found: Future[list[Tensor]]
    place: int  # in that list


@dataclass
class VideoContext:
    """What is wanted of one video's frames, and what is remembered of its last one."""

    settings: Settings
    embedding_dim: int | None
    embeds_low: bool
    follows_motion: bool
    looks_back: bool  # its detector needs the result of one frame for the next
    refresh: Refresh | None = None  # where embeddings go by need
    selection: Selection = field(default_factory=Selection)
    view: "View | None" = None
    previous: tuple[Tensor, Tensor] | None = None  # the frame, and the detector's rows for it
    anticipated: dict[int, Anticipated] = field(default_factory=dict)  # by the pixels' `id`

    def forget(self) -> None:
        """The next frame has nothing to do with the last."""
        self.view = self.previous = None
        self.selection = Selection()

    def wanted(self, detections: np.ndarray, before: Selection, time: float | None) -> tuple[np.ndarray, Selection]:
        """`[M]`: which of `Observation.detections` get an embedding; and the selection after this frame."""
        settings = self.settings
        scores = settings.rescaled(detections[:, 4])
        read = (scores >= np.float32(settings.min_score)) & np.isfinite(detections).all(1)
        if self.refresh is None:
            return read if self.embeds_low else read & (scores > np.float32(settings.high_score)), before
        time = before.time + 1 / settings.frame_rate if time is None else time
        read[read.copy()], after = select(before, detections[read, :4], scores[read], time, self.refresh)
        return read, after
