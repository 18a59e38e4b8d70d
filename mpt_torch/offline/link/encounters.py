"""Where two tracks meet, and what the network is told of their ways there and on.

A switch of ids in an encounter is gradual, so neither track shows it. Their difference does: it changes its sign.
Nor does the camera's motion or a group's enter that difference.
"""

from typing import NamedTuple

import numpy as np

from mpt_torch.offline.link.cuts import DOUBT, TRACKER_ID, TRACKER_ROW
from mpt_torch.offline.link.habits import VIDEO_FEATURES, Habits
from mpt_torch.offline.link.overlaps import BoxIndex
from mpt_torch.offline.link.paths import BOTTOM, WIDTH, Paths, X
from mpt_torch.offline.rows import LABEL, SCORE, run_lengths

_MEETING = 0.2  # IoU
_LOOKED_AT, _APART = 0.1, 0.4  # seconds between the frames that are searched, and between two encounters of a pair
_SPANS = (0.07, 0.15, 0.3, 0.55, 0.9, 1.4, 2.2, 3.5)  # seconds from an encounter; each is a step or more
_CLEAR = 0.3  # seconds from an encounter, beyond which a crop shows one person
_SIDES, _SCORE, _UNSEEN, _JOINS = slice(0, 5), 5, 6, slice(7, 9)  # of a span's means
SPANS, DIFFERENCES, SUMS, LOOKS = len(_SPANS), 7, 3, 3
ENCOUNTER_FEATURES = VIDEO_FEATURES + 14


class Encounters(NamedTuple):
    """E encounters, each followed back and on in time, span by span."""

    differences: np.ndarray  # [E, 2, SPANS, DIFFERENCES] the first track less the second; x is the first of them
    sums: np.ndarray  # [E, 2, SPANS, SUMS] what stays the same if the two are exchanged
    features: np.ndarray  # [E, ENCOUNTER_FEATURES]
    looks: np.ndarray  # [E, LOOKS] how much more alike the two sides are as they are than crosswise


def meetings(paths: Paths, habits: Habits) -> tuple[np.ndarray, np.ndarray]:
    """`[2, E]` the rows at which two tracks of a class are closest and both go on, and `[E]` their IoU."""
    every = habits.steps(_LOOKED_AT)
    inner = np.flatnonzero(paths.unbroken[1:] & paths.unbroken[:-1]) + 1
    at = inner[(paths.frames[inner] - habits.frames[0]) // paths.stride % every == 0]
    frames, boxes = paths.frames[at], paths.boxes.take(at, 1)
    first, second, overlap = BoxIndex(frames, boxes).overlaps(frames, boxes, _MEETING)
    pairs = at[[first, second]]
    found = np.flatnonzero((first < second) & np.equal(*paths.rows[pairs, LABEL]))
    found = found[np.lexsort((pairs[0, found], *paths.track[pairs[:, found]]))]
    pairs, overlap, closest = pairs[:, found], overlap[found], np.ones(len(found), bool)
    tracks, reach = paths.track[pairs], habits.steps(_APART / every)
    for lag in range(1, reach + 1):
        near = (tracks[:, lag:] == tracks[:, :-lag]).all(0) & (pairs[0, lag:] - pairs[0, :-lag] <= reach * every)
        closest[lag:] &= ~near | (overlap[lag:] > overlap[:-lag])
        closest[:-lag] &= ~near | (overlap[:-lag] >= overlap[lag:])
    return pairs[:, closest], overlap[closest]


def sides_of(paths: Paths, habits: Habits, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`[2, E]` rows of the `pairs` `[2, E]` before they hide each other, and as many after."""
    steps = np.array(habits.steps(_CLEAR))
    return paths.along(pairs, -steps)[0], paths.along(pairs, steps)[0]


def encounters_of(paths: Paths, habits: Habits, pairs: np.ndarray, overlap: np.ndarray) -> Encounters:
    """Describe the `meetings` of `bridged` paths."""
    means, counts = _span_means(paths, habits, pairs)
    unit, score = np.sqrt(paths.sizes[pairs].prod(0)), habits.usual(paths.rows[pairs[0], LABEL])[0][:, None, None]
    apart, both = means[0] - means[1], means[0] + means[1]
    apart[..., :WIDTH] /= unit[:, None, None, None]
    evidence = np.stack([(2 * apart[..., _SCORE] / score).clip(-4, 4), apart[..., _UNSEEN]], 3)
    differences = np.concatenate([np.arcsinh(apart[..., _SIDES] * [4, 6, 6, 5, 8]), evidence], 3)
    sums = np.stack([counts > 0, both[..., _UNSEEN], (both[..., _SCORE] / score - 2).clip(max=2)], 3)

    # The joins that were made near by, and the doubt in them.
    joins = (means[..., _JOINS] * counts[..., None]).sum(2).cumsum(2)[:, :, [1, 4]].clip(max=2)
    before, after = sides_of(paths, habits, pairs)
    moved = np.abs(paths.steady[:, after] - paths.steady[:, before])[[X, BOTTOM]].sum(0) / unit
    features: list[np.ndarray] = [
        np.broadcast_to(habits.features[:, None], (VIDEO_FEATURES, len(unit))),
        np.array([3 * overlap, np.log(paths.places[WIDTH][pairs].mean(0) / unit).clip(-2, 2)]),
        np.sort(joins, 0).transpose(0, 2, 3, 1).reshape(8, -1),
        np.sort(np.log1p(3 * moved), 0),
        np.sort(paths.rows[pairs, TRACKER_ROW] < 0, 0),
    ]
    looks = np.zeros((LOOKS, len(unit)))
    if habits.appearance:
        links = np.tile(before, (2, 1)).ravel(), np.concatenate([after, after[::-1]]).ravel()
        looks = np.array([1, 1, -1, -1]) @ habits.appearance.features(paths, *links)[:LOOKS].reshape(LOOKS, 4, -1) / 2
    return Encounters(*(np.asarray(own, "f4", "C") for own in (differences, sums, np.concatenate(features).T, looks.T)))


def _span_means(paths: Paths, habits: Habits, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`[2, E, 2, SPANS, 9]` each track's means back and on from the rows `pairs`, and `[E, 2, SPANS]` of how many rows.

    A span beyond the end of either track has no rows, and repeats the means of the last one before it.
    """
    firsts, lengths = run_lengths(~paths.unbroken)
    run = firsts.searchsorted(pairs, "right") - 1
    room = np.array([pairs - firsts[run], firsts[run] + lengths[run] - 1 - pairs]).min(1).T[:, :, None]
    steps = np.maximum.accumulate([habits.steps(seconds) for seconds in _SPANS] - np.arange(SPANS)) + np.arange(SPANS)
    inner, outer = np.append(0, steps[:-1]), np.minimum(steps, room)
    is_known = inner < room
    inner, way = np.maximum.accumulate(inner * is_known, 2), np.array([[-1], [1]])
    near, far = (pairs[:, :, None, None] + way * own + (way > 0) for own in (inner, outer))

    read = slice(far.min(), far.max())
    rows, places = paths.rows[read], paths.places[:, read]
    unseen, ids = rows[:, TRACKER_ROW] < 0, rows[:, TRACKER_ID]
    is_joined = np.append(False, ids[1:] != ids[:-1]) & np.append(False, ~paths.breaks)[read]
    sides = *places[:WIDTH], np.log(places[WIDTH]), np.log(paths.heights[read])
    totals = np.zeros((9, len(rows) + 1))
    np.cumsum([*sides, rows[:, SCORE] * ~unseen, unseen, rows[:, DOUBT], is_joined], 1, out=totals[:, 1:])
    means = (totals.take(far - read.start, 1) - totals.take(near - read.start, 1)) * (way / (outer - inner))
    return np.moveaxis(means.astype(np.float32), 0, -1), (outer - inner) * is_known
