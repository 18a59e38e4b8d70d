"""Tracks drawn on frames."""

import colorsys
import functools

import numpy as np
from PIL import Image, ImageDraw, ImageFont

_TRAIL = 30  # frames


def colour_of(track_id: int) -> tuple[int, int, int]:
    """A steady colour; golden-ratio steps keep neighbouring ids apart."""
    red, green, blue = colorsys.hsv_to_rgb(track_id * 0.61803398875 % 1, 0.75, 1)
    return int(red * 255), int(green * 255), int(blue * 255)


@functools.cache
def font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """Pillow's own font, which needs no file."""
    return ImageFont.load_default(size)


def draw_tracks(image: np.ndarray, tracks: np.ndarray, frame: int) -> np.ndarray:
    """`image` `[H, W, 3]` with the boxes, ids and trails at `frame` of `tracks` `[rows, 6+]`, sorted by frame."""
    canvas = Image.fromarray(image)
    pen = ImageDraw.Draw(canvas)
    line, letters = max(round(image.shape[0] / 360), 2), font(max(round(image.shape[0] / 45), 12))
    first, current, stop = np.searchsorted(tracks[:, 0], [frame - _TRAIL, frame, frame + 1])
    recent = tracks[first:stop]
    for _, track_id, x1, y1, x2, y2 in tracks[current:stop, :6].tolist():
        colour, own = colour_of(int(track_id)), recent[recent[:, 1] == track_id]
        pen.line(list(zip(((own[:, 2] + own[:, 4]) / 2).tolist(), own[:, 5].tolist(), strict=True)), colour, line)
        pen.rectangle((x1, y1, max(x1, x2), max(y1, y2)), outline=colour, width=line)
        corner = (max(x1, 0) + line, max(y1, 7 * line) - line)
        left, top, right, bottom = pen.textbbox(corner, str(int(track_id)), letters, "ls")
        pen.rectangle((left - line, top - line, right + line, bottom + line), colour)
        pen.text(corner, str(int(track_id)), "black", letters, "ls")
    return np.asarray(canvas)
