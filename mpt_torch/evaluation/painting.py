"""Pixels for simulated scenes."""

import colorsys
import functools

import numpy as np
from PIL import Image, ImageDraw

from mpt_torch.evaluation.simulator import Scene

_TILE = 40


@functools.lru_cache(maxsize=8)
def _pavement(height: int, width: int) -> Image.Image:
    """Tiles of uneven grey, half a frame beyond each edge, so that the camera's motion shows."""
    shades = np.random.default_rng(0).integers(62, 84, (2 * height // _TILE * 2 + 1, 2 * width // _TILE + 1, 1))
    return Image.fromarray((shades + np.array([0, 3, 9])).astype(np.uint8).repeat(_TILE // 2, 0).repeat(_TILE, 1))


def _cloth(person: int, part: int) -> tuple[int, ...]:
    hue = (person * 0.377 + part * 0.29) % 1
    return tuple(int(255 * value) for value in colorsys.hsv_to_rgb(hue, 0.35, 0.85 - 0.3 * part))


def paint_frame(scene: Scene, frame: int) -> np.ndarray:
    """`[H, W, 3]` uint8 RGB: the people of a frame as figures, far ones first."""
    height, width = scene.size
    to_ground = np.linalg.inv(scene.cameras[frame - 1])[:2] + np.array([[0, 0, width / 2], [0, 0, height / 2]])
    image = _pavement(height, width).transform(
        (width, height), Image.Transform.AFFINE, to_ground.ravel().tolist(), Image.Resampling.BILINEAR
    )
    pen = ImageDraw.Draw(image)
    people = scene.truth[scene.truth[:, 0] == frame]
    for person, x1, y1, x2, y2 in people[np.argsort(people[:, 5]), 1:6].tolist():
        x, w, h = (x1 + x2) / 2, x2 - x1, y2 - y1
        swing = 0.14 * w * np.sin(frame * 0.35 + person)
        for side in (-1, 1):
            leg = (x + side * 0.15 * w, y1 + 0.55 * h, x + side * (0.2 * w + swing), y2)
            pen.line(leg, _cloth(int(person), 1), max(round(0.26 * w), 1))
        pen.rounded_rectangle(
            (x1 + 0.08 * w, y1 + 0.18 * h, x2 - 0.08 * w, y1 + 0.6 * h), 0.2 * w, _cloth(int(person), 0)
        )
        pen.ellipse((x - 0.21 * w, y1, x + 0.21 * w, y1 + 0.18 * h), (214, 186, 160))
    return np.array(image)
