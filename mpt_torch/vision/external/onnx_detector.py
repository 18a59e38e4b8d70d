"""A detector in an ONNX file."""

import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mpt_torch.ops.threads import each_alone
from mpt_torch.tracking.columns import Detected
from mpt_torch.vision.classes import (
    COCO91_NAMES,
    COCO_NAMES,
    USUAL_NAMES,
    Wanted,
    describe_classes,
    has_names,
    model_classes,
)
from mpt_torch.vision.external.decoding import Kept, decode
from mpt_torch.vision.external.export_folders import mmdeploy_preparation, with_hugging_face_config
from mpt_torch.vision.external.layouts import LAYOUTS
from mpt_torch.vision.external.onnx_graph import has_bias_of, has_module, read_graph, read_preparation, score_cut
from mpt_torch.vision.external.onnx_model import OnnxModel, read_metadata
from mpt_torch.vision.external.pixels import Fit, check_pixels, convert_pixels, fit_frame, trial_image
from mpt_torch.vision.external.recognition import OWN_FUNCTION, Trial, UnknownLayoutError, recognise
from mpt_torch.vision.external.score_cuts import warn_of_cut
from mpt_torch.vision.extras import moved
from mpt_torch.vision.observations import Detector, FrameInput, Observation

_TRIAL_SIZE = (640, 640)
_SIZES_INPUT = "orig_target_sizes"  # RT-DETR scales its boxes to this width and height
_MASK_INPUT = "pixel_mask"  # DETR looks only where it is 1
_TORCHVISION_ANCHORS = (1, 6, 9)  # a class's outputs in the last layer of R-CNN and FCOS, of SSD, and of RetinaNet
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
        if unknown := [name for name in model.others if name not in (_SIZES_INPUT, _MASK_INPUT)]:
            raise ValueError(f"{path} also takes {', '.join(unknown)}, which no known layout does; {OWN_FUNCTION}")
        metadata, proto = read_metadata(model.metadata), read_graph(model)
        takes_255 = model.takes_bytes or read_preparation(model, proto).takes_255
        trial_size = _input_size(model, size, metadata.size or _TRIAL_SIZE)
        self._multiple = None if any(model.size) else metadata.stride
        trial_size = _rounded_up(trial_size, self._multiple or 1)
        outputs = self._try(trial_size, "rgb-255" if takes_255 else "rgb-1")
        if "logits" in outputs:
            metadata = with_hugging_face_config(metadata, path, outputs["logits"].shape[-1])
        try:
            self.layout, self._coding = recognise(Trial(outputs, trial_size, metadata, model.integers), layout)
        except UnknownLayoutError as error:
            raise ValueError(f"{path} {error}") from None
        self._layout = LAYOUTS[self.layout]
        usual, self._fit = self._preparation(proto, pixels is not None or takes_255)
        pixels = pixels or (f"{usual[:3]}-255" if takes_255 else usual)
        self.pixels = check_pixels(pixels, model.takes_bytes, "--detector-pixels")
        self.size = (
            trial_size if "stretch" in self._fit else _input_size(model, size, metadata.size or self._layout.size)
        )

        most = 1 if self._coding.images == "alone" else metadata.most_frames or _FRAMES_ON_GPU
        self._frames_at_once = model.batch or (min(most, _FRAMES_ON_GPU) if model.on_gpu else 1)
        self.needs_full_frames = self._frames_at_once > 1 or model.on_gpu  # so not one as it is decoded
        self._cut = score_cut(proto)

        count = self._coding.class_count
        self.class_names = dict(class_names or metadata.names or self._usual_names(proto, classes))
        self.classes = model_classes(classes, self.class_names, count, str(path))
        if classes is None and not self.class_names and count != 1:
            hint = " (coco91 if it was trained on COCO)" * (count == 91)
            message = f"{path} names no classes, so all are tracked; see --classes, --class-names{hint}"
            warnings.warn(message, stacklevel=2)
        kept = describe_classes(self.classes, self.class_names)
        self.advice = (
            f"{path.name} was read as {self.layout} with {self.pixels} pixels, for {kept}; "
            "--classes, --detector-layout and --detector-pixels change that"
        )

    def _preparation(self, proto: Any, pixels_known: bool) -> tuple[str, Fit]:
        """Choose the pixels and the fit, where models of one layout differ in them."""
        pixels, fit = self._layout.pixels, self._layout.fit
        if self.layout == "rtdetr" and len(self._coding.outputs) > 1:
            # RT-DETR's authors and Hugging Face scale frames with Pillow, and Ultralytics with OpenCV.
            is_deim = has_module(proto, "dinov3") or has_module(proto, "sta")  # DEIMv2 S to X
            return "rgb-imagenet" if is_deim else pixels, "smooth stretch"
        if fit == "unpadded" and any(self.model.size):
            return pixels, "smooth stretch" if self.layout == "detr" else "corner"
        if self.layout == "mmdeploy" and (stated := mmdeploy_preparation(self.model.path)):
            return stated[0], "stretch" if stated[1] else fit
        if self.layout == "mmdeploy" and not pixels_known:
            warnings.warn(
                f"no pipeline.json beside {self.model.path} tells its pixels, so {pixels} is assumed; "
                "RTMDet takes --detector-pixels bgr-imagenet, and YOLOX and RTMO take bgr-255",
                stacklevel=2,
            )
        return pixels, fit

    def _usual_names(self, proto: Any, classes: Wanted | None) -> Mapping[int, str]:
        """Guess the names of a model that states none from the number of its classes."""
        coding = self._coding
        if coding.keypoints and coding.keypoints[0] == 17 and (coding.class_count or 1) == 1:
            return {int(self.layout == "torchvision"): "person"}
        if coding.outputs == ("dets", "labels") and coding.class_count:  # a fine-tuned RF-DETR may keep all 91 logits
            if coding.class_count != 91 or not has_names(classes or ()):
                return {}
            message = f"{self.model.path} names no classes, so --classes takes them to be COCO's; see --class-names"
            warnings.warn(message, stacklevel=2)
        if coding.class_count:
            return USUAL_NAMES.get(coding.class_count, {})
        if self.layout == "torchvision":
            return COCO91_NAMES if any(has_bias_of(proto, 91 * count) for count in _TORCHVISION_ANCHORS) else {}
        anchored = self.layout in ("yolov7", "deepstream") and has_bias_of(proto, 3 * (5 + len(COCO_NAMES)))
        return COCO_NAMES if anchored or has_bias_of(proto, len(COCO_NAMES)) else {}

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
        others: dict[str, Any] = dict.fromkeys(self.model.others, (images.shape[3], images.shape[2]))
        if _MASK_INPUT in others:
            stated = self.model.others[_MASK_INPUT].shape[-2:]
            others[_MASK_INPUT] = np.ones([side or own for side, own in zip(stated, images.shape[2:], strict=False)])
        return self.model.run(images, others)

    def __call__(self, frames: Sequence[Tensor], min_score: float = 0.1) -> list[Tensor]:
        """Frames `[H, W, 3]` uint8 RGB of any sizes -> for each `[M, 6]` x1, y1, x2, y2, score, class, on the CPU."""
        return [torch.from_numpy(seen.detections).float() for seen in self.observe(frames, min_score)]

    def detect(self, frames: Sequence[FrameInput], min_score: float) -> list[Observation]:
        return self.observe([frame.on_cpu() for frame in frames], min_score)

    def observe(self, frames: Sequence[Tensor], min_score: float = 0.1) -> list[Observation]:
        """Find what frames `[H, W, 3]` uint8 RGB show, with any keypoints, corners and masks.

        On a CPU each frame is run alone unless the model's batch is fixed, so its result does not depend on the others.
        """
        if self._cut and warn_of_cut(str(self.model.path), self._cut, min_score, "export it"):
            self._cut = None
        step, by_shape = self._frames_at_once, defaultdict(list)
        for index, frame in enumerate(frames):
            by_shape[None if all(self.model.size) else frame.shape].append(index)
        batches = [own[start : start + step] for own in by_shape.values() for start in range(0, len(own), step)]
        results = each_alone(lambda batch: self._detect([frames[index].cpu() for index in batch], min_score), batches)
        found = {at: seen for own in zip(batches, results, strict=True) for at, seen in zip(*own, strict=True)}
        return [found[index] for index in range(len(frames))]

    def _detect(self, frames: Sequence[Tensor], min_score: float) -> list[Observation]:
        fitted = [fit_frame(frame, self.size, self._fit, self._multiple) for frame in frames]
        images = torch.stack([own.image for own in fitted])
        outputs, size = self._run(convert_pixels(images, self.pixels)), (images.shape[2], images.shape[3])
        found, wanted = [], Kept(self.classes, min_score, self._layout.max_iou)
        for index, (frame, own) in enumerate(zip(frames, fitted, strict=True)):
            try:
                seen = decode(self._coding, outputs, index, size, wanted)
            except ValueError as error:
                problem = f"does not fit the layout {self.layout}: {error}; {OWN_FUNCTION}"
                raise ValueError(f"{self.model.path} {problem}") from None
            rows = seen.detections
            rows[:, Detected.BOX] = (rows[:, Detected.BOX] - own.offset) / own.scale
            if self._layout.clips:
                rows[:, Detected.BOX] = rows[:, Detected.BOX].clip(0, [frame.shape[1], frame.shape[0]] * 2)
            left, top = -own.offset[:2] / own.scale[:2]
            extras = moved(seen.extras, left, top, 1 / own.scale[:2])
            seen = Observation(rows.astype(np.float32).astype(np.float64), extras)
            found.append(seen[np.flatnonzero((rows[:, 2:4] > rows[:, :2]).all(1))])
        return found


def _input_size(model: OnnxModel, given: tuple[int, int] | None, usual: tuple[int, int]) -> tuple[int, int]:
    wanted = given or usual
    size = (model.size[0] or wanted[0], model.size[1] or wanted[1])
    if given and size != given:
        raise ValueError(
            f"{model.path} takes only images of {size[0]}x{size[1]}; leave out --detector-size, or export it anew"
        )
    return size


def _rounded_up(size: tuple[int, int], multiple: int) -> tuple[int, int]:
    return size[0] + -size[0] % multiple, size[1] + -size[1] % multiple
