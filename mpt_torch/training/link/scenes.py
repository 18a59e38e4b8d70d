"""Invented motion, for the kinds that labelled footage lacks: dead straight, swarming, darting, or shut in a room."""

import numpy as np
from scipy.signal import lfilter

RATE = 30.0  # frames a second
_FRAMES = 900


def wander(random: np.random.Generator, frames: float, *shape: int) -> np.ndarray:
    """Noise of deviation 1 that forgets over so many `frames`, along the first axis of `shape`."""
    memory, noise = np.exp(-1 / frames), random.normal(size=shape)
    noise[:1] /= np.sqrt(1 - memory**2)
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise, axis=0)


def invented_truth(random: np.random.Generator) -> np.ndarray:
    """`[K, 6]` frame, id and box of a scene at `RATE`."""

    def between(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    count, is_closed, is_plain = int(between(2, 30)), random.random() < 0.4, random.random() < 0.25
    room = np.array([1, between(0.15, 1)]) * between(2, 6) * np.sqrt(count + 2)  # in box sizes
    count *= 1 if is_closed else 3
    aspect, speed, turning = between(0.35, 1.6), between(0.3, 4) / RATE, 0 if is_plain else between(0.1, 3)
    heading = random.normal(size=(count, 2)) * (random.random((count, 1)) > 0.2)
    swerves = lfilter([0.2], [1, -0.8], wander(random, between(0.3, 4) * RATE, _FRAMES, count, 2), axis=0)
    velocities = speed * np.array([1, between(0.1, 1)]) * (heading + turning * swerves) / np.hypot(1, turning)
    ways = velocities.cumsum(0)
    centres = random.random((count, 2)) * room + ways - ways[random.integers(_FRAMES, size=count), range(count)]
    if is_closed:  # they turn back at the walls
        centres = room * (1 - np.cos(centres / room * 2)) / 2
    depth = 1 + (not is_plain) * random.uniform(0, 1) * (centres[..., 1:] / room[1] - 0.5).clip(-0.5, 0.5)
    pose = lfilter([0.4], [1, -0.6], wander(random, between(0.1, 1) * RATE, _FRAMES, count, 4), axis=0)
    pose *= (not is_plain) * between(0.015, 0.25) * np.array([1, 0.6, 1, 0.3])
    build = np.exp(random.normal(0, random.choice([0, 0.1, 0.25]), (count, 1))) * np.sqrt([aspect, 1 / aspect])
    boxes = np.tile(centres, 2) + np.tile(depth * build, 2) * np.array([-0.5, -0.5, 0.5, 0.5]) * np.exp(2 * pose)
    frame, who = np.nonzero(((centres >= 0) & (centres <= room)).all(2))
    return np.column_stack([frame + 1, who, 60 * boxes[frame, who]])
