"""YOLOX, with COCO's weights or ByteTrack's."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import pad
from torchvision.ops import batched_nms

from mpt_torch.ops.threads import each_alone
from mpt_torch.tracking.settings import nearest
from mpt_torch.vision.images import resize, run_network, standardise
from mpt_torch.vision.libraries import import_models
from mpt_torch.vision.weights import cached_weights, load_weights

DEFAULT_DETECTOR = "yolox-nano"
# Channels of the first layer, which tell the sizes apart.
DETECTORS = {"yolox-nano": 16, "yolox-tiny": 24, "yolox-s": 32, "yolox-m": 48, "yolox-l": 64, "yolox-x": 80}
_RELEASE = "https://github.com/Megvii-BaseDetection/YOLOX/releases/download/0.1.1rc0"
_STRIDES = (8, 16, 32)
_GREY = 114.0
# NMS limits. ByteTrack's weights learnt whole bodies in crowds, where true boxes overlap more.
_MAX_IOU = {"coco": 0.45, "bytetrack": 0.7}
_SIDES = (32, 4096)


def checked_size(size: tuple[int, int]) -> tuple[int, int]:
    """A height and width that a `Detector` can run at."""
    if min(size) < _SIDES[0] or max(size) > _SIDES[1]:
        raise ValueError(f"a detector size has sides of {_SIDES[0]} to {_SIDES[1]} pixels, unlike {size[0]}x{size[1]}")
    return size


class Detector:
    """Finds objects in frames.

    Args:
        name: one of `DETECTORS`; by default what the weights are for.
        weights: a checkpoint; by default COCO's, from the cache.
        style: the preprocessing, `coco` or `bytetrack`; by default `bytetrack` for weights with one class.
        size: height and width that frames are scaled to fit; by default what the weights were trained at.
        classes: the class indices to keep. People are 0.
    """

    def __init__(
        self,
        name: str | None = None,
        weights: Path | None = None,
        device: torch.device | str = "cpu",
        *,
        style: str | None = None,
        size: tuple[int, int] | None = None,
        classes: Sequence[int] = (0,),
    ) -> None:
        if name is not None and name not in DETECTORS:
            raise ValueError(f"unknown detector {name!r}; did you mean {nearest(name, DETECTORS)!r}?")
        if style not in (None, *_MAX_IOU):
            raise ValueError(f"unknown detector style {style!r}; it is one of {', '.join(_MAX_IOU)}")
        if weights is None:
            file_name = f"{(name or DEFAULT_DETECTOR).replace('-', '_')}.pth"
            weights = cached_weights(file_name, f"{_RELEASE}/{file_name}", "--detector-weights")
        state = load_weights(weights)
        found, class_count = _identify(state, weights)
        if name not in (None, found):
            raise ValueError(f"{weights} holds weights for {found}, not for {name}")
        if not all(0 <= index < class_count for index in classes):
            raise ValueError(f"{weights} has classes 0 to {class_count - 1}, so it cannot find {list(classes)}")

        config = import_models("yolox.config").YoloxConfig.get_named_config(found)
        config.num_classes = class_count
        self.network = config.get_model()
        try:
            self.network.load_state_dict(state)
        except RuntimeError:
            raise ValueError(f"{weights} does not fit the layers of {found}") from None
        self.network.head.decode_in_inference = False  # half precision is too coarse for pixel positions
        self.network.eval().to(device, memory_format=torch.channels_last)
        self.device, self.classes = torch.device(device), torch.tensor(list(classes), device=device)
        self.style = style or ("bytetrack" if class_count == 1 else "coco")
        crowd_size = (800, 1440) if DETECTORS[found] >= DETECTORS["yolox-m"] else (608, 1088)
        self.size: tuple[int, int] = size or (crowd_size if self.style == "bytetrack" else config.test_size)

    def prepare(self, frame: Tensor) -> tuple[Tensor, float]:
        """`[H, W, 3]` uint8 RGB -> the network's input `[3, h, w]`, and its scale."""
        scale = min(self.size[0] / frame.shape[0], self.size[1] / frame.shape[1])
        height, width = (max(int(side * scale), 1) for side in frame.shape[:2])
        # Padded only as far as the network needs, not to the full size: a wide frame takes 40% less time.
        image = pad(resize(frame, height, width), (0, -width % 32, 0, -height % 32), value=_GREY)
        return (standardise(image[None])[0] if self.style == "bytetrack" else image.flip(0)), scale

    @torch.no_grad()
    def __call__(self, frames: Sequence[Tensor], min_score: float = 0.1) -> list[Tensor]:
        """Frames `[H, W, 3]` uint8 RGB of any sizes -> for each `[M, 6]` x1, y1, x2, y2, score, class.

        On a CPU, a frame's result is the same to the bit whatever the other frames and the number of threads.
        """
        if self.device.type == "cpu":
            return each_alone(lambda frame: self._detect([frame], min_score)[0], frames)
        return self._detect(frames, min_score)

    def _detect(self, frames: Sequence[Tensor], min_score: float) -> list[Tensor]:
        prepared = [self.prepare(frame.to(self.device)) for frame in frames]
        by_shape = defaultdict(list)
        for index, (image, _) in enumerate(prepared):
            by_shape[image.shape[1:]].append(index)
        found = {}
        for (height, width), members in by_shape.items():
            outputs = run_network(self.network, torch.stack([prepared[index][0] for index in members]))
            cells = _cells(height, width).to(self.device)
            for index, output in zip(members, outputs, strict=True):
                found[index] = self._decode(output, cells, prepared[index][1], min_score)
        return [found[index] for index in range(len(frames))]

    def _decode(self, output: Tensor, cells: Tensor, scale: float, min_score: float) -> Tensor:
        confidence, best = output[:, 5:][:, self.classes].max(1)
        scores = output[:, 4] * confidence
        kept = (scores >= min_score).nonzero()[:, 0]
        output, cells, scores, labels = output[kept], cells[kept], scores[kept], self.classes[best[kept]]
        centre, half = (output[:, :2] + cells[:, :2]) * cells[:, 2:], output[:, 2:4].exp() * cells[:, 2:] / 2
        boxes = torch.cat([centre - half, centre + half], 1) / scale
        kept = batched_nms(boxes, scores, labels, _MAX_IOU[self.style])
        return torch.cat([boxes, scores[:, None], labels[:, None]], 1)[kept]


def _identify(state: dict[str, Tensor], path: Path) -> tuple[str, int]:
    """The detector's name and its number of classes."""
    stem, head = state.get("backbone.backbone.stem.conv.conv.weight"), state.get("head.cls_preds.0.bias")
    names = [name for name, channels in DETECTORS.items() if stem is not None and len(stem) == channels]
    if head is None or not names:
        raise ValueError(f"{path} is not a YOLOX checkpoint")
    return names[0], len(head)


def _cells(height: int, width: int) -> Tensor:
    """`[anchors, 3]` column, row and stride of each output."""
    levels = [
        torch.cartesian_prod(torch.tensor([stride]), torch.arange(height // stride), torch.arange(width // stride))
        for stride in _STRIDES
    ]
    return torch.cat(levels).flip(1).float()
