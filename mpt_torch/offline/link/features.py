"""What the network is told. Lengths are in box heights and times in seconds, and a mirrored video gives the same."""

from typing import NamedTuple

import numpy as np

from mpt_torch.offline.link.appearance import LOOK_FEATURES, Appearance
from mpt_torch.offline.link.paths import AXES, BOTTOM, TOP, USUAL_BEND, WIDTH, Paths, X
from mpt_torch.offline.rows import LABEL, SCORE
from mpt_torch.ops.boxes import array_iou
from mpt_torch.tracking.columns import Track

# Columns that `link` adds to its rows: the tracker's id, the row's place among the tracker's, and at the end of a
# piece the highest IoU with another box.
TRACKER_ID, TRACKER_ROW, OVERLAP = range(Track.COLUMNS, Track.COLUMNS + 3)

VIDEO_FEATURES, _END_FEATURES = 13, 14
LINK_FEATURES = VIDEO_FEATURES + 2 * _END_FEATURES + LOOK_FEATURES + 70
TRACK_FEATURES = VIDEO_FEATURES + 2 * _END_FEATURES + 10
PRIOR_UNIT = 4.0  # log odds, in which the last feature is a rough answer for the network to correct

_MEMORIES = np.array([0.1, 0.4, 1.6])  # seconds over which the lines that are fitted to an end forget
_LEAST_MEMORIES = np.array([1, 2, 5])  # in steps
_CONTEXT = 14  # rows that they are fitted to
_LAGS = np.array([0, 0.3, 1.2])  # seconds over which a video's motion is measured; at least 1, 2 and 4 steps
_SAMPLES = 384


class Habits:
    """How things move and score in a video, as the tracker's `paths` show. `turned` says that x and y are swapped."""

    def __init__(self, paths: Paths, embeddings: np.ndarray | None, turned: bool, for_network: bool) -> None:
        self.turned = turned
        self.appearance = None if embeddings is None else Appearance(paths, embeddings)
        self.bend = paths.bend
        self.step = paths.stride / paths.frame_rate
        self.span = paths.times.min(), paths.times.max()

        self._classes, label = np.unique(paths.rows[paths.starts, LABEL], return_inverse=True)
        scores = paths.rows[:, SCORE]
        count, score, square, height = (
            np.bincount(label, np.add.reduceat(values, paths.starts))
            for values in (np.ones(len(scores)), scores, scores**2, paths.heights)
        )
        spread = np.sqrt((square / count - (score / count) ** 2).clip(0))
        self._usual = np.array([(score / count).clip(1e-3), spread + 0.03 * score / count + 1e-3, height / count])
        if for_network:
            self._measure(paths)

    def _measure(self, paths: Paths) -> None:
        """Take the figures that only a network reads."""
        scores = paths.rows[:, SCORE]
        self.extent = paths.boxes[:2].min(1, keepdims=True), paths.boxes[2:].max(1, keepdims=True)
        lags = np.maximum(np.minimum(_LAGS / self.step, 1e6).round(), [1, 2, 4]).astype(np.int64)
        at = np.arange(0, len(scores), len(scores) // _SAMPLES + 1)
        near, inside = paths.along(at, np.array([-lags, lags])[:, :, None])
        times = np.abs(paths.times[near] - paths.times[at])
        known = (inside & (times < 2 * paths.stride * lags[:, None])).all(0)
        moves = (paths.steady[:, near] - paths.steady[:, None, None, at]) / paths.heights[at]
        moves *= known * paths.stride * lags[:, None] / times.clip(1e-3)
        self._lags, samples = np.log(lags * self.step), known.sum(1) + 5
        usual = USUAL_BEND[:, None] * np.sqrt(2 * lags * self.step)
        self._bends = np.log((np.abs(moves.sum(1)).sum(2) + 5 * usual) / samples + 0.004)
        speed = (np.abs(moves[:WIDTH, 1, 1]).sum(1) + 5 * usual[:WIDTH, 1]) / samples[1] / (lags[1] * self.step)

        seconds = len(scores) * self.step
        life = (seconds + 50) / (len(paths.starts) + 10)  # ten tracks stand in where a clip is short
        crowd = len(scores) / len(np.unique(paths.frames))
        gaps = (np.count_nonzero((np.diff(paths.frames) > paths.stride) & ~paths.breaks) + 1) / (seconds + 10)
        own = np.log([*speed[[X, BOTTOM]] + 0.02, min(life, 60) / 5, crowd / 10, gaps * 4, self.step * 10])
        self.features = np.concatenate([own, self._bends[:, 0] + 3, self._bends[:WIDTH, 2] + 2]).clip(-4, 4) / 2

    def usual(self, labels: np.ndarray) -> np.ndarray:
        """`[3, N]` the mean score, its deviation and the mean height of the classes `labels` `[N]`."""
        return self._usual[:, self._classes.searchsorted(labels).clip(max=len(self._classes) - 1)]

    def bends(self, seconds: np.ndarray) -> np.ndarray:
        """`[4, N]` how far things stray from a straight line in so many `seconds` `[N]`."""
        logs = np.log(seconds)
        beyond = (logs - self._lags[-1]).clip(0) / 2
        return np.exp([np.interp(logs, self._lags, own) + beyond for own in self._bends], dtype=np.float32)


class _Ends(NamedTuple):
    """N ends or beginnings of pieces, each with a line for each of the 3 memories."""

    rows: np.ndarray  # [N]
    place: np.ndarray  # [3, 4, N] the line's mean place, in pixels from the row's
    time: np.ndarray  # [3, N] its mean time, from the row's
    velocity: np.ndarray  # [3, 4, N] in pixels a second
    features: np.ndarray  # [F, N]

    def take(self, at: np.ndarray) -> "_Ends":
        """Some of them."""
        return _Ends(*(part.take(at, -1) for part in self))


def _ends_of(
    paths: Paths, habits: Habits, lasts: np.ndarray, firsts: np.ndarray, context: Paths
) -> tuple[_Ends, _Ends]:
    """Describe the tracks up to the rows `lasts`, and from the rows `firsts` on, with lines along `context`."""
    at, direction = np.append(lasts, firsts), np.repeat([-1, 1], [len(lasts), len(firsts)])
    memories = np.maximum(_MEMORIES, _LEAST_MEMORIES * habits.step).astype(np.float32)[:, None]
    steps = np.arange(_CONTEXT + 1)
    steps = (steps + np.clip(2 * memories[-1] / habits.step - _CONTEXT, 0, 1e6) * (steps / _CONTEXT) ** 3).round()
    near, inside = context.along(at, direction * steps[:-1, None].astype(np.int64))
    score, spread, height = habits.usual(paths.rows[at, LABEL])
    scores = paths.rows[:, SCORE].take(near).astype(np.float32)
    times = ((paths.times.take(near) - paths.times[at]) / paths.frame_rate).astype(np.float32)
    places = (context.steady.take(near, 1) - context.steady.take(at, 1)[:, None]).astype(np.float32)

    weights = inside * np.diff(steps).astype(np.float32)[:, None] * (scores.clip(0.01, 1) ** 2) ** 2
    weights = weights * np.exp(np.maximum(np.abs(times) / -memories[:, None], -30))
    weights /= weights.sum(1, keepdims=True)
    time = np.einsum("mkn,kn->mn", weights, times)
    centred = times - time[:, None]
    leverage = weights * centred
    # The last term draws the velocity of a few rows towards 0.
    scatter = np.einsum("mkn,mkn->mn", leverage, centred) + 0.02 * memories**2 * weights[:, 0]
    place = np.einsum("mkn,ckn->mcn", weights, places)
    velocity = np.einsum("mkn,ckn->mcn", leverage, places) / scatter[:, None]
    misses = np.abs(places[:WIDTH] - place[1, :WIDTH, None] - velocity[1, :WIDTH, None] * centred[1])
    misses = np.einsum("kn,ckn->cn", weights[1], misses)

    boxes, track = paths.boxes.take(at, 1), paths.track[at]
    sizes, length = boxes[2:] - boxes[:2], np.abs(at - np.where(direction < 0, paths.starts[track], paths.lasts[track]))
    before, after = (boxes[:2] - habits.extent[0]) / sizes, (habits.extent[1] - boxes[2:]) / sizes
    outward = np.sign(after - before) * direction * np.array([velocity[1, X], velocity[1, TOP:WIDTH].mean(0)]) / sizes
    remaining = np.where(direction < 0, habits.span[1] - paths.times[at], paths.times[at] - habits.span[0])
    features = np.array(
        [
            np.log(((length + 1) * habits.step).clip(max=30)) / 2,
            2 / (length + 1),
            2 * inside.mean(0) - 1,
            np.arcsinh((scores[0] - score) / spread),
            np.arcsinh((np.einsum("kn,kn->n", weights[2], scores) - score) / spread),
            2 * paths.rows[at, OVERLAP],
            np.log(np.minimum(before, after).clip(0, 4) + 0.1).min(0) / 2,
            np.minimum(before[1], after[1]).clip(0, 2) - 1,
            np.arcsinh(np.where(np.minimum(before, after).argmin(0), outward[1], outward[0])),
            np.log(sizes[0] / sizes[1]).clip(-2, 2),
            np.log(sizes[1] / height).clip(-2, 2),
            np.log(misses[X] / sizes[1] + 0.004) / 2 + 2,
            np.log((misses[TOP] + misses[BOTTOM]) / sizes[1] + 0.004) / 2 + 2,
            np.exp(-remaining / paths.frame_rate),
        ],
        np.float32,
    )
    both = _Ends(at, place, time, velocity, features)
    earlier, later = (_Ends(*(part[..., own] for part in both)) for own in np.s_[: len(lasts), len(lasts) :])
    return earlier, later


def tracker_joined(paths: Paths, last: np.ndarray, first: np.ndarray) -> np.ndarray:
    """`[P]` whether the tracker went straight from each row `last` to the row `first`."""
    ids, numbers = paths.rows[:, TRACKER_ID], paths.rows[:, TRACKER_ROW]
    return (ids[last] == ids[first]) & (numbers[last] + 1 == numbers[first])


def link_features(
    paths: Paths, habits: Habits, last: np.ndarray, first: np.ndarray, prior: np.ndarray, context: Paths
) -> np.ndarray:
    """`[P, LINK_FEATURES]` of the links from the rows `last` to `first` `[P]`, with lines along `context`."""
    (lasts, end), (firsts, start) = (np.unique(side, return_inverse=True) for side in (last, first))
    ends, starts = _ends_of(paths, habits, lasts, firsts, context)
    earlier, later = ends.take(end), starts.take(start)
    gap = ((paths.times[first] - paths.times[last]) / paths.frame_rate).astype(np.float32)
    before, after = paths.places.take(last, 1), paths.places.take(first, 1)
    heights = paths.heights[last], paths.heights[first]
    unit = np.sqrt(heights[0] * heights[1]).astype(np.float32)
    camera = paths.camera.shift(
        paths.frames[last], paths.frames[first], (paths.centres(last) + paths.centres(first)) / 2
    )
    moved = (after - before).astype(np.float32)
    moved[:WIDTH] -= camera[AXES]
    mirror = np.sign([moved[X], moved[TOP] + moved[BOTTOM]])[AXES] / unit  # the way from one to the other is positive
    bends = habits.bends(gap)

    # What is left of the way between the lines if nothing moves, if either line goes on, and if they meet halfway.
    apart, span = moved + later.place - earlier.place, (gap + later.time - earlier.time)[:, None]
    onward, back = (apart[:, :WIDTH] - span * side.velocity[:, :WIDTH] for side in (earlier, later))
    misses = np.abs(np.concatenate([apart[:, :WIDTH], onward, back, (onward + back) / 2])) / (unit * bends[:WIDTH])
    growth = np.array([apart[:, WIDTH], apart[:, BOTTOM] - apart[:, TOP]]) / unit
    velocities = np.concatenate([earlier.velocity[:2, :WIDTH], later.velocity[:2, :WIDTH]]) * mirror
    pair = [
        np.log(gap / habits.step).clip(-1, 6) / 2,
        np.log(gap).clip(-4, 4) / 2,
        np.full(len(gap), 2 * (context is paths)),
        2 * tracker_joined(paths, last, first),
        2 * (paths.rows[last, TRACKER_ID] == paths.rows[first, TRACKER_ID]),
        2 * array_iou(paths.boxes.take(last, 1) + camera[[0, 1, 0, 1]], paths.boxes.take(first, 1)),
        np.log1p(3 * np.hypot(*camera) / unit),
        np.arcsinh(5 * np.log(heights[1] / heights[0])) * np.sign(mirror[TOP]),
        np.arcsinh(5 * np.log(heights[1] / heights[0])),
        np.arcsinh(5 * np.log(after[WIDTH] / before[WIDTH])),
    ]
    looks = habits.appearance.features(paths, last, first) if habits.appearance else np.zeros((LOOK_FEATURES, len(gap)))
    parts = [
        np.broadcast_to(habits.features[:, None], (VIDEO_FEATURES, len(gap))),
        earlier.features,
        later.features,
        pair,
        np.log1p(misses).reshape(-1, len(gap)) - 0.7,
        np.log1p(12 * np.abs(growth)).reshape(-1, len(gap)) - 0.5,
        np.arcsinh(5 * moved[:WIDTH] * mirror),
        np.arcsinh(2 * velocities).reshape(-1, len(gap)),
        np.log(bends[[X, BOTTOM]]) / 2 + 1,
        looks,
        [prior / PRIOR_UNIT],
    ]
    return np.concatenate(parts, dtype=np.float32).clip(-8, 8).T


def track_features(paths: Paths, habits: Habits, tracks: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """`[T, TRACK_FEATURES]` of brief `tracks` `[T]`."""
    last, first, lengths = paths.lasts[tracks], paths.starts[tracks], paths.lengths[tracks]
    earlier, later = _ends_of(paths, habits, last, first, paths)
    score, spread, _ = habits.usual(paths.rows[first, LABEL])
    scores = paths.rows[:, SCORE]
    mean, best = (
        np.add.reduceat(scores, paths.starts)[tracks] / lengths,
        np.maximum.reduceat(scores, paths.starts)[tracks],
    )
    moved = np.abs(paths.steady[:, last] - paths.steady[:, first]) / paths.heights[first]
    own = [
        np.log(lengths) / 2,
        2 * lengths * paths.stride / (paths.frames[last] - paths.frames[first] + paths.stride) - 1,
        4 * (mean / score - 1),
        4 * (best / score - 1),
        np.arcsinh((best - score) / spread),
        4 * score - 3,
        np.log1p(5 * moved[X]),
        np.log1p(5 * moved[BOTTOM]),
        np.log1p(5 * moved[WIDTH]),
        prior / PRIOR_UNIT,
    ]
    video = np.broadcast_to(habits.features[:, None], (VIDEO_FEATURES, len(tracks)))
    return np.concatenate([video, earlier.features, later.features, own], dtype=np.float32).clip(-8, 8).T
