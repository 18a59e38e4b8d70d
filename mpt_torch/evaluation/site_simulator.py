"""A seeded site: people or cars on a flat ground, and fixed cameras on poles around it. Lengths are in metres."""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from mpt_torch.evaluation.simulator import cover_of
from mpt_torch.sites.ground import Ground, project

_CORNERS = np.array(list(product((-0.5, 0.5), (-0.5, 0.5), (0, 1))))


@dataclass(frozen=True)
class Pinhole:
    """A camera at `position` x, y, z that looks at the place `target` on the ground."""

    position: tuple[float, float, float]
    target: tuple[float, float]
    size: tuple[int, int] = (360, 640)  # height and width
    zoom: float = 0.9  # the focal length, in widths

    @property
    def projection(self) -> np.ndarray:
        """`[3, 4]` from space to pixels."""
        ahead = np.array([*self.target, 0.0]) - self.position
        right = np.cross(ahead, [0, 0, 1])
        axes = np.array([axis / np.linalg.norm(axis) for axis in (right, np.cross(ahead, right), ahead)])
        height, width = self.size
        lens = np.array([[self.zoom * width, 0, width / 2], [0, self.zoom * width, height / 2], [0, 0, 1]])
        return lens @ np.column_stack([axes, -axes @ self.position])

    @property
    def homography(self) -> np.ndarray:
        """`[3, 3]` from pixels to the ground."""
        return np.linalg.inv(self.projection[:, [0, 1, 3]])


class Mover(NamedTuple):
    """An upright box that goes from place to place in straight lines."""

    times: np.ndarray  # [K] seconds
    places: np.ndarray  # [K, 2]
    extent: np.ndarray  # [3] along x, y and z

    def at(self, times: np.ndarray) -> np.ndarray:
        """`[T, 2]` where it is at `times` `[T]`."""
        return np.column_stack([np.interp(times, self.times, axis) for axis in self.places.T])


SQUARE_CAMERAS = {
    "north": Pinhole((9, 17, 6.5), (8.5, 6.5), zoom=0.85),
    "west": Pinhole((-6, 2, 6), (4, 5), zoom=1.0),
    "east": Pinhole((24, 0, 6), (14, 4.5), zoom=1.0),
}
CROSSROADS_CAMERAS = {
    "a": Pinhole((-28, -16, 9), (-4, 0), (720, 1280)),
    "b": Pinhole((30, 14, 8), (5, -1), (720, 1280)),
    "c": Pinhole((-13, 30, 10), (0, 4), (720, 1280)),
}


def walkers(seed: int, seconds: float, people: int) -> list[Mover]:
    """Let `people` cross a square of 18 by 10 metres within `seconds`. Every fourth stops for a while on the way."""
    random, movers = np.random.default_rng(seed), []
    for number in range(people):
        across = np.clip(random.uniform(1.5, 8.5) + np.cumsum(random.normal(0, 1.1, 5)), 0.5, 9.5)
        places = np.column_stack([[-3, 4, 4.1, 13, 21], across])
        places[2, 1] = places[1, 1]
        legs = np.hypot(*np.diff(places, axis=0).T) / random.uniform(1.1, 1.7)
        legs[1] += 4 * (number % 4 == 3)
        start = (number + random.random()) / people * max(seconds - 12, 1) - 4
        places[:, 0] = places[:, 0] if random.random() < 0.6 else 18 - places[:, 0]
        extent = np.array([0.45, 0.45, random.uniform(1.6, 1.9)])
        movers.append(Mover(start + np.append(0, np.cumsum(legs)), places, extent))
    return movers


def cars(seed: int, seconds: float) -> list[Mover]:
    """Drive cars over a crossroads of four lanes each way. The two roads take turns, so cars stop and wait."""
    random, movers = np.random.default_rng(seed), []
    times = np.arange(-20, seconds + 20, 0.25)
    for road, lane in product((0, 1), (-5.2, -1.8, 1.8, 5.2)):
        speed = random.uniform(10, 14) * np.clip(0.6 + np.sin(2 * np.pi * (times / 40 + road / 2)), 0, 1)
        driven = np.cumsum(speed) * 0.25
        stops = driven[speed == 0]
        for behind in np.cumsum(7 + random.exponential(45, int(driven[-1] / 45))):
            along, own = driven - behind, np.abs(driven - behind) < 55
            if own.sum() > 1 and not (np.abs(stops - behind) < 10).any():  # none waits on the crossing
                places = np.column_stack(
                    [-np.sign(lane) * along[own], np.full(own.sum(), lane + random.normal(0, 0.3))]
                )
                extent = np.array([4.5, 1.8, 1.5]) * random.uniform(0.85, 1.25)
                movers.append(Mover(times[own], places[:, [road, 1 - road]], extent[[road, 1 - road, 2]]))
    return movers


def film(movers: list[Mover], camera: Pinhole, times: np.ndarray) -> np.ndarray:
    """Give the truth `[K, 9]` of the frames at `times` `[T]`: frame, id, x1, y1, x2, y2, 1, 1, visibility."""
    parts = [np.zeros((0, 9))]
    for number, mover in enumerate(movers, 1):
        frames = np.flatnonzero((times >= mover.times[0]) & (times <= mover.times[-1]))
        corners = np.pad(mover.at(times[frames]), ((0, 0), (0, 1)))[:, None] + _CORNERS * mover.extent
        pixels = project_space(camera, corners)
        boxes = np.column_stack([pixels.min(1), pixels.max(1)])
        centres = (boxes[:, :2] + boxes[:, 2:]) / 2
        rows = np.column_stack([frames + 1, np.full(len(frames), number), boxes, np.ones((len(frames), 3))])
        parts.append(rows[((centres > 0) & (centres < camera.size[::-1])).all(1)])
    truth = np.concatenate(parts)
    truth = truth[np.argsort(truth[:, 0], kind="stable")]
    for rows in np.split(truth, np.flatnonzero(np.diff(truth[:, 0])) + 1):
        rows[:, 8] = 1 - cover_of(rows[:, 2:6]).max(1, initial=0)
    return truth


def project_space(camera: Pinhole, points: np.ndarray) -> np.ndarray:
    """Find `points` `[..., 3]` in the picture: `[..., 2]`, and NaN behind the camera."""
    mapped = points @ camera.projection[:, :3].T + camera.projection[:, 3]
    return mapped[..., :2] / np.where(mapped[..., 2:] > 0, mapped[..., 2:], np.nan)


def detect(truth: np.ndarray, seed: int, jitter: float = 0.025) -> np.ndarray:
    """Turn `truth` into detections `[R, 6]`, which stray, score less and vanish as nearer objects cover them."""
    random = np.random.default_rng(seed)
    rows = truth[(random.random(len(truth)) > 0.03) & (truth[:, 8] > random.uniform(0.15, 0.5, len(truth)))]
    noise = jitter * (2 - rows[:, 8:]) * random.normal(size=(len(rows), 4)) * np.tile(rows[:, 4:6] - rows[:, 2:4], 2)
    scores = 0.2 + 0.73 * rows[:, 8] ** 0.7 + random.normal(0, 0.03, len(rows))
    return np.column_stack([rows[:, 0], rows[:, 2:6] + noise, scores.clip(0.01, 0.99)])


def roughened(homography: np.ndarray, feet: np.ndarray, error: float, seed: int) -> np.ndarray:
    """Spoil a homography by misplacing four points: those around the pixels `feet` `[N, 2]`, by `error`."""
    (left, top), (right, bottom) = np.quantile(feet, [0.1, 0.9], 0)
    pixels = np.array([[left, top], [right, top], [right, bottom], [left, bottom]])
    slips = np.random.default_rng(seed).normal(size=(4, 2))
    return Ground.of_points(np.column_stack([pixels, project(homography, pixels) + error * slips])).homography
