"""Tracks as paths with the camera's motion taken out, and what they tell of how this video's people move."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mpt_torch.offline.link.camera import Camera
from mpt_torch.offline.rows import BOX, FRAME, SCORE, new_track, run_lengths

X, TOP, BOTTOM, WIDTH = range(4)  # an occlusion seldom spoils both the top and the bottom of a box
_SAMPLES = 1024  # rows that a statistic of the video is taken from
_CONTEXT = 12  # rows that a heading is fitted to
_USUAL_BEND = np.array([0.1, 0.04, 0.05, 0.08])  # counts as ten rows, for clips too short to tell
SCORE_POWER = 4
RIDGE = 0.02
SPAN = 2.5


class Heading(NamedTuple):
    """Straight lines fitted to the rows on one side of N rows."""

    place: np.ndarray  # [4, N] the mean of those rows, in the image of the row's own frame
    time: np.ndarray  # [N] their mean frame, counted from the row's
    velocity: np.ndarray  # [4, N] a frame


class Paths:
    """The `rows` from `by_track` of a video whose tracker saw every `stride`th frame."""

    def __init__(self, rows: np.ndarray, camera: Camera, stride: int, frame_rate: float) -> None:
        self.rows, self.camera, self.stride, self.frame_rate = rows, camera, stride, frame_rate
        self.frames, self.boxes = rows[:, FRAME].copy(), rows[:, BOX].T.copy()
        self.breaks = new_track(rows)
        self.starts, self.lengths = run_lengths(self.breaks)
        self.track = np.repeat(np.arange(len(self.starts)), self.lengths)
        self.centres = (self.boxes[:2] + self.boxes[2:]) / 2
        self.heights = self.boxes[3] - self.boxes[1]
        self.seen = np.stack([self.centres[0], self.boxes[1], self.boxes[3], self.boxes[2] - self.boxes[0]])

    @cached_property
    def steady(self) -> np.ndarray:
        """`[4, R]` as `seen`, less what the camera has added. Only differences within a track mean anything."""
        if self.camera.sums is None:
            return self.seen
        shifts = self.camera.shift(self.frames[:-1], self.frames[1:], self.centres[:, :-1])
        shifts[:, self.starts[1:] - 1] = 0
        drift, steady = np.cumsum(shifts, 1), self.seen.copy()
        steady[X, 1:] -= drift[0]
        steady[TOP:WIDTH, 1:] -= drift[1]
        return steady

    def bends(self, lag: int) -> np.ndarray:
        """`[4, S]` second differences over `lag` steps, in heights, at a sample of the rows with no gap nearby."""
        first = np.arange(0, len(self.frames) - 2 * lag, len(self.frames) // _SAMPLES + 1)
        last = first + 2 * lag
        whole = self.frames[last] - self.frames[first] <= 2 * lag * self.stride
        first = first[whole & (self.track[first] == self.track[last])]
        before, middle, after = (self.steady.take(first + step * lag, 1) for step in range(3))
        return (before - 2 * middle + after) / self.heights[first + lag]

    @cached_property
    def bend(self) -> np.ndarray:
        """`[4]` the mean second difference over half a second: how far people stray from a straight line."""
        bends = np.abs(self.bends(max(round(self.frame_rate / 2 / self.stride), 1)))
        return (bends.sum(1) + 10 * _USUAL_BEND) / (bends.shape[1] + 10)

    def context(self, at: np.ndarray, direction: int | np.ndarray, memory: float) -> tuple[np.ndarray, ...]:
        """Rows of the same track from each row `at` `[N]` back (`direction` -1) or on (1).

        Returns:
            The rows, their frames counted from that of `at`, and weights that fade over `memory` frames: `[K, N]`.
        """
        reach = max(SPAN * memory / self.stride, _CONTEXT)
        steps = np.arange(_CONTEXT)
        steps = np.round(steps + (reach - _CONTEXT) * (steps / _CONTEXT) ** 2).astype(np.int64)  # thinner further off
        share = np.gradient(steps)[:, None]
        wanted = at + direction * steps[:, None]
        first = self.starts[self.track[at]]
        near = wanted.clip(first, first + self.lengths[self.track[at]] - 1)
        times = self.frames[near] - self.frames[at]
        # A low score mostly means that part of the person is hidden, and the box is off.
        trust = self.rows[:, SCORE][near].clip(0.01, 1) ** SCORE_POWER
        return near, times, (near == wanted) * share * np.exp(np.abs(times) / -memory) * trust

    def heading(self, at: np.ndarray, direction: int | np.ndarray, memory: float) -> Heading:
        """Fit a line to the `context` of each row `at` `[N]`."""
        near, times, weights = self.context(at, direction, memory)
        heaviest = weights.max(0)
        total = weights.sum(0)
        weights /= total
        time = (weights * times).sum(0)
        times -= time
        moves = self.steady.take(near, 1) - self.steady.take(at, 1)[:, None]
        leverage = weights * times
        scatter = (leverage * times).sum(0) + RIDGE * memory**2 * heaviest / total  # little evidence, no speed
        place = self.seen.take(at, 1) + np.einsum("ckn,kn->cn", moves, weights)
        return Heading(place, time, np.einsum("ckn,kn->cn", moves, leverage) / scatter)
