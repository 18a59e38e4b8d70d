"""A detector in an ONNX file."""

import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from mpt_torch.ops.threads import each_alone
from mpt_torch.tracking.columns import Detected
from mpt_torch.vision.classes import COCO_NAMES, USUAL_NAMES, Wanted, describe_classes, model_classes
from mpt_torch.vision.external.layouts import LAYOUTS, decode, table_of
from mpt_torch.vision.external.onnx_model import OnnxModel, has_bias_of, read_graph, read_metadata, read_preparation
from mpt_torch.vision.external.pixels import Fit, check_pixels, convert_pixels, fit_frame, trial_image
from mpt_torch.vision.external.recognition import Trial, UnknownLayoutError, recognise
from mpt_torch.vision.observations import Detector
from mpt_torch.vision.suppression import suppress_duplicates

_USUAL_SIZE = (640, 640)
_SIZES_INPUT = "orig_target_sizes"  # RT-DETR scales its boxes to this width and height
_MOST_CANDIDATES, _MOST_DETECTIONS = 10_000, 1000  # in a frame, before and after suppression
_FRAMES_ON_GPU = 16


class OnnxDetector(Detector):
    """Finds objects in frames. Every argument but the file is read from the file unless it is given.

    Args:
        layout: one of `LAYOUTS`.
        pixels: one of `PIXELS`.
        size: height and width that frames are scaled to, for a model that takes any.
        classes: those to keep; by default people, or all of them if the model has no class for people.
        class_names: by number.
    """

    def __init__(
        self,
        path: Path,
        device: str = "cpu",
        *,
        layout: str | None = None,
        pixels: str | None = None,
        size: tuple[int, int] | None = None,
        classes: Wanted | None = None,
        class_names: Mapping[int, str] | None = None,
    ) -> None:
        self.model = model = OnnxModel(path, device)
        if unknown := [name for name in model.others if name != _SIZES_INPUT]:
            raise ValueError(
                f"{path} also takes {', '.join(unknown)}, which no known layout does; "
                "run it in a function of your own with --detector FILE.py:NAME"
            )
        metadata, proto = read_metadata(model.metadata), read_graph(model)
        self.size = _input_size(model, size, metadata.size)
        self._multiple = None if any(model.size) else metadata.stride
        takes_255 = model.takes_bytes or read_preparation(model, proto).takes_255
        try:
            trial_size = self.size if any(model.size) else _rounded_up(self.size, metadata.stride)
            outputs = self._try(trial_size, "rgb-255" if takes_255 else "rgb-1")
            self.layout, self._coding = recognise(Trial(outputs, trial_size, metadata), layout)
        except UnknownLayoutError as error:
            raise ValueError(f"{path} {error}") from None
        self._layout = usual = LAYOUTS[self.layout]
        # RT-DETR's authors and Hugging Face scale frames with Pillow, and Ultralytics with OpenCV.
        self._fit: Fit = "smooth stretch" if self.layout == "rtdetr" and len(self._coding.outputs) > 1 else usual.fit
        self.needs_full_frames = (model.batch or 1) > 1 or model.on_gpu  # several at once, so not one as it is decoded
        if "stretch" in self._fit:
            self.size = trial_size
        pixels = pixels or (f"{usual.pixels[:3]}-255" if takes_255 else usual.pixels)
        self.pixels = check_pixels(pixels, model.takes_bytes, "--detector-pixels")

        count = self._coding.class_count
        guessed = USUAL_NAMES.get(count, {}) if count else COCO_NAMES if has_bias_of(proto, len(COCO_NAMES)) else {}
        self.class_names = dict(class_names or metadata.names or guessed)
        self.classes = model_classes(classes, self.class_names, count, str(path))
        if classes is None and not self.class_names and count != 1:
            warnings.warn(f"{path} names no classes, so all are tracked; see --classes, --class-names", stacklevel=2)
        kept = describe_classes(self.classes, self.class_names)
        self.advice = (
            f"{path.name} was read as {self.layout} with {self.pixels} pixels, for {kept}; "
            "--classes, --detector-layout and --detector-pixels change that"
        )

    def describe(self) -> str:
        kept, (height, width) = describe_classes(self.classes, self.class_names), self.size
        return f"{self.model.path.name} ({self.layout}, {kept}) at {height}x{width} on {self.model.engine}"

    def _try(self, size: tuple[int, int], pixels: str) -> dict[str, np.ndarray]:
        try:
            return self._run(convert_pixels(trial_image(*size)[None], pixels))
        except ValueError as error:
            if all(self.model.size):
                raise
            raise ValueError(f"{error}. Give the size that it was exported at with --detector-size") from None

    def _run(self, images: Tensor) -> dict[str, np.ndarray]:
        return self.model.run(images, dict.fromkeys(self.model.others, (images.shape[3], images.shape[2])))

    def __call__(self, frames: Sequence[Tensor], min_score: float = 0.1) -> list[Tensor]:
        """Frames `[H, W, 3]` uint8 RGB of any sizes -> for each `[M, 6]` x1, y1, x2, y2, score, class, on the CPU.

        On a CPU each frame is run alone unless the model's batch is fixed, so its result does not depend on the others.
        """
        step = self.model.batch or (_FRAMES_ON_GPU if self.model.on_gpu else 1)
        by_shape = defaultdict(list)
        for index, frame in enumerate(frames):
            by_shape[None if all(self.model.size) else frame.shape].append(index)
        batches = [own[start : start + step] for own in by_shape.values() for start in range(0, len(own), step)]
        results = each_alone(lambda batch: self._detect([frames[index].cpu() for index in batch], min_score), batches)
        found = {at: rows for own in zip(batches, results, strict=True) for at, rows in zip(*own, strict=True)}
        return [found[index] for index in range(len(frames))]

    def _detect(self, frames: Sequence[Tensor], min_score: float) -> list[Tensor]:
        fitted = [fit_frame(frame, self.size, self._fit, self._multiple) for frame in frames]
        images = torch.stack([own.image for own in fitted])
        outputs, size = self._run(convert_pixels(images, self.pixels)), (images.shape[2], images.shape[3])
        found = []
        for index, (frame, own) in enumerate(zip(frames, fitted, strict=True)):
            rows = decode(self._coding, table_of(self._coding, outputs, index), size, self.classes, min_score)
            rows = _distinct(rows, self._layout.max_iou)
            rows[:, Detected.BOX] = (rows[:, Detected.BOX] - own.offset) / own.scale
            if self._layout.clips:
                rows[:, Detected.BOX] = rows[:, Detected.BOX].clip(0, [frame.shape[1], frame.shape[0]] * 2)
            found.append(torch.from_numpy(rows[(rows[:, 2:4] > rows[:, :2]).all(1)]).float())
        return found


def _input_size(model: OnnxModel, given: tuple[int, int] | None, stated: tuple[int, int] | None) -> tuple[int, int]:
    wanted = given or stated or _USUAL_SIZE
    size = (model.size[0] or wanted[0], model.size[1] or wanted[1])
    if given and size != given:
        raise ValueError(
            f"{model.path} takes only images of {size[0]}x{size[1]}; leave out --detector-size, or export it anew"
        )
    return size


def _rounded_up(size: tuple[int, int], multiple: int) -> tuple[int, int]:
    return size[0] + -size[0] % multiple, size[1] + -size[1] % multiple


def _distinct(rows: np.ndarray, max_iou: float | None) -> np.ndarray:
    """`[M, 6]` by falling score, with one row for each object."""
    rows = rows[np.argsort(-rows[:, Detected.SCORE], kind="stable")[:_MOST_CANDIDATES]]
    if max_iou is None:  # a model that ranks pairs of box and class may give one box under two classes
        return rows[np.sort(np.unique(rows[:, Detected.BOX], axis=0, return_index=True)[1])[:_MOST_DETECTIONS]]
    table = torch.from_numpy(rows)
    kept = suppress_duplicates(table[:, Detected.BOX], table[:, Detected.SCORE], table[:, Detected.LABEL], max_iou)
    return rows[kept.numpy()[:_MOST_DETECTIONS]]
