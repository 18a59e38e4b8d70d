"""What the networks take and give: frames, what each shows, and what is kept of a video between them."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from mpt_torch.io.video.frames import Picture, Pixels, rgb_of
from mpt_torch.tracking.columns import Detected
from mpt_torch.tracking.settings import Settings
from mpt_torch.vision.selection import Refresh, Selection, select

if TYPE_CHECKING:
    from mpt_torch.vision.camera import View

TRACKER_INPUTS = ("embeddings", "predictions")


@dataclass
class Observation:
    """What a frame shows.

    Attributes:
        detections: `[M, 6]` float64 in the columns of `Detected`. Stored ones may lack the class.
        extras: by name, `[M, ...]` for whatever else is known of each detection. The tracker reads `embeddings`
            `[M, D]`, which are zero where none was made, and `predictions` `[M, 7]`. Any other rides along to the
            results by each track's detection index.
        warp: `[3, 3]` from the frame before; the identity at the first.
    """

    detections: np.ndarray
    extras: dict[str, np.ndarray] = field(default_factory=dict)
    warp: np.ndarray | None = None

    @classmethod
    def of(cls, rows: Tensor, **extras: Tensor) -> "Observation":
        """Bring a detector's `rows` `[M, 6]` and `extras` `[M, ...]` to the host."""
        return cls(rows.cpu().double().numpy(), {name: extra.cpu().numpy() for name, extra in extras.items()})

    def __getitem__(self, index: np.ndarray) -> "Observation":
        """Keep the detections at `index` `[K]`, or in a mask `[M]`, with their extras."""
        extras = {name: extra[index] for name, extra in self.extras.items()}
        return Observation(self.detections[index], extras, self.warp)

    @property
    def riders(self) -> dict[str, np.ndarray]:
        """The extras that go to the results."""
        return {name: extra for name, extra in self.extras.items() if name not in TRACKER_INPUTS}


class Anticipated(NamedTuple):
    """A frame that another thread is detecting already."""

    pixels: Pixels  # held, so that no other frame gets their `id`
    found: Future[list[Observation]]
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
    previous: tuple[Tensor, Observation] | None = None  # the frame, and what it showed
    anticipated: dict[int, Anticipated] = field(default_factory=dict)  # by the pixels' `id`

    def forget(self) -> None:
        """The next frame has nothing to do with the last."""
        self.view = self.previous = None
        self.selection = Selection()

    def wanted(self, detections: np.ndarray, before: Selection, time: float | None) -> tuple[np.ndarray, Selection]:
        """`[M]`: which of `Observation.detections` get an embedding; and the selection after this frame."""
        settings = self.settings
        scores = settings.rescaled(detections[:, Detected.SCORE])
        read = (scores >= np.float32(settings.min_score)) & np.isfinite(detections).all(1)
        if self.refresh is None:
            return read if self.embeds_low else read & (scores > np.float32(settings.high_score)), before
        time = before.time + 1 / settings.frame_rate if time is None else time
        read[read.copy()], after = select(before, detections[read, Detected.BOX], scores[read], time, self.refresh)
        return read, after


@dataclass
class FrameInput:
    """A frame of a batch, which is converted and uploaded at most once however many stages read it."""

    video: VideoContext
    pixels: Pixels
    device: torch.device
    time: float | None = None
    seen: Observation = field(init=False)
    _tensor: Tensor | None = None

    def on_cpu(self) -> Tensor:
        return torch.from_numpy(rgb_of(self.pixels))

    def on_device(self) -> Tensor:
        if self._tensor is None:
            self._tensor = self.on_cpu().to(self.device)
        return self._tensor

    def to_scale(self) -> Tensor | Picture:
        """For a stage that needs only a small copy, which on a CPU the decoder's planes give soonest."""
        return self.on_device() if self.device.type != "cpu" or isinstance(self.pixels, np.ndarray) else self.pixels


class Detector(Protocol):
    """Finds objects in frames. A class that inherits from it needs only `class_names`, `describe` and a call."""

    class_names: dict[int, str]  # by number; they may grow as it runs
    looks_back: bool = False  # it reads each video's `previous` frame
    needs_full_frames: bool = False  # else it may be given a few frames at a time, from several threads
    advice: str = ""  # what to try if it finds nothing
    __call__: Callable[..., list[Tensor]]  # frames `[H, W, 3]` uint8 RGB and the least score -> `[M, 6]` for each

    def describe(self) -> str:
        """Say what it is and where it runs, for the summary."""

    def scale_ahead(self, picture: Picture) -> None:
        """Convert a picture as `detect` will, on the decoder's thread."""
        return

    def detect(self, frames: Sequence[FrameInput], min_score: float) -> list[Observation]:
        """Find what each frame shows, down to `min_score`."""
        return [Observation.of(rows) for rows in self([frame.on_cpu() for frame in frames], min_score)]


class Embedder(Protocol):
    """Describes how the objects in boxes look."""

    dim: int

    def describe(self) -> str:
        """Say what it is and where it runs, for the summary."""

    def __call__(self, frames: Sequence[Tensor], boxes: Sequence[Tensor]) -> list[Tensor]:
        """Frames `[H, W, 3]` uint8 RGB and boxes `[M, 4]` for each -> unit embeddings `[M, dim]` for each."""
