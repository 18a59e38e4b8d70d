"""A seeded crowd: people who walk on a plane, a camera that moves, and a detector that errs."""

import colorsys
import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw

from mpt_torch.ops.boxes import array_intersection

_TILE = 40


@dataclass
class Scene:
    """A simulated video. Frames count from 1.

    Attributes:
        truth: `[K, 9]` frame, id, x1, y1, x2, y2, 1, 1, visibility.
        detections: `[R, 6]` frame, x1, y1, x2, y2, score.
        identities: `[R]` the id behind each detection; -1 for duplicates and clutter.
        embeddings: `[R, D]` of unit length.
        warps: `[T, 3, 3]` from the frame before into each frame.
        cameras: `[T, 3, 3]` from the ground's coordinates into each frame.
        size: height and width.
    """

    truth: np.ndarray
    detections: np.ndarray
    identities: np.ndarray
    embeddings: np.ndarray
    warps: np.ndarray
    cameras: np.ndarray
    size: tuple[int, int]


def simulate(
    seed: int = 0,
    people: int = 12,
    frames: int = 150,
    *,
    size: tuple[int, int] = (360, 640),
    camera_motion: float = 1.0,
    miss_rate: float = 0.03,
    duplicate_rate: float = 0.02,
    clutter: float = 0.3,
    jitter: float = 0.02,
    agility: float = 1.0,
    embedding_dim: int = 32,
) -> Scene:
    """A scene with about `people` in view. Whoever walks out is replaced by a newcomer at the edge.

    `clutter` is false detections a frame, `jitter` a box's noise as a share of its size, and `agility` and
    `camera_motion` scale how sharply people turn and how far the camera sways.
    """
    random = np.random.default_rng(seed)
    cameras = _sway(random, frames, size, camera_motion)
    crowd = _Crowd(random, people, size, embedding_dim)
    truth, detections, identities, embeddings = [], [], [], []
    for frame, camera in enumerate(cameras, 1):
        crowd.walk(agility)
        boxes = crowd.boxes(camera)
        centres = (boxes[:, :2] + boxes[:, 2:]) / 2
        in_view = ((centres > 0) & (centres < size[::-1])).all(1)
        boxes, ids, looks = boxes[in_view], crowd.ids[in_view], crowd.looks[in_view]
        cover = cover_of(boxes)
        visible = 1 - cover.max(1, initial=0)
        truth.append(np.column_stack([np.full(len(ids), frame), ids, boxes, np.ones((len(ids), 2)), visible]))

        seen = np.flatnonzero((random.random(len(ids)) > miss_rate) & (visible > random.uniform(0.05, 0.3, len(ids))))
        doubled = seen[random.random(len(seen)) < duplicate_rate]
        chosen, duplicate = np.concatenate([seen, doubled]), np.arange(len(seen) + len(doubled)) >= len(seen)
        noise = jitter * (2 - visible[chosen] + 2 * duplicate)[:, None] * random.normal(size=(len(chosen), 4))
        found = boxes[chosen] + noise.clip(-0.4, 0.4) * np.tile(boxes[chosen, 2:] - boxes[chosen, :2], 2)
        scores = 0.2 + 0.73 * visible[chosen] ** 0.7 - 0.15 * duplicate + random.normal(0, 0.03, len(chosen))
        features = (visible[:, None] * looks + cover @ looks)[chosen]  # a crop also shows who stands in front

        false = _clutter(random, random.poisson(clutter), size, crowd.height)
        rows = np.concatenate([np.column_stack([found, scores.clip(0.01, 0.99)]), false])
        features = np.concatenate([features, np.zeros((len(false), embedding_dim))])
        features += random.normal(0, 0.35 / embedding_dim**0.5, features.shape)
        order = np.argsort(-rows[:, 4], kind="stable")
        detections.append(np.insert(rows[order], 0, frame, 1))
        identities.append(np.concatenate([np.where(duplicate, -1, ids[chosen]), np.full(len(false), -1)])[order])
        embeddings.append(_unit(features[order]).astype(np.float32))
    warps = cameras @ np.linalg.inv(np.concatenate([cameras[:1], cameras[:-1]]))
    truth_rows, rows, owners, features = map(np.concatenate, (truth, detections, identities, embeddings))
    return Scene(truth_rows, rows, owners, features, warps, cameras, size)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


class _Crowd:
    """Feet on the ground, in the pixels of a camera at rest."""

    def __init__(self, random: np.random.Generator, people: int, size: tuple[int, int], embedding_dim: int) -> None:
        self.random, self.extent = random, np.array(size[::-1], float)
        self.height = size[0] * 0.27 * min(1, (15 / max(people, 1)) ** 0.5)  # a larger crowd is seen from further off
        self.feet = random.uniform((0.02, 0.3), (0.98, 1), (people, 2)) * self.extent
        self.heading = random.uniform(0, 2 * np.pi, people)
        self.turn = np.zeros(people)
        self.speed = random.uniform(0.008, 0.028, people) * self.height
        self.stature = random.uniform(0.88, 1.12, people)
        self.ids = np.arange(1, people + 1)
        self.looks = _unit(random.normal(size=(people, embedding_dim)))

    def walk(self, agility: float) -> None:
        self.turn = 0.9 * self.turn + self.random.normal(0, 0.006 * agility, len(self.ids))
        self.heading += self.turn
        self.feet += self.speed[:, None] * np.column_stack([np.cos(self.heading), 0.5 * np.sin(self.heading)])
        place = self.feet / self.extent
        astray = ((place[:, 1] < 0.28) & (np.sin(self.heading) < 0)) | ((place[:, 1] > 1) & (np.sin(self.heading) > 0))
        self.heading[astray] *= -1
        for person in np.flatnonzero(np.abs(place[:, 0] - 0.5) > 0.58):
            side = self.random.integers(2)
            self.feet[person] = np.array([1.1 * side - 0.05, self.random.uniform(0.3, 1)]) * self.extent
            self.heading[person] = np.pi * side + self.random.uniform(-0.6, 0.6)
            self.ids[person] = self.ids.max() + 1
            self.looks[person] = _unit(self.random.normal(size=self.looks[:1].shape))[0]

    def boxes(self, camera: np.ndarray) -> np.ndarray:
        """`[people, 4]` as `camera` `[3, 3]` sees them; nearer people are larger."""
        x, y = (self.feet @ camera[:2, :2].T + camera[:2, 2]).T
        height = self.height * self.stature * (0.45 + 0.65 * self.feet[:, 1] / self.extent[1])
        height = height * np.linalg.det(camera) ** 0.5
        return np.column_stack([x - 0.2 * height, y - height, x + 0.2 * height, y])


def _sway(random: np.random.Generator, frames: int, size: tuple[int, int], amount: float) -> np.ndarray:
    """`[frames, 3, 3]` similarities: a slow pan, roll and zoom, and a quick shake."""
    periods, phases = random.uniform((70, 9), (200, 18), (4, 2)), random.uniform(0, 2 * np.pi, (4, 2))
    waves = np.sin(2 * np.pi * np.arange(frames)[:, None, None] / periods + phases) @ [1, 0.1]
    x, y, roll, zoom = (amount * waves * [0.04 * size[1], 0.03 * size[0], 0.015, 0.03]).T
    cos, sin = np.exp(zoom) * np.cos(roll), np.exp(zoom) * np.sin(roll)
    cameras = np.tile(np.eye(3), (frames, 1, 1))
    cameras[:, :2, :2] = np.stack([cos, -sin, sin, cos], 1).reshape(-1, 2, 2)
    centre = np.array(size[::-1]) / 2
    cameras[:, :2, 2] = centre - cameras[:, :2, :2] @ centre + np.column_stack([x, y])
    return cameras


def cover_of(boxes: np.ndarray) -> np.ndarray:
    """`[P, P]`: the share of person i that person j hides."""
    shared = array_intersection(boxes.T[:, :, None], boxes.T[:, None])
    nearer = boxes[:, 3] > boxes[:, None, 3]
    return (nearer * shared / (boxes[:, 2:] - boxes[:, :2]).prod(1)[:, None]).clip(0, 1)


def _clutter(random: np.random.Generator, count: int, size: tuple[int, int], height: float) -> np.ndarray:
    """`[count, 5]` boxes and low scores."""
    corner = random.random((count, 2)) * size[::-1]
    sides = random.uniform(0.5, 1.1, (count, 1)) * height * [0.4, 1]
    return np.column_stack([corner, corner + sides, random.uniform(0.1, 0.5, count)])


@functools.lru_cache(maxsize=8)
def _pavement(height: int, width: int) -> Image.Image:
    """Tiles of uneven grey, half a frame beyond each edge, so that the camera's motion shows."""
    shades = np.random.default_rng(0).integers(62, 84, (2 * height // _TILE * 2 + 1, 2 * width // _TILE + 1, 1))
    return Image.fromarray((shades + np.array([0, 3, 9])).astype(np.uint8).repeat(_TILE // 2, 0).repeat(_TILE, 1))


def _colour(person: int, part: int) -> tuple[int, ...]:
    if part == 2:
        return 214, 186, 160
    hue = (person * 0.377 + part * 0.29) % 1
    return tuple(int(255 * value) for value in colorsys.hsv_to_rgb(hue, 0.35, 0.85 - 0.3 * part))


def paint_frame(scene: Scene, frame: int) -> np.ndarray:
    """`[H, W, 3]` uint8 RGB: the people of a frame as figures, far ones first."""
    height, width = scene.size
    to_ground = np.linalg.inv(scene.cameras[frame - 1])[:2] + np.array([[0, 0, width / 2], [0, 0, height / 2]])
    image = _pavement(height, width).transform(
        (width, height), Image.Transform.AFFINE, to_ground.ravel().tolist(), Image.Resampling.BILINEAR
    )
    return paint_people(image, scene.truth[scene.truth[:, 0] == frame], frame)


def paint_people(
    image: Image.Image, people: np.ndarray, frame: float, colour: Callable[[int, int], tuple[int, ...]] = _colour
) -> np.ndarray:
    """Paint rows of truth onto `image`, with their legs as at `frame` of 30 a second: `[H, W, 3]` uint8 RGB.

    `colour` gives that of a person's shirt (0), trousers (1) and face (2).
    """
    pen = ImageDraw.Draw(image)
    for person, x1, y1, x2, y2 in people[np.argsort(people[:, 5]), 1:6].tolist():
        x, w, h = (x1 + x2) / 2, x2 - x1, y2 - y1
        swing = 0.14 * w * np.sin(frame * 0.35 + person)
        for side in (-1, 1):
            leg = (x + side * 0.15 * w, y1 + 0.55 * h, x + side * (0.2 * w + swing), y2)
            pen.line(leg, colour(int(person), 1), max(round(0.26 * w), 1))
        pen.rounded_rectangle(
            (x1 + 0.08 * w, y1 + 0.18 * h, x2 - 0.08 * w, y1 + 0.6 * h), 0.2 * w, colour(int(person), 0)
        )
        pen.ellipse((x - 0.21 * w, y1, x + 0.21 * w, y1 + 0.18 * h), colour(int(person), 2))
    return np.array(image)
