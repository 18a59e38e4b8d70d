"""How things move and score in one video, so that the networks can judge each case against its own kind."""

import numpy as np

from mpt_torch.offline.link.appearance import Appearance
from mpt_torch.offline.link.overlaps import BoxIndex
from mpt_torch.offline.link.paths import BOTTOM, TOP, WIDTH, Paths, X
from mpt_torch.offline.rows import LABEL, SCORE

VIDEO_FEATURES = 18
# A course is a place followed by the centre less the flow, which is the motion that all boxes of a frame share.
POSITIONS = [X, TOP, BOTTOM, 4, 5]
COURSE_AXES = [0, 1, 1, 0, 1]  # the image axis of each of the positions

_LAGS = np.array([0, 0.3, 1.2])  # seconds over which motion is measured; at least 1, 2 and 4 steps
_USUAL_BEND = np.array([0.15, 0.06, 0.08, 0.12, 0.15, 0.06])  # in a second; stands in where a clip is too short to tell
_SAMPLES = 768


class Habits:
    """What the tracker's `paths` show of a video. `turned` says that x and y are swapped."""

    def __init__(self, paths: Paths, embeddings: np.ndarray | None, turned: bool) -> None:
        self.turned, self.index = turned, BoxIndex(paths.frames, paths.boxes)
        self.appearance = None if embeddings is None else Appearance(paths, embeddings)
        self.step = paths.stride / paths.frame_rate
        self.span = paths.times.min(), paths.times.max()
        self.extent = paths.boxes[:2].min(1, keepdims=True), paths.boxes[2:].max(1, keepdims=True)

        self._classes, label = np.unique(paths.rows[paths.starts, LABEL], return_inverse=True)
        scores = paths.rows[:, SCORE]
        count, score, square, size = (
            np.bincount(label, np.add.reduceat(values, paths.starts))
            for values in (np.ones(len(scores)), scores, scores**2, paths.sizes)
        )
        spread = np.sqrt((square / count - (score / count) ** 2).clip(0))
        self._usual = np.array([(score / count).clip(1e-3), spread + 0.03 * score / count + 1e-3, size / count])

        self.frames, crowds = np.unique(paths.frames, return_counts=True)
        self.fullness = np.log(crowds / crowds.mean())
        moments = self.moments(paths.frames)
        moves = np.diff(paths.centres(slice(None)) - paths.drift)
        weights = paths.unbroken / (1 + (moves**2).sum(0) / paths.sizes[1:] ** 2)
        shared = np.array([np.bincount(moments[1:], own, len(crowds)) for own in (*moves * weights, weights)])
        self.flow = (shared[:2] / (shared[2] + 0.3)).cumsum(1)

        speed = self._measure_motion(paths, moments)
        seconds = len(scores) * self.step
        life = (seconds + 50) / (len(paths.starts) + 10)  # ten tracks stand in where a clip is short
        gaps = (np.count_nonzero(~paths.unbroken & ~paths.breaks) + 1) / (seconds + 10)
        own = [min(life, 60) / 5, crowds.mean() / 10, gaps * 4, self.step * 10, 5 * self.fullness.std() + 0.1]
        bends = self._bends[:, 0] + 3, self._bends[[X, BOTTOM, 4], 2] + 1.5
        self.features = np.concatenate([np.log(speed + 0.03), np.log(own), *bends]).clip(-4, 4) / 2

    def _measure_motion(self, paths: Paths, moments: np.ndarray) -> np.ndarray:
        """Note how far things stray from straight lines, and return their `[4]` speeds with and without the flow."""
        lags = np.maximum(np.minimum(_LAGS / self.step, 1e6).round(), [1, 2, 4]).astype(np.int64)
        at = np.arange(0, len(moments), len(moments) // _SAMPLES + 1)
        near, inside = paths.along(at, np.array([-lags, lags])[:, :, None])
        times = np.abs(paths.times[near] - paths.times[at])
        known = (inside & (times < 2 * paths.stride * lags[:, None])).all(0)
        moves = self.course(paths.steady[:, near] - paths.steady[:, None, None, at], moments[at], moments[near])
        moves *= known * paths.stride * lags[:, None] / times.clip(1e-3) / paths.sizes[at]
        self._lags, samples = np.log(lags * self.step), known.sum(1) + 5
        usual = _USUAL_BEND[:, None] * np.sqrt(2 * lags * self.step)
        self._bends = np.log((np.abs(moves.sum(1)).sum(2) + 5 * usual) / samples + 0.006)
        growth = np.abs([moves[WIDTH, 1], moves[BOTTOM, 1] - moves[TOP, 1]])[:, 1:]
        self.growth = ((growth.sum(2) + 5 * usual[WIDTH, 1:]) / samples[1:] + 0.01).astype(np.float32)  # [2, 2 lags]
        speed = (np.abs(moves[:, 1, 1]).sum(1) + 5 * usual[:, 1]) / samples[1] / (lags[1] * self.step)
        return speed[[X, BOTTOM, 4, 5]]

    def steps(self, seconds: float, least: int = 1) -> int:
        """How many steps take so many `seconds`, within reason at any frame rate."""
        return min(max(round(seconds / self.step), least), 1000)

    def moments(self, frames: np.ndarray) -> np.ndarray:
        """The places of `frames` among those that have tracks."""
        return self.frames.searchsorted(frames).clip(max=len(self.frames) - 1)

    def course(self, moves: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """`[6, ...]` of `moves` `[4, ...]` between places, from the moments `start` to `stop`."""
        x, y = (own.take(stop) - own.take(start) for own in self.flow)
        return np.concatenate([moves, [moves[X] - x, (moves[TOP] + moves[BOTTOM]) / 2 - y]], dtype=np.float32)

    def usual(self, labels: np.ndarray) -> np.ndarray:
        """`[3, N]` the mean score, its deviation and the mean size of the classes `labels` `[N]`."""
        return self._usual.take(self._classes.searchsorted(labels), 1, mode="clip")

    def margins(self, boxes: np.ndarray) -> np.ndarray:
        """`[2, 2, N]` from `boxes` `[4, N]` to the low and high edges of all that is tracked, in their sizes."""
        return np.array([boxes[:2] - self.extent[0], self.extent[1] - boxes[2:]]) / (boxes[2:] - boxes[:2])

    def bends(self, seconds: np.ndarray) -> np.ndarray:
        """`[5, N]` how far the positions stray from a straight line in so many `seconds` `[N]`, in sizes."""
        logs = np.log(seconds)
        beyond = (logs - self._lags[-1]).clip(0) / 2
        return np.exp([np.interp(logs, self._lags, self._bends[own]) + beyond for own in POSITIONS], dtype=np.float32)
