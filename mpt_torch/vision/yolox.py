"""YOLOX, with COCO's weights or ByteTrack's: its checkpoints, its network and the detector around that."""

import functools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import torch
from torch import Tensor, nn

from mpt_torch.io.video.frames import Picture
from mpt_torch.ops.threads import each_alone
from mpt_torch.tracking.names import hint, spelt_out
from mpt_torch.vision.classes import COCO_NAMES
from mpt_torch.vision.images import resize, standardise
from mpt_torch.vision.inference import Blueprint, load_network, remembered
from mpt_torch.vision.libraries import import_models
from mpt_torch.vision.observations import Detector, FrameInput, Observation
from mpt_torch.vision.suppression import suppress_duplicates
from mpt_torch.vision.weights import cached_weights, load_weights
from mpt_torch.vision.windows import Lens

# Channels of the first layer, which tell the sizes apart.
DETECTORS = {"yolox-nano": 16, "yolox-tiny": 24, "yolox-s": 32, "yolox-m": 48, "yolox-l": 64, "yolox-x": 80}
DEFAULT_DETECTOR = "yolox-nano"
_RELEASE = "https://github.com/Megvii-BaseDetection/YOLOX/releases/download/0.1.1rc0"
_STRIDES = (8, 16, 32)
_GREY = 114.0
# NMS limits. ByteTrack's weights learnt whole bodies in crowds, where true boxes overlap more.
_MAX_IOU = {"coco": 0.45, "bytetrack": 0.7}
_SHAPES_ON_GPU = 128  # windows are padded to a multiple of this there, so that many share a batch
_PIXELS_ON_GPU = 1 << 23  # in one call of the network, which bounds its memory


def _known(name: str) -> str:
    if (name := spelt_out(name, DETECTORS)) not in DETECTORS:
        raise ValueError(f"unknown detector {name!r}{hint(name, DETECTORS)} The detectors are {', '.join(DETECTORS)}")
    return name


def published_detector(name: str | None = None) -> Path:
    """Give the file of a detector's COCO weights in the cache, downloaded if need be."""
    name = _known(name or DEFAULT_DETECTOR)
    file_name, check = f"{name.replace('-', '_')}.pth", functools.partial(build_yolox, name, classes=(0,))
    return cached_weights(file_name, f"{_RELEASE}/{file_name}", "--detector-weights", check=check)


def identify(path: Path) -> tuple[str, int]:
    """The detector's name and its number of classes."""
    state = load_weights(path)
    stem, head = state.get("backbone.backbone.stem.conv.conv.weight"), state.get("head.cls_preds.0.bias")
    names = [name for name, channels in DETECTORS.items() if stem is not None and len(stem) == channels]
    if head is None or not names:
        raise ValueError(f"{path} is not a YOLOX checkpoint")
    return names[0], len(head)


def trained_size(name: str, style: str) -> tuple[int, int]:
    """The height and width that the published weights of this size and style were trained at."""
    if style == "bytetrack":
        return (800, 1440) if DETECTORS[name] >= DETECTORS["yolox-m"] else (608, 1088)
    return (640, 640) if DETECTORS[name] >= DETECTORS["yolox-s"] else (416, 416)


def build_yolox(name: str, path: Path, classes: Sequence[int]) -> nn.Module:
    """`[B, 3, H, W]` -> `[B, anchors, 5 + len(classes)]`, with boxes not yet decoded by grid and stride."""
    state = load_weights(path)
    config = import_models("yolox.config").YoloxConfig.get_named_config(name)
    config.num_classes = len(classes)
    with torch.random.fork_rng(devices=[]):  # loading must not disturb a seeded caller
        network = config.get_model()
        try:
            network.load_state_dict({key: own[[*classes]] if "cls_preds" in key else own for key, own in state.items()})
        except (RuntimeError, IndexError):
            raise ValueError(f"{path} does not fit the layers of {name}") from None
        backbone = network.backbone.backbone
        backbone.stem = _without_slicing(backbone.stem.conv)
    network.head.decode_in_inference = False  # half precision is too coarse for pixel positions
    return network.eval()


def _without_slicing(block: nn.Module) -> nn.Module:
    """YOLOX stacks each 2x2 pixels as channels and convolves 3x3. One 6x6 convolution gives the same, and sooner."""
    weight = block.get_parameter("conv.weight").detach()
    block.conv = nn.Conv2d(3, len(weight), 6, stride=2, padding=2, bias=False)
    by_part = weight.unflatten(1, (2, 2, 3))  # output, column and row within the 2x2, colour, row, column
    block.conv.weight = nn.Parameter(by_part.permute(0, 3, 4, 2, 5, 1).reshape(-1, 3, 6, 6))
    return block


class YoloxDetector(Detector):
    """Finds objects in frames.

    Args:
        name: one of `DETECTORS`; by default what the weights are for.
        weights: a checkpoint; by default COCO's, from the cache.
        style: the preprocessing, `coco` or `bytetrack`; by default `bytetrack` for weights with one class.
        size: height and width that frames are scaled to fit; by default what the weights were trained at.
        classes: the class indices to keep. People are 0.
        pixels: without a `size`, frames of any shape get this many times the pixels that COCO's weights trained at.
        engine, half: as for `load_network`.
        class_names: by number, where they are not COCO's.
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
        pixels: float | None = None,
        engine: str = "auto",
        half: bool | None = None,
        class_names: Mapping[int, str] | None = None,
    ) -> None:
        name = name and _known(name)
        if style not in (None, *_MAX_IOU):
            raise ValueError(f"unknown detector style {style!r}; it is one of {', '.join(_MAX_IOU)}")
        weights = weights or published_detector(name)
        found, class_count = remembered(identify, weights)
        if name not in (None, found):
            raise ValueError(f"{weights} holds weights for {found}, not for {name}")
        if not all(0 <= index < class_count for index in classes):
            raise ValueError(f"{weights} has classes 0 to {class_count - 1}, so it cannot find {list(classes)}")

        self.name, self.device, self.classes = found, torch.device(device), torch.tensor(list(classes), device=device)
        build = functools.partial(build_yolox, found, weights, classes)
        self.network = load_network(Blueprint(found, weights, build, variant=[*classes]), self.device, engine, half)
        self.style = style or ("bytetrack" if class_count == 1 else "coco")
        names = class_names or (COCO_NAMES if self.style == "bytetrack" or class_count == len(COCO_NAMES) else {})
        self.class_names = {number: names[number] for number in classes if number in names}
        self.size = size or trained_size(found, self.style)
        self.pixels = pixels if not size and self.style == "coco" else None
        self.scales_freely = self.pixels is not None

    def describe(self) -> str:
        size = "" if self.pixels else f" at {self.size[0]}x{self.size[1]}"
        return f"{self.name}{size} on {self.network.engine}"

    def input_size(self, height: int, width: int, scale: float | None = None) -> tuple[int, int]:
        """What a frame of this size is scaled to, before padding. A `scale` counts only where the size is free."""
        if scale is None or not self.pixels:
            scale = Lens(self.size, self.scales_freely).whole((height, width), self.pixels or 1).scale
        return max(int(height * scale + 1e-6), 1), max(int(width * scale + 1e-6), 1)

    def prepare(
        self, frame: Tensor | Picture, scale: float | None = None, multiple: int = 32
    ) -> tuple[Tensor, tuple[float, float]]:
        """`[H, W, 3]` uint8 RGB -> the network's input `[3, h, w]`, and its scales along x and y."""
        size = _size_of(frame)
        height, width = self.input_size(*size, scale)
        if isinstance(frame, Tensor):
            planes = resize(frame.to(self.device), height, width, antialias=bool(self.pixels and scale and scale < 1))
        else:
            planes = torch.from_numpy(frame.scaled(height, width)).to(self.device).permute(2, 0, 1)
        # Padded only as far as the network needs, not to the full size: a wide frame takes 40% less time.
        image = torch.full((3, height + -height % multiple, width + -width % multiple), _GREY, device=self.device)
        for colour, plane in zip((0, 1, 2) if self.style == "bytetrack" else (2, 1, 0), planes, strict=True):
            image[colour, :height, :width] = plane
        return standardise(image[None])[0] if self.style == "bytetrack" else image, (width / size[1], height / size[0])

    def scale_ahead(self, picture: Picture, scale: float | None = None) -> None:
        picture.scaled(*self.input_size(*picture.size, scale))

    def detect(self, frames: Sequence[FrameInput], min_score: float) -> list[Observation]:
        found = self([frame.to_scale() for frame in frames], min_score, [frame.scale for frame in frames])
        return [Observation.of(rows) for rows in found]

    @torch.no_grad()
    def __call__(
        self, frames: Sequence[Tensor | Picture], min_score: float = 0.1, scales: Sequence[float | None] | None = None
    ) -> list[Tensor]:
        """Frames `[H, W, 3]` uint8 RGB of any sizes -> for each `[M, 6]` x1, y1, x2, y2, score, class, on the CPU.

        On a CPU, a frame's result is the same to the bit whatever the other frames and the number of threads.
        """
        work = list(zip(frames, scales or [None] * len(frames), strict=True))
        if self.device.type == "cpu":
            # A stage at a time: after the network, which sweeps the cache, each small operation takes far longer.
            prepared = each_alone(lambda own: self.prepare(*own), work)
            outputs = each_alone(lambda own: (self.network(own[0][None]), *own), prepared)
            return each_alone(lambda own: self._decode(own[0], own[1], [own[2]], min_score)[0], outputs)
        by_size = defaultdict(list)
        found: dict[int, Tensor] = {}
        for index, (frame, scale) in enumerate(work):
            multiple = _SHAPES_ON_GPU if scale and self.pixels else 32
            height, width = (side + -side % multiple for side in self.input_size(*_size_of(frame), scale))
            by_size[height, width, multiple].append(index)
        for (height, width, multiple), members in by_size.items():
            count = max(_PIXELS_ON_GPU // (height * width), 1)
            for chunk in (members[start : start + count] for start in range(0, len(members), count)):
                images, factors = zip(*(self.prepare(*work[index], multiple) for index in chunk), strict=True)
                decoded = self._decode(self.network(torch.stack(images)), images[0], factors, min_score)
                found |= dict(zip(chunk, decoded, strict=True))
        return [found[index] for index in range(len(frames))]

    def _decode(
        self, outputs: Tensor, image: Tensor, scales: Sequence[tuple[float, float]], min_score: float
    ) -> list[Tensor]:
        """The network's `outputs` for inputs that all have the shape of `image`, freed of duplicates together."""
        count, scores = len(outputs), outputs[..., 4] * outputs[..., 5:].amax(2)
        frame, anchor = (scores >= min_score).nonzero().unbind(1)
        outputs, scores = outputs[frame, anchor], scores[frame, anchor]
        cells, best = _cells(*image.shape[1:], self.device)[anchor], outputs[:, 5:].argmax(1)
        centre, half = (outputs[:, :2] + cells[:, :2]) * cells[:, 2:], outputs[:, 2:4].exp() * cells[:, 2:] / 2
        boxes = torch.cat([centre - half, centre + half], 1) / centre.new_tensor([own * 2 for own in scales])[frame]
        kept = suppress_duplicates(boxes, scores, frame * len(self.classes) + best, _MAX_IOU[self.style])
        rows = torch.cat([boxes, scores[:, None], self.classes[best, None], frame[:, None]], 1)[kept].cpu()
        return [rows[rows[:, -1] == index, :-1] for index in range(count)]


def _size_of(frame: Tensor | Picture) -> tuple[int, int]:
    return (frame.shape[0], frame.shape[1]) if isinstance(frame, Tensor) else frame.size


@functools.lru_cache(maxsize=256)
def _cells(height: int, width: int, device: torch.device) -> Tensor:
    """`[anchors, 3]` column, row and stride of each output."""
    levels = []
    for stride in _STRIDES:  # made on the device, since windows come in many sizes
        cell, columns = torch.arange(height // stride * (width // stride), device=device), width // stride
        levels.append(torch.stack([cell % columns, cell // columns, torch.full_like(cell, stride)], 1))
    return torch.cat(levels).float()
