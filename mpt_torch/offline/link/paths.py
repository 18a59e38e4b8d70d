"""Tracks as paths with the camera's motion taken out, and what they tell of how this video's people move."""

from functools import cached_property
from typing import NamedTuple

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
_MEMORY = 0.4  # seconds over which a heading forgets
USUAL_BEND = np.array([0.1, 0.04, 0.05, 0.08])  # stands in where a clip is too short to tell
_LEAST_CARRY = 0.5  # of a vertical velocity, which lasts; the rest is gait, pose or occlusion
_SCORE_POWER = 4  # a low score mostly means that part of the person is hidden, and the box is off
_RIDGE = 0.02  # draws the velocity of a few rows towards 0
_CONTEXT = 12  # rows that a heading is fitted to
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


class Heading(NamedTuple):
    """Straight lines fitted to the rows on one side of N rows."""

    place: np.ndarray  # [4, N] the mean of those rows, in the image of the row's own frame
    time: np.ndarray  # [N] their mean frame, counted from the row's
    velocity: np.ndarray  # [4, N] a frame


def to_boxes(places: np.ndarray) -> np.ndarray:
    """`[4, N]` x1, y1, x2, y2 of `places` `[4, N]`."""
    half = places[WIDTH] / 2
    return np.array([places[X] - half, places[TOP], places[X] + half, places[BOTTOM]])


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

    def _strides(self, lag: int) -> tuple[np.ndarray, np.ndarray]:
        """`[4, S]` twice: two moves in a row over `lag` steps, in heights, at a sample of rows with no gap nearby."""
        first = np.arange(0, len(self.frames) - 2 * lag, len(self.frames) // _SAMPLES + 1)
        last = first + 2 * lag
        whole = self.frames[last] - self.frames[first] <= 2 * lag * self.stride
        first = first[whole & (self.track[first] == self.track[last])]
        return self._move(first, lag) / self.heights[first + lag], self._move(first + lag, lag) / self.heights[
            first + lag
        ]

    def _move(self, first: np.ndarray, lag: int) -> np.ndarray:
        """`[4, S]` from the rows `first` `[S]` over `lag` steps, as if those were evenly spaced."""
        move = self.steady.take(first + lag, 1) - self.steady.take(first, 1)
        return (
            move
            if self.evidence.is_even
            else move * (lag * self.stride / (self.times[first + lag] - self.times[first]))
        )

    def bends(self, lag: int) -> np.ndarray:
        """`[4, S]` second differences over `lag` steps, in heights."""
        before, after = self._strides(lag)
        return after - before

    @cached_property
    def _half_seconds(self) -> tuple[np.ndarray, np.ndarray]:
        return self._strides(min(max(round(self.frame_rate / 2 / self.stride), 1), len(self.frames)))

    @cached_property
    def bend(self) -> np.ndarray:
        """`[4]` the mean second difference over half a second: how far people stray from a straight line."""
        bends = np.abs(self._half_seconds[1] - self._half_seconds[0])
        return (bends.sum(1) + 10 * USUAL_BEND) / (bends.shape[1] + 10)

    @property
    def moves_vertically(self) -> bool:
        """Whether things travel further up and down the image than across it."""
        moves = self._half_seconds[0] if self._half_seconds[0].size else self._strides(1)[0]
        return bool(np.abs(moves[TOP] + moves[BOTTOM]).sum() / 2 > np.abs(moves[X]).sum())

    @cached_property
    def carry(self) -> np.ndarray:
        """`[4, 1]` how much of a velocity lasts. Seen from above, it lasts up and down the image as it does across."""
        before, after = (moves[TOP] + moves[BOTTOM] for moves in self._half_seconds)
        lasting = float(np.clip((before @ after + 0.01) / (before @ before + 0.01), _LEAST_CARRY, 1))
        return np.array([1, lasting, lasting, 0])[:, None]

    def context(self, at: np.ndarray, direction: int, seconds: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rows of the same track from each row `at` `[N]` back (`direction` -1) or on (1), thinning out further off.

        Returns:
            The rows, their frames counted from that of `at`, and weights that fade over `seconds`: each `[K, N]`.
        """
        memory = self._frames(seconds)
        steps = np.arange(_CONTEXT + 1)
        beyond = min(max(2.5 * memory / self.stride - _CONTEXT, 0), 1e6)
        steps = (steps + beyond * (steps / _CONTEXT) ** 2).round().astype(np.int64)[:, None]
        near, inside = self.along(at, direction * steps[:-1])
        times = self.times[near] - self.times[at]
        trust = np.log(self.rows[:, SCORE][near].clip(0.01, 1)) * _SCORE_POWER
        return near, times, inside * (steps[1:] - steps[:-1]) * np.exp(trust - np.abs(times) / memory)

    def heading(self, at: np.ndarray, direction: int) -> Heading:
        """Fit a line to the `context` of each row `at` `[N]`."""
        near, times, weights = self.context(at, direction, _MEMORY)
        weights /= weights.sum(0)
        time = (weights * times).sum(0)
        times -= time
        steady, leverage = self.steady.take(near, 1), weights * times
        steady -= steady[:, :1].copy()
        scatter = (leverage * times).sum(0) + _RIDGE * self._frames(_MEMORY) ** 2 * weights.max(0)
        place = self.places.take(at, 1) + np.einsum("ckn,kn->cn", steady, weights)
        return Heading(place, time, self.carry * np.einsum("ckn,kn->cn", steady, leverage) / scatter)

    def _frames(self, seconds: float) -> float:
        return max(seconds * self.frame_rate, 2 * self.stride)
