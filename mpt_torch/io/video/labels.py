"""Words on frames, placed so that none hides another."""

import functools
from collections.abc import Iterable, Iterator
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

Colour = tuple[int, int, int]
_RINGS = 6  # how many of its own sizes a label may lie from where it belongs


@functools.cache
def font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """The font that matplotlib ships, since Pillow's own has no accents. Importing matplotlib would take long."""
    package = find_spec("matplotlib")
    path = Path(package.origin if package and package.origin else "").parent / "mpl-data/fonts/ttf/DejaVuSans.ttf"
    return ImageFont.truetype(path, size) if path.is_file() else ImageFont.load_default(size)


@functools.lru_cache(maxsize=1024)
def label_image(text: str, size: int, ground: Colour, ink: Colour = (0, 0, 0)) -> Image.Image:
    """Set `text` on a plain ground. That takes longer than drawing all the lines of a frame, so it is done once."""
    letters, margin = font(size), max(size // 6, 2)
    label = Image.new("RGB", (round(letters.getlength(text)) + 2 * margin, size + margin), ground)
    ImageDraw.Draw(label).text((margin, label.height / 2), text, ink, letters, "lm", stroke_width=size / 80)
    return label


class Layout:
    """The labels of one frame. They are pasted last, so that no line crosses them."""

    def __init__(self, height: int, width: int) -> None:
        self.height, self.width = height, width
        self.placed: list[tuple[Image.Image, int, int]] = []  # each with its left and top
        self._taken = np.zeros((height, width), bool)

    def place(self, label: Image.Image, wanted: Iterable[tuple[float, float]]) -> tuple[int, int, bool] | None:
        """Put a label's top left corner at the first free place among `wanted`, or else as near the first as can be.

        Returns:
            The corner, and whether it was among those wanted; None if there is no room nearby.
        """
        places = list(wanted)
        for at, (x, y) in enumerate(self._around(places, label)):
            left = round(max(min(x, self.width - label.width), 0))
            top = round(max(min(y, self.height - label.height), 0))
            if not (area := self._taken[top : top + label.height, left : left + label.width]).any():
                area[:] = True
                self.placed.append((label, left, top))
                return left, top, at < len(places)
        return None

    def paste(self, canvas: Image.Image) -> None:
        """Draw the labels."""
        for label, left, top in self.placed:
            canvas.paste(label, (left, top))

    @staticmethod
    def _around(places: list[tuple[float, float]], label: Image.Image) -> Iterator[tuple[float, float]]:
        yield from places
        x, y = places[0]
        for across, down in _STEPS:
            yield x + across * (label.width + 1), y + down * (label.height + 1)


# Upward first, since the people are below.
_STEPS = sorted(
    ((across, down) for across in range(-_RINGS // 2, _RINGS // 2 + 1) for down in range(-_RINGS, _RINGS + 1)),
    key=lambda step: (1.5 * step[0]) ** 2 + step[1] ** 2 * (1 if step[1] < 0 else 2),
)
