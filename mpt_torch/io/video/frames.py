"""What videos and folders of images have in common."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
from PIL import Image

IMAGE_SUFFIXES = {".bmp", ".jpeg", ".jpg", ".png", ".tif", ".tiff", ".webp"}
DEFAULT_FRAME_RATE = 30.0
MAX_SIDE = 16_384
MAX_PIXELS = 8192 * 8192  # twice an 8K frame
_ROUNDING = 1e-6  # seconds


class Picture(Protocol):
    """A decoded picture that is converted only to the forms that somebody asks for, and to each only once."""

    size: tuple[int, int]  # height and width, as a player shows it

    def rgb(self) -> np.ndarray:
        """`[H, W, 3]` uint8."""

    def scaled(self, height: int, width: int) -> np.ndarray:
        """`[height, width, 3]` uint8 RGB."""

    def grey(self, height: int, width: int) -> np.ndarray:
        """`[height, width]` uint8."""


Pixels = np.ndarray | Picture


def rgb_of(pixels: Pixels) -> np.ndarray:
    """`[H, W, 3]` uint8 RGB."""
    return pixels if isinstance(pixels, np.ndarray) else pixels.rgb()


def size_of(pixels: Pixels) -> tuple[int, int]:
    """Give the height and width."""
    return (pixels.shape[0], pixels.shape[1]) if isinstance(pixels, np.ndarray) else pixels.size


class Span(NamedTuple):
    """A piece of a video, in seconds since its first frame. A frame at `end` is left out."""

    start: float = 0.0
    end: float | None = None

    def is_ahead(self, time: float) -> bool:
        """Whether the piece begins after a frame at this time."""
        return time < self.start - _ROUNDING

    def is_over(self, time: float) -> bool:
        """Whether it has ended by then."""
        return self.end is not None and time >= self.end - _ROUNDING


WHOLE = Span()


class Frame(NamedTuple):
    """One picture of a video."""

    number: int  # from 1
    time: float  # seconds since frame 1
    pixels: Pixels
    bookmark: int | None = None  # lets a later read seek to this frame

    @property
    def image(self) -> np.ndarray:
        """`[H, W, 3]` uint8 RGB, as a player shows it."""
        return rgb_of(self.pixels)


class LiveFrame(NamedTuple):
    """A decoded frame of a live source."""

    number: int  # from 1; it also counts the frames that an outage would have brought
    time: float  # seconds since frame 1
    arrival: float  # Unix time
    frame_rate: float | None  # as stated, or else as measured so far
    connection: int
    pixels: Callable[[], Pixels]  # turned upright only if the frame is used
    rate_known: bool = True  # else `frame_rate` is a stand-in until it has been measured

    def image(self) -> np.ndarray:
        """`[H, W, 3]` uint8 RGB."""
        return rgb_of(self.pixels())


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
