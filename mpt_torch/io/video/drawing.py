"""Tracks drawn on frames."""

import colorsys
import functools
from bisect import bisect_left
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from mpt_torch.tracking.columns import Track

_SHADOW = (16, 16, 16)  # beside every line, so that it shows on a background of its own colour
_LONGEST_NAME = 24  # letters


def colour_of(track_id: int) -> tuple[int, int, int]:
    """A steady colour; golden-ratio steps keep neighbouring ids apart."""
    red, green, blue = colorsys.hsv_to_rgb(track_id * 0.61803398875 % 1, 0.65, 1)
    return int(red * 255), int(green * 255), int(blue * 255)


@functools.cache
def font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """The font that matplotlib ships, since Pillow's own has no accents. Importing matplotlib would take long."""
    package = find_spec("matplotlib")
    path = Path(package.origin if package and package.origin else "").parent / "mpl-data/fonts/ttf/DejaVuSans.ttf"
    return ImageFont.truetype(path, size) if path.is_file() else ImageFont.load_default(size)


def draw_tracks(
    image: np.ndarray,
    tracks: np.ndarray,
    frame: int,
    trail: int = 30,
    *,
    class_names: Mapping[int, str] | None = None,
    warps: np.ndarray | None = None,
) -> np.ndarray:
    """A copy of `image` `[H, W, 3]` with the boxes, labels and trails at `frame`.

    Args:
        tracks: `[rows, 6 or more]` frame, id, x1, y1, x2, y2, score, class, sorted by frame.
        trail: its length in frames.
        class_names: shown before the ids.
        warps: `[T, 3, 3]` the camera's latest motions, of which the last leads into `frame`. With them a trail stays
            on the ground that was walked.
    """
    height, width = image.shape[:2]
    # A player fits the picture to a screen, so sizes follow the picture and not its pixels.
    unit = (height * width) ** 0.5 / 1440  # 1 at 1080p
    line = max(round(5 * unit), 2)
    edge = line // 3
    first, current, stop = (bisect_left(tracks[:, Track.FRAME], number) for number in (frame - trail, frame, frame + 1))
    recent = tracks[first:stop].astype(np.float64)
    feet = np.column_stack([(recent[:, 2] + recent[:, 4]) / 2, recent[:, 5]])
    if warps is not None:
        feet = _carried(feet, (frame - recent[:, Track.FRAME]).astype(np.int64), warps)
    # Pillow's time grows with a line's length, also outside the image.
    reach = max(height, width)
    feet, recent[:, Track.BOX] = feet.clip(-reach, 2 * reach), recent[:, Track.BOX].clip(-reach, 2 * reach)
    shown = [row for row in recent[current - first :].tolist() if _in_view(row[2:6], height, width)]
    if not shown:
        return image.copy()
    shown.sort(key=lambda row: row[5])  # what is nearer is drawn on top

    canvas = Image.fromarray(image)
    pen = ImageDraw.Draw(canvas)
    for _, track_id, x1, y1, x2, y2, *_ in shown:
        colour, path = colour_of(int(track_id)), feet[recent[:, Track.ID] == track_id].ravel().tolist()
        x2, y2 = max(x1, x2), max(y1, y2)
        if edge:
            pen.line(path, _SHADOW, line + 2 * edge)
            pen.rectangle((x1 - edge, y1 - edge, x2 + edge, y2 + edge), outline=_SHADOW, width=line + 2 * edge)
        pen.line(path, colour, line)
        pen.rectangle((x1, y1, x2, y2), outline=colour, width=line)
    for _, track_id, x1, y1, x2, y2, *more in shown:  # last, so that no line crosses a label
        name = class_names.get(more[1], "") if class_names and len(more) > 1 else ""
        # Small objects get smaller labels, or a crowd would be hidden behind them.
        size = max(round((32 if max(x2 - x1, y2 - y1) > 160 * unit else 25) * unit), 12)
        label = _label(name, int(track_id), size)
        canvas.paste(label, (round(min(max(x1, 0), width - label.width)), round(max(y1 - label.height, 0))))
    return np.asarray(canvas)


def _carried(points: np.ndarray, ages: np.ndarray, warps: np.ndarray) -> np.ndarray:
    """`points` `[P, 2]` of the frames `ages` `[P]` ago, where they lie in this frame."""
    since = [np.eye(3)]
    for warp in warps[::-1][: ages.max(initial=0)]:
        since.append(since[-1] @ warp)
    with np.errstate(all="ignore"):
        moved = np.einsum("pij,pj->pi", np.stack(since)[ages.clip(0, len(since) - 1)], np.insert(points, 2, 1, 1))
        moved = np.where(moved[:, 2:] > 0, moved[:, :2] / moved[:, 2:], np.nan)
    return np.where(np.isfinite(moved).all(1, keepdims=True), moved, points)


@functools.lru_cache(maxsize=1024)
def _label(name: str, track_id: int, size: int) -> Image.Image:
    """Setting type takes longer than all the lines, so a label is set once."""
    text, letters = f"{' '.join(name.split())[:_LONGEST_NAME]} {track_id}".strip(), font(size)
    margin, weight = max(size // 6, 2), size / 80
    label = Image.new("RGB", (round(letters.getlength(text)) + 2 * margin, size + margin), colour_of(track_id))
    ImageDraw.Draw(label).text((margin, label.height / 2), text, "black", letters, "lm", stroke_width=weight)
    return label


def _in_view(box: list[float], height: int, width: int) -> bool:
    x1, y1, x2, y2 = box
    return x1 < width and y1 < height and x2 > 0 and y2 > 0
