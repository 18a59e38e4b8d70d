"""HOTA as TrackEval gives it, for a whole sequence at once and only over the pairs of boxes that overlap."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from mpt_torch.evaluation.own_labels import Group, class_groups
from mpt_torch.evaluation.truth import Named, choose_benchmark, read_truth
from mpt_torch.ops.boxes import array_iou
from mpt_torch.tracking.columns import Track

_EPSILON = np.finfo(float).eps
_ALPHAS = np.arange(0.05, 0.99, 0.05)
_PEDESTRIAN, _DISTRACTORS, _VEHICLE = 1, (2, 7, 8, 12), 6
FALSE, IGNORED = -1, -2  # in place of a true id
_BLOCK = 4096  # boxes whose pairs are found at once, so that they stay in the processor's cache


class _Pairs(NamedTuple):
    """`[P]` rows of the truth and of the tracks, and their IoU."""

    true: np.ndarray
    found: np.ndarray
    overlap: np.ndarray

    def at(self, mask: np.ndarray) -> "_Pairs":
        chosen = np.flatnonzero(mask)
        return _Pairs(*(part.take(chosen) for part in self))


def hota(counts: np.ndarray) -> np.ndarray:
    """`[...]` in per cent, from `counts` `[..., 3, 19]` of `Truth.count`. Add up counts to combine sequences."""
    _, involved, association = np.moveaxis(counts, -2, 0)
    return 100 * np.sqrt(association / np.maximum(involved, 1)).mean(-1)


class Truth:
    """One sequence's ground truth, prepared to score many results. The arguments are as for `score_tracks`.

    `groups` are from `class_groups`. Without them, the results are taken to have no classes.
    """

    def __init__(
        self,
        name: str,
        truth: np.ndarray,
        benchmark: str | None = None,
        stride: int = 1,
        groups: Sequence[Group] | None = None,
        origin: float | None = None,
    ) -> None:
        groups = groups or class_groups({name: Named(truth, {})}, {name: Named(truth[:, :6], {})}, benchmark)[name]
        origin = truth[:, Track.FRAME].min(initial=1) if origin is None else origin
        self.rows, self._rules = truth, (name, benchmark, stride, groups, origin)
        self._parts = [(group, _OneClass(name, group.truth(truth), benchmark, stride, origin)) for group in groups]

    def between(self, first: float, last: float) -> "Truth":
        """The truth of the frames from `first` to `last` alone."""
        frames = self.rows[:, Track.FRAME]
        return self.of(self.rows[(frames >= first) & (frames <= last)])

    def of(self, rows: np.ndarray, stride: int | None = None) -> "Truth":
        """Other `rows` under the same rules, or at another `stride`."""
        name, benchmark, own, groups, origin = self._rules
        return Truth(name, rows, benchmark, stride or own, groups, origin)

    def counted(self) -> np.ndarray:
        """`[K, 6]` frame, id and box of what is to be found, with the ids of `identify`."""
        parts = [part.counted() for _, part in self._parts]
        for number, rows in enumerate(parts):
            rows[:, Track.ID] = rows[:, Track.ID] * len(parts) + number
        return np.concatenate(parts)

    def identify(self, tracks: np.ndarray, least: float = 0.5) -> np.ndarray:
        """`[rows]` the true id of each row of `tracks`, matched frame by frame at an IoU of `least` or more.

        A row that matches nothing is `FALSE`, and one on a distractor or of a class that is not scored `IGNORED`.
        """
        ids = np.full(len(tracks), IGNORED)
        for number, (group, part) in enumerate(self._parts):
            own = group.tracks(np.column_stack([tracks, np.arange(len(tracks))]))
            found = part.identify(own, least)
            ids[own[:, -1].astype(np.int64)] = np.where(found < 0, found, found * len(self._parts) + number)
        return ids

    def count(self, tracks: np.ndarray) -> np.ndarray:
        """`[3, 19]` for each IoU threshold: TP, TP + FN + FP, and the sum of the matches' association scores.

        `tracks` is `[rows, 6 or more]` frame, id, x1, y1, x2, y2, score, class, with no id twice in a frame.
        """
        return np.sum([part.count(group.tracks(np.asarray(tracks))) for group, part in self._parts], 0)


def load_truths(
    files: Mapping[str, Path], detections: Mapping[str, Named], benchmark: str | None = None, stride: int = 1
) -> dict[str, Truth]:
    """The truth in `files`, for tracks that are made of `detections` `[rows, 6 or 7]`, by `mpt eval`'s rules."""
    truths = {name: read_truth(file) for name, file in files.items()}
    # Each detection as a track of its own, since only the classes matter.
    results = {
        name: Named(np.insert(rows, 1, np.arange(len(rows)), 1), names) for name, (rows, names) in detections.items()
    }
    groups = class_groups(truths, results, benchmark)
    return {name: Truth(name, truths[name].rows, benchmark, stride, groups[name]) for name in results}


class _OneClass:
    """Ground truth in which only pedestrians count. Frames `origin`, `origin + stride`, ... are scored."""

    def __init__(self, name: str, truth: np.ndarray, benchmark: str | None, stride: int, origin: float) -> None:
        benchmark = choose_benchmark(name, truth, benchmark)
        self._origin, self._stride = origin, stride
        rows = np.pad(self._scored(truth), ((0, 0), (0, max(8 - truth.shape[1], 0))), constant_values=1)
        if not np.isfinite(rows[:, :6]).all():
            raise ValueError(f"{name}: the ground truth has a box with NaN or inf")
        if benchmark == "MOT15":
            rows[:, 7] = _PEDESTRIAN
        rows = rows[np.lexsort((rows[:, 2], rows[:, 0]))]
        self._counted = (rows[:, 6].astype(int) != 0) & (rows[:, 7] == _PEDESTRIAN)
        self._distracts = np.isin(rows[:, 7], _DISTRACTORS + (_VEHICLE,) * (benchmark == "MOT20"))
        if len(np.unique(rows[self._counted, :2], axis=0)) < self._counted.sum():
            raise ValueError(f"{name}: the ground truth has an id twice in one frame")
        self._frames, self._frame = np.unique(rows[:, 0], return_inverse=True)
        self._ids = np.unique(rows[:, 1], return_inverse=True)[1]
        self._lengths = np.bincount(self._ids, self._counted)
        self._boxes = np.ascontiguousarray(rows[:, 2:6].T)
        # The frames lie side by side on one axis, so one search finds the run of true boxes that a box can touch.
        self._bounds = rows[:, 2:5:2].min(initial=0), rows[:, 2:5:2].max(initial=0)
        self._lefts = self._along(self._frame, self._boxes[0])
        self._reach = np.maximum.accumulate(self._along(self._frame, self._boxes[2]))

    def _scored(self, rows: np.ndarray) -> np.ndarray:
        rows = np.asarray(rows, np.float64)
        return rows if self._stride == 1 else rows[(rows[:, 0] - self._origin) % self._stride == 0]

    def _along(self, frame: np.ndarray, x: np.ndarray) -> np.ndarray:
        low, high = self._bounds
        return frame * (2 * (high - low) + 1) + x.clip(low, high)

    def counted(self) -> np.ndarray:
        return np.column_stack([self._frames[self._frame], self._ids, self._boxes.T])[self._counted]

    def identify(self, tracks: np.ndarray, least: float) -> np.ndarray:
        ids = np.where((tracks[:, Track.FRAME] - self._origin) % self._stride == 0, FALSE, IGNORED)
        if len(tracks) and len(self._ids):
            pairs = self._overlapping(tracks)
            pairs = pairs.at((pairs.overlap >= least) & (self._counted | self._distracts).take(pairs.true))
            matched = pairs.at(_match(pairs, pairs.overlap, self._frame))
            ids[matched.found] = np.where(self._counted[matched.true], self._ids[matched.true], IGNORED)
        return ids

    def count(self, tracks: np.ndarray) -> np.ndarray:
        tracks = self._scored(tracks)
        pairs = self._overlapping(tracks) if len(tracks) and len(self._ids) else None
        kept = np.ones(len(tracks), bool)
        if pairs is not None and self._distracts.any():
            close = pairs.at(pairs.overlap >= 0.5 - _EPSILON)
            matched = close.at(_match(close, close.overlap, self._frame))
            kept[matched.found[self._distracts[matched.true]]] = False
        counts = np.zeros((3, len(_ALPHAS)))
        if pairs is not None:
            pairs = pairs.at(self._counted.take(pairs.true) & kept.take(pairs.found))
            counts[0], counts[2] = self._associate(pairs, np.unique(tracks[:, Track.ID], return_inverse=True)[1], kept)
        counts[1] = self._counted.sum() + kept.sum() - counts[0]
        return counts

    def _overlapping(self, tracks: np.ndarray) -> _Pairs:
        boxes = np.ascontiguousarray(tracks[:, Track.BOX].T)
        frame = np.searchsorted(self._frames, tracks[:, Track.FRAME]).clip(max=len(self._frames) - 1)
        first = np.searchsorted(self._reach, self._along(frame, boxes[0]))
        spans = np.searchsorted(self._lefts, self._along(frame, boxes[2]), "right") - first
        spans = np.where((self._frames[frame] == tracks[:, Track.FRAME]) & (_areas(boxes) > _EPSILON), spans.clip(0), 0)
        parts = []
        for start in range(0, len(tracks), _BLOCK):
            block = slice(start, start + _BLOCK)
            span = spans[block]
            true = np.repeat(first[block] - (np.cumsum(span) - span), span) + np.arange(span.sum())
            found = np.repeat(np.arange(start, start + len(span)), span)
            overlap = array_iou(self._boxes.take(true, 1), boxes.take(found, 1))
            parts.append(_Pairs(true, found, overlap).at(overlap > 0))
        return _Pairs(*map(np.concatenate, zip(*parts, strict=True)))

    def _associate(self, pairs: _Pairs, ids: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """TP and the sum of their association scores, each `[19]`."""
        lengths = np.bincount(ids, kept)
        couples, couple = _relabel(self._ids.take(pairs.true) * len(lengths) + ids.take(pairs.found))
        both = self._lengths[couples // len(lengths)] + lengths[couples % len(lengths)]
        shares = np.bincount(couple, pairs.overlap / (_rivals(pairs, pairs.overlap) + pairs.overlap), len(couples))
        matched = _match(pairs, (shares / (both - shares)).take(couple) * pairs.overlap, self._frame)
        levels = len(_ALPHAS) + 1
        passed = np.searchsorted(_ALPHAS - _EPSILON, pairs.overlap[matched], "right")
        used, couple = _relabel(couple[matched])
        histogram = np.bincount(couple * levels + passed, minlength=len(used) * levels).reshape(-1, levels)
        matches = histogram[:, :0:-1].cumsum(1)[:, ::-1]  # [couples, 19]
        return matches.sum(0), (matches**2 / (both[used, None] - matches)).sum(0)


def _areas(boxes: np.ndarray) -> np.ndarray:
    return (boxes[2] - boxes[0]).clip(0) * (boxes[3] - boxes[1]).clip(0)


def _relabel(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique` with its inverse, without a sort where the keys are small."""
    if keys.max(initial=0) > 16 * len(keys):
        return np.unique(keys, return_inverse=True)
    present = np.bincount(keys) > 0
    return np.flatnonzero(present), (np.cumsum(present) - 1).take(keys)


def _rivals(pairs: _Pairs, weights: np.ndarray) -> np.ndarray:
    """`[P]` the weight of all other pairs that share a box with each."""
    return sum(np.bincount(side, weights).take(side) for side in pairs[:2]) - 2 * weights


def _match(pairs: _Pairs, weights: np.ndarray, frame_of: np.ndarray) -> np.ndarray:
    """`[P]` the pairs of the heaviest matching. `frame_of` `[true rows]` rises."""
    matched, open_pairs = np.zeros(len(weights), bool), np.arange(len(weights))
    # A pair that outweighs all its rivals together is in every best matching. That settles nearly all of them.
    while (sure := weights > _rivals(pairs, weights)).any():
        matched[open_pairs[sure]] = True
        free = np.ones(len(weights), bool)
        for side in pairs[:2]:
            free &= np.bincount(side, sure).take(side) == 0
        pairs, weights, open_pairs = pairs.at(free), weights[free], open_pairs[free]
    if not len(weights):
        return matched

    frame = _relabel(frame_of[pairs.true])[1]
    places, sizes = [], []
    for side in pairs[:2]:  # number each frame's boxes from 0
        boxes, box = np.unique(frame * (side.max() + 1) + side, return_inverse=True)
        sizes.append(np.bincount(boxes // (side.max() + 1)))
        places.append(box - (np.cumsum(sizes[-1]) - sizes[-1])[frame])
    starts = np.concatenate([[0], np.cumsum(sizes[0] * sizes[1])])
    cells = starts[frame] + places[0] * sizes[1][frame] + places[1]
    costs, chosen = np.zeros(starts[-1]), np.zeros(starts[-1], bool)
    costs[cells] = -weights
    for start, stop, width in zip(starts.tolist(), starts[1:].tolist(), sizes[1].tolist(), strict=False):
        chosen[start:stop].reshape(-1, width)[linear_sum_assignment(costs[start:stop].reshape(-1, width))] = True
    matched[open_pairs] = chosen[cells]
    return matched
