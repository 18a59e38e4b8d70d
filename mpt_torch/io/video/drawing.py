"""Tracks drawn on frames."""

import colorsys
import functools

import numpy as np
from PIL import Image, ImageDraw, ImageFont


def colour_of(track_id: int) -> tuple[int, int, int]:
    """A steady colour; golden-ratio steps keep neighbouring ids apart."""
    red, green, blue = colorsys.hsv_to_rgb(track_id * 0.61803398875 % 1, 0.65, 1)
    return int(red * 255), int(green * 255), int(blue * 255)


@functools.cache
def font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """Pillow's own font, which needs no file."""
    return ImageFont.load_default(size)


def draw_tracks(image: np.ndarray, tracks: np.ndarray, frame: int, trail: int = 30) -> np.ndarray:
    """`image` `[H, W, 3]` with the boxes, ids and trails at `frame` of `tracks` `[rows, 6+]`, sorted by frame.

    `trail` is in frames.
    """
    canvas = Image.fromarray(image)
    pen = ImageDraw.Draw(canvas)
    side = min(image.shape[:2])
    line, letters = max(round(side / 360), 2), font(max(round(side / 45), 12))
    first, current, stop = np.searchsorted(tracks[:, 0], [frame - trail, frame, frame + 1])
    recent, height, width = tracks[first:stop, :6].copy(), *image.shape[:2]
    # Pillow's time grows with a line's length, also outside the image.
    recent[:, 2:] = recent[:, 2:].clip(-max(height, width), 2 * max(height, width))
    shown = [row for row in recent[current - first :].tolist() if _in_view(row[2:], height, width)]
    for _, track_id, x1, y1, x2, y2 in shown:
        colour, own = colour_of(int(track_id)), recent[recent[:, 1] == track_id]
        feet = list(zip(((own[:, 2] + own[:, 4]) / 2).tolist(), own[:, 5].tolist(), strict=True))
        pen.line(feet, colour, line)
        pen.rectangle((x1, y1, max(x1, x2), max(y1, y2)), outline=colour, width=line)
    for _, track_id, x1, y1, _, _ in shown:  # last, so that no line crosses an id
        label = str(int(track_id))
        left, top, right, bottom = pen.textbbox((0, 0), label, letters, "ls")
        x, y = min(max(x1, 0) + line, width - right - line), max(y1 - line, line - top)
        pen.rectangle((x + left - line, y + top - line, x + right + line, y + bottom + line), colour_of(int(track_id)))
        pen.text((x, y), label, "black", letters, "ls")
    return np.asarray(canvas)


def _in_view(box: list[float], height: int, width: int) -> bool:
    x1, y1, x2, y2 = box
    return x1 < width and y1 < height and x2 > 0 and y2 > 0
