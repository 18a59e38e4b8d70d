"""The pixels that an ONNX model expects: their order and range, and how a frame is fitted to its size."""

from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate, normalize, pad

from mpt_torch.vision.images import standardise

PIXELS = ("rgb-1", "bgr-1", "rgb-255", "bgr-255", "rgb-imagenet", "bgr-imagenet")
Fit = Literal["centre", "corner", "unpadded", "stretch", "smooth stretch"]
_GREY = 114.0
USUAL_CROP_SIZE = (256, 128)


def check_pixels(pixels: str, takes_bytes: bool, option: str) -> str:
    """`pixels`, if a model can be given them."""
    if pixels not in PIXELS:
        raise ValueError(f"{option} is one of {', '.join(PIXELS)}, not {pixels!r}")
    if takes_bytes and not pixels.endswith("-255"):
        raise ValueError(f"this model takes whole numbers, so {option} is rgb-255 or bgr-255, not {pixels}")
    return pixels


def convert_pixels(images: Tensor, pixels: str) -> Tensor:
    """`[B, 3, H, W]` float RGB in 0..255 -> the order and range that `pixels`, one of `PIXELS`, names."""
    order, span = pixels.split("-")
    images = standardise(images) if span == "imagenet" else images / 255 if span == "1" else images
    return images.flip(1) if order == "bgr" else images


def scaled(image: Tensor, height: int, width: int, antialias: bool = False) -> Tensor:
    """`[H, W, 3]` uint8 -> `[3, height, width]` float32 in 0..255, bilinear."""
    return interpolate(image.permute(2, 0, 1)[None], (height, width), mode="bilinear", antialias=antialias)[0].float()


class Fitted(NamedTuple):
    """A frame at a model's size. A box of the frame lies at `box * scale + offset` in it."""

    image: Tensor  # [3, h, w] float32 RGB in 0..255
    scale: np.ndarray  # [4]
    offset: np.ndarray  # [4]


def fit_frame(frame: Tensor, size: tuple[int, int], fit: Fit, multiple: int | None = None) -> Fitted:
    """Stretch `[H, W, 3]` uint8 to `size`, or keep its shape and pad it with grey around it or below and right of it.

    With a `multiple`, it is padded only until its sides are multiples of that, which saves time on wide frames.
    """
    frame_height, frame_width = frame.shape[:2]
    height, width = size
    if fit == "unpadded":  # `size` limits the shorter and the longer side
        ratio, step = min(min(size) / min(frame.shape[:2]), max(size) / max(frame.shape[:2])), multiple or 1
        height, width = (max(round(side * ratio / step), 1) * step for side in frame.shape[:2])
        return fit_frame(frame, (height, width), "smooth stretch")
    if "stretch" not in fit:
        ratio = min(height / frame_height, width / frame_width)
        whole = round if fit == "centre" else int  # as Ultralytics and YOLOX each do
        height, width = max(whole(frame_height * ratio), 1), max(whole(frame_width * ratio), 1)
    image = scaled(frame, height, width, antialias=fit == "smooth stretch")
    rows, columns = size[0] - height, size[1] - width
    if multiple and "stretch" not in fit:
        rows, columns = -height % multiple, -width % multiple
    top, left = (rows // 2, columns // 2) if fit == "centre" else (0, 0)
    image = pad(image, (left, columns - left, top, rows - top), value=_GREY)
    return Fitted(image, np.array([width / frame_width, height / frame_height] * 2), np.array([left, top] * 2))


def trial_image(height: int, width: int) -> Tensor:
    """`[3, height, width]` in 0..255: always the same coloured blotches, to see what kind of numbers a model gives."""
    coarse = torch.randint(256, (16, 16, 3), generator=torch.Generator().manual_seed(0), dtype=torch.uint8)
    return scaled(coarse, height, width)


def unit_rows(features: list[np.ndarray], counts: list[int], dim: int) -> list[Tensor]:
    """Parts `[N, dim]` -> unit embeddings `[count, dim]` for each count. One that is not finite becomes zero."""
    joined = torch.from_numpy(np.concatenate([np.zeros((0, dim), np.float32), *features])).float()
    joined[~joined.isfinite().all(1)] = 0
    return list(normalize(joined).split(counts))
