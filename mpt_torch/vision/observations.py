"""What the networks take and give: frames, what each shows, and what is kept of a video between them."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol

import numpy as np
import torch
from torch import Tensor

from mpt_torch.io.video.frames import Picture, Pixels, rgb_of, size_of
from mpt_torch.tracking.columns import Detected
from mpt_torch.tracking.settings import Settings
from mpt_torch.vision.attention import Attention, Plan, Planner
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
        looked: false for a frame that was passed over. It shows nothing, and the tracker must take no step for it.
        unchanged: the picture is as it was, and so the detections are those of the last look.
    """

    detections: np.ndarray
    extras: dict[str, np.ndarray] = field(default_factory=dict)
    warp: np.ndarray | None = None
    looked: bool = True
    unchanged: bool = False

    @classmethod
    def empty(cls) -> "Observation":
        """Make one without detections."""
        return cls(np.zeros((0, Detected.COLUMNS)))

    @classmethod
    def of(cls, rows: Tensor, **extras: Tensor) -> "Observation":
        """Bring a detector's `rows` `[M, 6]` and `extras` `[M, ...]` to the host."""
        return cls(rows.cpu().double().numpy(), {name: extra.cpu().numpy() for name, extra in extras.items()})

    def __getitem__(self, index: np.ndarray) -> "Observation":
        """Keep the detections at `index` `[K]`, or in a mask `[M]`, with their extras."""
        extras = {name: extra[index] for name, extra in self.extras.items()}
        return Observation(self.detections[index], extras, self.warp, self.looked, self.unchanged)

    @property
    def riders(self) -> dict[str, np.ndarray]:
        """The extras that go to the results."""
        return {name: extra for name, extra in self.extras.items() if name not in TRACKER_INPUTS}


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
    planner: Planner | None = None  # where the looks are chosen
    attention: Attention | None = None  # the planner's state
    standing: Observation | None = None  # what was in the frame at the last look
    anticipated: dict[int, "Look"] = field(default_factory=dict)  # by the pixels' `id`, from the decoder's thread

    @property
    def paced(self) -> bool:
        """Whether its frames may be passed over, so that it needs no stride."""
        return self.planner is not None and self.planner.pace is not None

    def set_timing(self, frame_rate: float, stride: int = 1) -> None:
        """Note the source's rate, in the clock of the frames' times, and that only every `stride`th frame comes."""
        if self.planner:
            self.planner.frame_rate, self.planner.stride = frame_rate, stride

    def forget(self) -> None:
        """The next frame has nothing to do with the last."""
        self.view = self.previous = self.standing = None
        self.selection = Selection()
        if self.planner:
            self.attention = self.planner.first(self.attention)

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
    scale: float | None = None  # that a detector which takes any size is to see it at
    seen: Observation = field(init=False)
    _tensor: Tensor | None = None
    _source: "tuple[FrameInput, slice, slice] | None" = None  # of a crop

    def part(self, left: int, top: int, right: int, bottom: int, scale: float) -> "FrameInput":
        """Cut out a window. On a GPU it is cut from the frame there."""
        rows, columns = slice(top, bottom), slice(left, right)
        whole = (bottom - top, right - left) == size_of(self.pixels)
        pixels = self.pixels if whole else rgb_of(self.pixels)[rows, columns]
        return FrameInput(self.video, pixels, self.device, self.time, scale, _source=(self, rows, columns))

    def on_cpu(self) -> Tensor:
        return torch.from_numpy(rgb_of(self.pixels))

    def on_device(self) -> Tensor:
        if self._source is not None and self.device.type != "cpu":
            return self._source[0].on_device()[self._source[1:]]
        if self._tensor is None:
            self._tensor = self.on_cpu().to(self.device)
        return self._tensor

    def to_scale(self) -> Tensor | Picture:
        """For a stage that needs only a small copy, which on a CPU the decoder's planes give soonest."""
        return self.on_device() if self.device.type != "cpu" or isinstance(self.pixels, np.ndarray) else self.pixels


@dataclass
class Look:
    """A frame on its way through the detector. Its `plan` is None if the frame is passed over."""

    frame: FrameInput
    plan: Plan | None
    after: Attention | None  # the video's state after it; None where every frame is looked at whole
    found: list[Observation] | Future[list[Observation]] | None = None  # by each window, in that window's pixels

    def inputs(self) -> list[FrameInput]:
        """Cut out what the detector is to get."""
        if self.after is None:
            return [self.frame]
        return [self.frame.part(*window) for window in self.plan.windows] if self.plan else []

    def cancel(self) -> None:
        """Spare the detector this frame, if it has not begun."""
        if isinstance(self.found, Future):
            self.found.cancel()

    def results(self) -> list[Observation]:
        """Wait for what the windows showed."""
        return self.found.result() if isinstance(self.found, Future) else self.found or []


class Detector(Protocol):
    """Finds objects in frames. A class that inherits from it needs only `class_names`, `describe` and a call."""

    class_names: dict[int, str]  # by number; they may grow as it runs
    looks_back: bool = False  # it reads each video's `previous` frame
    needs_full_frames: bool = False  # else it may be given a few frames at a time, from several threads
    size: tuple[int, int] = (640, 640)  # of its input, or the usual one where that is unknown
    scales_freely: bool = False  # it takes inputs of any size, and obeys `FrameInput.scale`
    advice: str = ""  # what to try if it finds nothing
    __call__: Callable[..., list[Tensor]]  # frames `[H, W, 3]` uint8 RGB and the least score -> `[M, 6]` for each

    def describe(self) -> str:
        """Say what it is and where it runs, for the summary."""

    def scale_ahead(self, picture: Picture, scale: float | None = None) -> None:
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
