"""What videos and folders of images have in common."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

IMAGE_SUFFIXES = {".bmp", ".jpeg", ".jpg", ".png", ".tif", ".tiff", ".webp"}
DEFAULT_FRAME_RATE = 30.0
MAX_SIDE = 16_384
MAX_PIXELS = 8192 * 8192  # twice an 8K frame


class Frame(NamedTuple):
    """One picture of a video."""

    number: int  # from 1
    time: float  # seconds since frame 1
    image: np.ndarray  # [H, W, 3] uint8 RGB, as a player shows it
    bookmark: int | None = None  # lets a later read seek to this frame


class Footage(NamedTuple):
    """What is known without reading to the end."""

    frame_rate: float | None
    length: int | None  # of a video, its header's estimate
    size: tuple[int, int]  # height and width of every `Frame.image`


def check_size(path: Path, height: int, width: int) -> None:
    """Refuse a picture past the limit, before memory is taken for it."""
    if max(height, width) > MAX_SIDE or height * width > MAX_PIXELS:
        raise too_large(path, f"is {width}x{height}")


def too_large(path: Path, found: str = "is too large") -> ValueError:
    """The error that states the limit."""
    return ValueError(f"{path} {found}; the limit is {MAX_PIXELS:,} pixels a frame and {MAX_SIDE:,} a side")


def fit_into(image: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """`[h, w, 3]` scaled into the middle of a black `[*size, 3]`, so that a video keeps one set of coordinates."""
    if image.shape[:2] == size:
        return image
    scale = min(size[0] / image.shape[0], size[1] / image.shape[1])
    height, width = (max(round(side * scale), 1) for side in image.shape[:2])
    top, left = (size[0] - height) // 2, (size[1] - width) // 2
    fitted = np.zeros((*size, 3), np.uint8)
    resized = Image.fromarray(image).resize((width, height), Image.Resampling.BILINEAR)
    fitted[top : top + height, left : left + width] = np.asarray(resized)
    return fitted
