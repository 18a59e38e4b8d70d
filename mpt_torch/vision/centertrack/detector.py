"""From frames to detections that carry their own association cues."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from mpt_torch.tracking.columns import Detected
from mpt_torch.vision.centertrack.coding import TRACKED_BOXES, centres_and_sizes, decode, draw_peaks, find_peaks
from mpt_torch.vision.centertrack.network import (
    MULTIPLE,
    STRIDE,
    CenterTrackNetwork,
    checked_size,
    fitted_size,
    load_network,
)
from mpt_torch.vision.inference import Precision
from mpt_torch.vision.observations import Detector, FrameInput, Observation

PADDING = 114  # the grey beyond a frame's edge
MAX_DETECTIONS = 1000  # a frame
_PRIOR_SCORE = 0.5  # the paper's tau


class CenterTrackDetector(Detector):
    """Finds people in one frame of each of several videos. It keeps no state.

    Args:
        weights: a file from `mpt train centertrack`.
        size: height and width that frames are scaled to fit; by default what the weights were trained at.
        classes: the class indices to keep. There is only 0, people.
        tracked_box: the head that gives the box in the previous frame, `ltrb` (the default) or `wh`.
        half: False keeps it from half precision on CUDA.
        class_name: what its one class is called.
    """

    looks_back = needs_full_frames = True

    def __init__(
        self,
        weights: Path | str,
        device: torch.device | str = "cpu",
        *,
        size: tuple[int, int] | None = None,
        classes: Sequence[int] = (0,),
        tracked_box: str | None = None,
        half: bool | None = None,
        class_name: str = "person",
    ) -> None:
        if tracked_box not in (None, *TRACKED_BOXES):
            raise ValueError(f"unknown tracked box {tracked_box!r}; it is one of {', '.join(TRACKED_BOXES)}")
        if set(classes) != {0}:
            raise ValueError(f"{weights} has only class 0, so it cannot find {list(classes)}")
        self.device, self.tracked_box = torch.device(device), tracked_box or TRACKED_BOXES[0]
        self.network = load_network(Path(weights)).eval()
        self.network.to(self.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.size = checked_size(size or self.network.size)
        self.precision, self.class_names = Precision("CenterTrack++", self.device, half), {0: class_name}

    def describe(self) -> str:
        return f"CenterTrack++ at {self.size[0]}x{self.size[1]} on {self.precision.engine}"

    description = property(describe)

    def detect(self, frames: Sequence[FrameInput], min_score: float) -> list[Observation]:
        """Find what each frame shows, given its video's `previous` one."""
        before = [frame.video.previous for frame in frames]
        images = [None if pair is None else pair[0] for pair in before]
        boxes = [None if pair is None else torch.from_numpy(pair[1].detections).float() for pair in before]
        found = self([frame.on_device() for frame in frames], images, boxes, min_score)
        return [Observation.of(rows[:, : Detected.COLUMNS], predictions=rows[:, Detected.COLUMNS :]) for rows in found]

    @torch.no_grad()
    def __call__(
        self,
        frames: Sequence[Tensor],
        previous_frames: Sequence[Tensor | None],
        previous_detections: Sequence[Tensor | None],
        min_score: float = 0.1,
    ) -> list[Tensor]:
        """For each frame `[M, 13]` in its own pixels, by falling score.

        The columns are x1, y1, x2, y2, score, class; the previous centre minus this one; the box in the previous
        frame; and the IoU of the two boxes.

        Args:
            frames: `[H, W, 3]` uint8 RGB, of any sizes.
            previous_frames: the frame before each; None where a video starts.
            previous_detections: what this call gave for that frame; None where a video starts.
        """
        if not len(frames) == len(previous_frames) == len(previous_detections):
            raise ValueError("previous_frames and previous_detections must each have an entry for every frame")
        inputs = [self._prepare(*parts) for parts in zip(frames, previous_frames, previous_detections, strict=True)]
        by_shape = defaultdict(list)
        for index, (image, _, _) in enumerate(inputs):
            by_shape[image.shape[1:]].append(index)
        found = {}
        for (height, width), members in by_shape.items():
            images, previous, prior = (torch.stack([inputs[index][part] for index in members]) for part in range(3))
            batch = detect(self.network, images, previous, prior, min_score, self.tracked_box, self.precision)
            for index, rows in zip(members, batch, strict=True):
                x, y = frames[index].shape[1] / width, frames[index].shape[0] / height
                found[index] = rows * rows.new_tensor([x, y, x, y, 1, 1, x, y, x, y, x, y, 1])
        return [found[index] for index in range(len(frames))]

    def _prepare(self, frame: Tensor, previous: Tensor | None, rows: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """Both frames `[3, h, w]` and the prior heatmap `[h, w]`, at the network's scale."""
        for image in (frame, previous):
            if image is not None and (image.ndim != 3 or image.shape[2] != 3 or image.dtype != torch.uint8):
                raise ValueError(f"a frame must be [H, W, 3] uint8, not {list(image.shape)} {image.dtype}")
        if previous is None or previous.shape != frame.shape:  # a video that changes its size starts afresh
            previous, rows = frame, None
        height, width = fitted_size((frame.shape[0], frame.shape[1]), self.size)
        rows = torch.zeros(0, 5, device=self.device) if rows is None else rows.to(self.device)
        boxes = rows[rows[:, Detected.SCORE] > _PRIOR_SCORE, Detected.BOX].float()
        shares = (boxes / boxes.new_tensor([frame.shape[1], frame.shape[0]] * 2)).clamp(0, 1)
        prior = draw_peaks(*centres_and_sizes(shares * shares.new_tensor([width, height] * 2)), height, width)
        return self._resize(frame, height, width), self._resize(previous, height, width), prior

    def _resize(self, frame: Tensor, height: int, width: int) -> Tensor:
        planes = frame.to(self.device).permute(2, 0, 1)[None]
        planes = planes if planes.is_cpu else planes.float()  # only the CPU has a kernel for bytes
        return interpolate(planes, (height, width), mode="bilinear", antialias=True)[0]  # as in training


def detect(
    network: CenterTrackNetwork,
    images: Tensor,
    previous: Tensor,
    prior: Tensor,
    min_score: float,
    tracked_box: str,
    precision: Precision | None = None,
) -> list[Tensor]:
    """`[B, 3, H, W]` twice and `[B, H, W]` -> for each `[M, 13]` in these pixels."""
    height, width = prior.shape[1:]
    margins = (0, -width % MULTIPLE, 0, -height % MULTIPLE)
    images, previous = (pad(part, margins, value=PADDING) for part in (images, previous))
    counts: list[int] = []

    def compute() -> tuple[Tensor, Tensor]:
        logits, features = network(images, previous, pad(prior, margins))
        inside = logits[:, : -(-height // STRIDE), : -(-width // STRIDE)]
        scores, cells = find_peaks(inside.sigmoid(), MAX_DETECTIONS)
        counts[:] = (scores >= max(min_score, 0)).sum(1).tolist()
        scores, cells = scores[:, : max(counts)], cells[:, : max(counts)]
        heads = network.regress(features, cells)
        return decode(cells, scores, heads, tracked_box), logits  # a NaN among these makes no peak

    found, _ = (precision or Precision("CenterTrack++", images.device)).run(compute)
    return [rows[:count] for rows, count in zip(found, counts, strict=True)]
