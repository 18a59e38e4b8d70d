"""Tracks as paths with the camera's motion taken out."""

from functools import cached_property

import numpy as np
import torch

from mpt_torch.offline.evidence import Evidence
from mpt_torch.offline.rows import BOX, FRAME, SCORE, new_track, run_lengths
from mpt_torch.ops.warps import usable_or_identity
from mpt_torch.tracking.settings import Settings

_STILL = 0.01  # heights a frame; a camera that never moves faster is as well covered by people's own velocities
_CAMERA_SAMPLES = 16
X, TOP, BOTTOM, WIDTH = range(4)  # an occlusion seldom spoils both the top and the bottom of a box
AXES = [0, 1, 1]  # the image axis of each coordinate before the width
_SCORE_POWER = 4  # a low score mostly means that part of the person is hidden, and the box is off
_CONTEXT = 12  # rows that describe an end
_SAMPLES = 1024  # rows that a statistic of the video is taken from


class Camera:
    """The warps' differences from the identity, summed over time, in a video with people in `boxes` `[R, 4]`.

    The sum is exact for a pan and right to first order for the rest. Unlike a product of warps, it stays well
    conditioned through hours of zooming, and a query costs the same for any span.
    """

    def __init__(self, evidence: Evidence, boxes: np.ndarray) -> None:
        self.moves = False
        if evidence.warps is None or len(evidence.warps) == 0:
            return
        warps = usable_or_identity(torch.from_numpy(np.array(evidence.warps, np.float64))).numpy()
        terms = (warps - np.eye(3)).reshape(-1, 9).T
        terms = terms[: 8 if terms[6:8].any() else 6]
        sample = boxes[:: len(boxes) // _CAMERA_SAMPLES + 1].T
        fastest = np.abs(_shift(terms[:, None], sample[:2, :, None])).max()
        self.moves = bool(fastest > _STILL * (sample[3] - sample[1]).mean())
        self._origin, self._sums = evidence.origin, np.ascontiguousarray(terms.cumsum(1))

    def shift(self, start: np.ndarray, stop: np.ndarray, points: np.ndarray) -> np.ndarray:
        """`[2, N]`: how far still `points` `[2, N]` move in the image from frames `start` to `stop`, `[N]` or `[1]`."""
        if not self.moves:
            return np.zeros(points.shape)
        return _shift(self._until(stop) - self._until(start), points)

    def _until(self, frames: np.ndarray) -> np.ndarray:
        return self._sums.take((frames - self._origin).astype(np.int64), 1, mode="clip")


def _shift(terms: np.ndarray, points: np.ndarray) -> np.ndarray:
    """`terms` `[6 or 8, ...]` are the entries of a warp less the identity, and `points` is `[2, ...]`."""
    x, y = points
    moved = terms[0:6:3] * x + terms[1:6:3] * y + terms[2:6:3]
    if len(terms) == 6:
        return moved
    return (points + moved) / np.maximum(1 + terms[6] * x + terms[7] * y, 0.5) - points


class Paths:
    """The `rows` from `by_track` of a video. Their `times` are their frames, unless those are unevenly spaced."""

    def __init__(self, rows: np.ndarray, camera: Camera, evidence: Evidence, settings: Settings) -> None:
        self.rows, self.camera, self.stride, self.frame_rate = rows, camera, evidence.stride, settings.frame_rate
        self.evidence, self.settings = evidence, settings
        self.frames, self.boxes = rows[:, FRAME].copy(), rows[:, BOX].T.copy()
        self.times = evidence.times(self.frames)
        self.breaks = new_track(rows)
        self.starts, self.lengths = run_lengths(self.breaks)
        self.lasts = self.starts + self.lengths - 1
        self.track = np.repeat(np.arange(len(self.starts)), self.lengths)
        self.heights = self.boxes[3] - self.boxes[1]
        x1, y1, x2, y2 = self.boxes
        self.places = np.array([(x1 + x2) / 2, y1, y2, x2 - x1])
        self.sizes = np.sqrt(self.heights * self.places[WIDTH])

    def of(self, rows: np.ndarray) -> "Paths":
        """Other `rows` of the same video."""
        return self if rows is self.rows else Paths(rows, self.camera, self.evidence, self.settings)

    def centres(self, at: np.ndarray | slice) -> np.ndarray:
        """`[2, N]` of the rows `at`."""
        return np.array([self.places[X][at], self.places[TOP][at] + self.heights[at] / 2])

    def along(self, at: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows so many `steps` from the rows `at`, stopping at their tracks' ends, and whether they got so far."""
        wanted, track = at + steps, self.track[at]
        near = np.minimum(np.maximum(wanted, self.starts[track]), self.lasts[track])
        return near, near == wanted

    @cached_property
    def unbroken(self) -> np.ndarray:
        """`[R - 1]` whether the next row is of the same track, and no more than a step later."""
        return ~self.breaks & (np.diff(self.frames) <= self.stride)

    @cached_property
    def drift(self) -> np.ndarray:
        """`[2, R]` what the camera has added to x and y. Only differences within a track mean anything."""
        drift = np.zeros((2, len(self.frames)))
        if self.camera.moves:
            shifts = self.camera.shift(self.frames[:-1], self.frames[1:], self.centres(slice(-1)))
            shifts[:, self.starts[1:] - 1] = 0
            shifts.cumsum(1, out=drift[:, 1:])
        return drift

    @cached_property
    def steady(self) -> np.ndarray:
        """`[4, R]` the places less the `drift`."""
        if not self.camera.moves:
            return self.places
        steady = self.places.copy()
        steady[:WIDTH] -= self.drift[AXES]
        return steady

    @property
    def moves_vertically(self) -> bool:
        """Whether things travel further up and down the image than across it."""
        at = np.arange(0, len(self.frames), len(self.frames) // _SAMPLES + 1)
        later, _ = self.along(at, np.array(min(max(round(self.frame_rate / 2 / self.stride), 1), len(self.frames))))
        moves = (self.steady[:, later] - self.steady[:, at]) / self.sizes[at]
        return bool(np.abs(moves[TOP] + moves[BOTTOM]).sum() / 2 > np.abs(moves[X]).sum())

    def context(self, at: np.ndarray, direction: int, seconds: float) -> tuple[np.ndarray, np.ndarray]:
        """Rows of the same track from each row `at` `[N]` back (`direction` -1) or on (1), thinning out further off.

        Returns:
            The rows, and weights that fade over `seconds`: each `[K, N]`.
        """
        memory = max(seconds * self.frame_rate, 2 * self.stride)
        steps = np.arange(_CONTEXT + 1)
        beyond = min(max(2.5 * memory / self.stride - _CONTEXT, 0), 1e6)
        steps = (steps + beyond * (steps / _CONTEXT) ** 2).round().astype(np.int64)[:, None]
        near, inside = self.along(at, direction * steps[:-1])
        times = self.times[near] - self.times[at]
        trust = np.log(self.rows[:, SCORE][near].clip(0.01, 1)) * _SCORE_POWER
        return near, inside * (steps[1:] - steps[:-1]) * np.exp(trust - np.abs(times) / memory)
