"""What the network is told of the ends of pieces, and of the links between them.

Lengths are in box sizes and times in seconds, and a mirrored video gives the same.
"""

from typing import NamedTuple

import numpy as np

from mpt_torch.offline.link.appearance import LOOK_FEATURES
from mpt_torch.offline.link.cuts import MOMENT, OVERLAP, TRACKER_ID, tracker_joined
from mpt_torch.offline.link.habits import COURSE_AXES, POSITIONS, VIDEO_FEATURES, Habits
from mpt_torch.offline.link.paths import AXES, BOTTOM, TOP, WIDTH, Paths, X
from mpt_torch.offline.rows import LABEL, SCORE
from mpt_torch.ops.boxes import array_iou

_END_FEATURES = 17
LINK_FEATURES = VIDEO_FEATURES + 2 * _END_FEATURES + LOOK_FEATURES + 94

_MEMORIES = np.array([0.1, 0.4, 1.6])  # seconds over which the lines that are fitted to an end forget
_LEAST_MEMORIES = np.array([0.7, 2, 5])  # in steps
_AT_EDGE, _AWAY, _STANDING = 0.5, 1.0, 0.1  # in box sizes, seconds, and box sizes a second
_CONTEXT = 14  # rows that they are fitted to


class Ends(NamedTuple):
    """N ends or beginnings of pieces, each with a line along its course for each of the 3 memories."""

    rows: np.ndarray  # [N]
    place: np.ndarray  # [3, 6, N] the line's mean place, in pixels from the row's
    time: np.ndarray  # [3, N] its mean time, from the row's
    velocity: np.ndarray  # [3, 6, N] in pixels a second
    features: np.ndarray  # [F, N]

    def take(self, at: np.ndarray) -> "Ends":
        """Some of them."""
        return Ends(*(part.take(at, -1) for part in self))


def ends_of(paths: Paths, habits: Habits, at: np.ndarray, direction: int) -> Ends:
    """Describe the pieces up to the rows `at` `[N]` (`direction` -1), or from them on (1)."""
    memories = np.maximum(_MEMORIES, _LEAST_MEMORIES * habits.step).astype(np.float32)[:, None]
    steps = np.arange(_CONTEXT + 1)
    steps = (steps + np.clip(2 * memories[-1] / habits.step - _CONTEXT, 0, 1e6) * (steps / _CONTEXT) ** 3).round()
    near, inside = paths.along(at, direction * steps[:-1, None].astype(np.int64))
    own = paths.rows.take(at, 0).T
    score, spread, size = habits.usual(own[LABEL])
    scores, moments = paths.rows[near, SCORE].astype(np.float32), paths.rows[near, MOMENT].astype(np.int64)
    times = ((paths.times.take(near) - paths.times[at]) / paths.frame_rate).astype(np.float32)
    places = habits.course(paths.steady.take(near, 1) - paths.steady.take(at, 1)[:, None], moments[0], moments)

    weights = inside * np.diff(steps).astype(np.float32)[:, None] * scores.clip(0.01, 1) ** 2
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
    misses = np.einsum("kn,ckn->cn", weights[1], misses) / paths.sizes[at]

    boxes, length = paths.boxes.take(at, 1), paths.lengths[paths.track[at]]
    sides, (low, high) = boxes[2:] - boxes[:2], habits.margins(boxes)
    margins = np.minimum(low, high)
    outward = np.sign(high - low) * direction * np.array([velocity[1, X], velocity[1, TOP:WIDTH].mean(0)]) / sides
    remaining = np.abs(paths.times[at] - habits.span[direction < 0])
    features = [
        np.log((length * habits.step).clip(max=30)) / 2,
        2 / length,
        2 * inside.mean(0) - 1,
        np.full(len(at), np.log(len(paths.rows) * habits.step / len(paths.starts)).clip(-2, 3) / 2),
        np.arcsinh((scores[0] - score) / spread),
        np.arcsinh((np.einsum("kn,kn->n", weights[2], scores) - score) / spread),
        3 * (scores[0] / score - 1).clip(max=1),
        2 * own[OVERLAP],
        *np.log(margins.clip(0, 4) + 0.1) / 2,
        np.arcsinh(np.where(margins[1] < margins[0], outward[1], outward[0])),
        np.log(sides[0] / sides[1]).clip(-2, 2),
        np.log(paths.sizes[at] / size).clip(-2, 2),
        np.log(misses[X] + 0.006) / 2 + 2,
        np.log(misses[TOP] + misses[BOTTOM] + 0.006) / 2 + 2,
        np.exp(-remaining / paths.frame_rate),
        np.arcsinh(4 * habits.fullness[moments[0]]),
    ]
    return Ends(at, place, time, velocity, np.array(features, np.float32))


def link_features(paths: Paths, habits: Habits, earlier: Ends, later: Ends, horizon: float) -> np.ndarray:
    """`[P, LINK_FEATURES]` of the links from P ends to P beginnings, in a round that reaches `horizon` frames."""
    last, first = earlier.rows, later.rows
    gap = ((paths.times[first] - paths.times[last]) / paths.frame_rate).astype(np.float32)
    before, after = paths.places.take(last, 1), paths.places.take(first, 1)
    unit = np.sqrt(paths.sizes[last] * paths.sizes[first]).astype(np.float32)
    middle = (paths.centres(last) + paths.centres(first)) / 2
    camera = paths.camera.shift(paths.frames[last], paths.frames[first], middle)
    moved = after - before
    moved[:WIDTH] -= camera[AXES]
    moved = habits.course(moved, *(paths.rows[own, MOMENT].astype(np.int64) for own in (last, first)))
    way = np.sign([moved[X], moved[TOP] + moved[BOTTOM]])
    mirror, bends = way[COURSE_AXES] / unit, habits.bends(gap)  # the way from one to the other is positive

    # What is left of the way between the lines if nothing moves, if either line goes on, and if they meet halfway.
    apart, span = moved + later.place - earlier.place, (gap + later.time - earlier.time)[:, None]
    leaving, arriving = earlier.velocity[:, POSITIONS], later.velocity[:, POSITIONS]
    onward, back = apart[:, POSITIONS] - span * leaving, apart[:, POSITIONS] - span * arriving
    misses = np.abs(np.concatenate([apart[1:2, POSITIONS], onward, back, (onward + back) / 2])) / (unit * bends)
    sides = np.array([before[WIDTH], paths.heights[last], after[WIDTH], paths.heights[first]], np.float32)
    growth = np.array([apart[:, WIDTH], apart[:, BOTTOM] - apart[:, TOP]]) / unit
    pair = [
        np.log(gap / habits.step).clip(-1, 6) / 2,
        np.log(gap).clip(-4, 4) / 2,
        np.full(len(gap), np.log(horizon / paths.frame_rate).clip(-3, 3) / 2),
        2 * tracker_joined(paths, last, first),
        2 * (paths.rows[last, TRACKER_ID] == paths.rows[first, TRACKER_ID]),
        2 * array_iou(paths.boxes.take(last, 1) + camera[[0, 1, 0, 1]], paths.boxes.take(first, 1)),
        np.log1p(3 * np.hypot(*camera) / unit),
        np.arcsinh(5 * growth[1, 1]) * way[1],
        *np.arcsinh(5 * np.log(sides[2:] / sides[:2])),
        np.abs(earlier.features[5] - later.features[5]),
        np.log1p(12 * np.abs(growth[0, 2] * sides[1] - growth[1, 2] * sides[0]) / unit) - 0.5,
    ]
    looks = habits.appearance.features(paths, last, first) if habits.appearance else np.zeros((LOOK_FEATURES, len(gap)))
    # Whoever leaves the picture and comes back gets a new id, unless a `return_window` says otherwise.
    margins = np.array([habits.margins(paths.boxes.take(own, 1)).min((0, 1)) for own in (last, first)])
    stood = np.abs(earlier.velocity[2, :WIDTH]).max(0) < _STANDING * unit
    looks *= stood | (margins.max(0) > _AT_EDGE) | (gap < _AWAY)
    parts = [
        np.broadcast_to(habits.features[:, None], (VIDEO_FEATURES, len(gap))),
        earlier.features,
        later.features,
        pair,
        np.log1p(misses).reshape(-1, len(gap)) - 0.7,
        np.log1p(np.abs(growth) / habits.growth[:, [0, 1, 1], None]).reshape(-1, len(gap)) - 0.5,
        np.arcsinh(3 * moved[POSITIONS] * mirror),
        np.arcsinh(np.concatenate([leaving[1] * mirror, arriving[1] * mirror])),
        np.arcsinh(np.array([leaving[0, [X, BOTTOM]], arriving[0, [X, BOTTOM]]]) * mirror[:2]).reshape(-1, len(gap)),
        np.log1p(np.abs(leaving[1] - arriving[1]) / unit * (0.3 / habits.bends(np.array([0.3])))) - 0.5,
        np.log(bends[[X, BOTTOM]]) / 2 + 1,
        looks,
    ]
    return np.concatenate(parts, dtype=np.float32).clip(-8, 8).T
