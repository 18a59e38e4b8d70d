"""The questions that `link` asks on labelled videos, with their right answers."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from mpt_torch.evaluation.hota import FALSE, IGNORED
from mpt_torch.offline.link import as_detected, link, turned
from mpt_torch.offline.link.cuts import tracker_joined
from mpt_torch.offline.link.encounters import Encounters
from mpt_torch.offline.link.habits import Habits
from mpt_torch.offline.link.network import Judge, Linker
from mpt_torch.offline.link.paths import Paths
from mpt_torch.offline.link.surroundings import Surroundings
from mpt_torch.offline.rows import BOX, FRAME, ID, LABEL, SOURCE
from mpt_torch.ops.boxes import array_iou
from mpt_torch.tracking.columns import Stored
from mpt_torch.training.link.videos import Video

_ON_SOMEBODY = 0.4  # the IoU from which a box tells whose piece it is in
_VOTERS = 12  # rows at the end of a piece that tell whose it is
_ARM = 3.0  # seconds on each side of an encounter that tell whether it is a swap
_UNLABELLED = 0.3  # if more of a video's tracked boxes match nothing, its truth leaves real objects out

# N questions of one kind, as arrays `[N, ...]`:
#   joins: features, the two pieces, which no two videos or rounds share, whether the join is right, and its weight
#   swaps: the `Encounters`, whether the tracks swapped, and its weight
#   boxes: the `Surroundings`, the box's sides, the true coordinates less its own or NaN, and its weight
Cases = tuple[np.ndarray, ...]


class _Listener(Judge):
    """Notes each question with the truth's answer. `link` goes on by the network's, or without one by the truth's."""

    def __init__(self, network: Linker | None, video: Video) -> None:
        self.judge = network and Judge(network)
        self.truth, self.random = video.truth, np.random.default_rng(0)
        detections, taken = video.evidence.detections, video.rows[:, SOURCE].astype(np.int64)
        self.ids = self.truth.identify(np.insert(detections, ID, 0, 1), _ON_SOMEBODY)
        tracked = self.truth.identify(as_detected(video.rows, detections), _ON_SOMEBODY)
        # A spare detection is nobody's if a track has its object already.
        keys = detections[:, Stored.FRAME] + 1j * self.ids
        self.ids[(self.ids >= 0) & np.isin(keys, video.rows[:, FRAME] + 1j * tracked)] = FALSE
        self.ids[taken] = tracked
        self.is_complete = (tracked == FALSE).mean() < _UNLABELLED
        self.heard: list[tuple[str, Cases]] = []

    def _owners(self, paths: Paths, at: np.ndarray, direction: int) -> np.ndarray:
        """`[N]` the true id of most rows before (-1) or after (1) the rows `at`, or a negative number."""
        spacing = max(round(paths.frame_rate / paths.stride / _VOTERS), 1)
        at, back = np.unique(at, return_inverse=True)
        near, inside = paths.along(at, direction * spacing * np.arange(_VOTERS)[:, None])
        ids = self.ids[paths.rows[near, SOURCE].astype(np.int64)]
        weights = inside * np.where(ids >= 0, 1, 0.01) * 0.9 ** np.arange(_VOTERS)[:, None]
        votes = ((ids[:, None] == ids) * weights).sum(1)
        return ids[votes.argmax(0), np.arange(len(at))][back]

    def joins(self, paths: Paths, earlier: np.ndarray, later: np.ndarray, features: np.ndarray) -> np.ndarray:
        last, first = paths.lasts[earlier], paths.starts[later]
        before, after = self._owners(paths, last, -1), self._owners(paths, first, 1)
        same = (before == after) & (before >= 0)
        gaps = np.where(same, paths.times[first] - paths.times[last], np.inf)
        right = same.copy()
        for side in (earlier, later):  # a join that passes over a piece of the same object would strand it
            nearest = np.full(len(paths.starts), np.inf)
            np.minimum.at(nearest, side, gaps)
            right &= gaps == nearest[side]
        known = (before >= 0).astype(int) + (after >= 0)
        right |= (known == 0) & tracker_joined(paths, last, first)
        seconds = np.minimum(paths.lengths[earlier], paths.lengths[later]) * paths.stride / paths.frame_rate
        # A piece that matches nobody is often a poor box of somebody, so less is learned from it.
        weights = np.array([0.03, 0.3, 1])[known] * np.where(same & ~right, 0.2, 1) * (0.4 + np.minimum(seconds, 3))
        weights *= np.minimum(before, after) >= (FALSE if self.is_complete else 0)
        answers = np.column_stack([earlier, later]), right.astype("f4"), weights.astype("f4")
        self.heard.append(("joins", (features.astype(np.float16, "C"), *answers)))
        if self.judge:
            return self.judge.joins(paths, earlier, later, features)
        return np.where(right, 3, -4) + self.random.normal(0, 2, len(right))  # it errs and hesitates as a network does

    def swaps(self, paths: Paths, pairs: np.ndarray, encounters: Encounters) -> np.ndarray:
        steps = np.unique(np.ceil(np.linspace(0.2, _ARM, _VOTERS) * paths.frame_rate / paths.stride)).astype(np.int64)
        near, inside = paths.along(pairs, np.array([-steps, steps])[:, :, None, None])
        sources = paths.rows[near, SOURCE].astype(np.int64)
        before, after = np.where(inside & (sources >= 0), self.ids[sources], FALSE)[:, :, None]
        # The share of pairs of rows, one from each side of the encounter, that are on one object.
        straight, crosswise = (
            ((before == own) & (before >= 0)).mean((0, 1)).sum(0) for own in (after[:, 0], after[:, 0, ::-1])
        )
        gain = (crosswise - straight).astype("f4")
        answers = *(own.astype(np.float16) for own in encounters), (gain > 0).astype("f4"), np.abs(gain)
        self.heard.append(("swaps", tuple(own[gain != 0] for own in answers)))
        return self.judge.swaps(paths, pairs, encounters) if self.judge else gain - 0.5

    def boxes(
        self, paths: Paths, habits: Habits, is_filled: np.ndarray, surroundings: Surroundings
    ) -> tuple[np.ndarray, np.ndarray]:
        rows, numbers = paths.rows[:, : LABEL + 1], np.arange(len(is_filled))
        ids = np.where(is_filled, FALSE, self.ids[paths.rows[:, SOURCE].astype(np.int64)])
        truth = turned(self.truth.counted()) if habits.turned else self.truth.counted()
        keys = truth[:, FRAME] + 1j * truth[:, ID]
        truth, keys = truth[order := np.argsort(keys)], keys[order]
        # A box that is on nobody should be on whoever its track was on before it, or is on after it.
        target, best = np.full((4, len(rows)), np.nan), np.zeros(len(rows))
        previous = np.maximum.accumulate(numbers * (ids >= 0))
        following = np.minimum.accumulate(np.where(ids >= 0, numbers, len(rows) - 1)[::-1])[::-1]
        for near in (previous, following) if len(truth) else ():
            wanted = paths.frames + 1j * ids[near]
            found = keys.searchsorted(wanted).clip(max=len(keys) - 1)
            boxes = truth[found, BOX].T
            overlap = array_iou(paths.boxes, boxes) * (keys[found] == wanted) * (paths.track[near] == paths.track)
            target[:, overlap > best], best = boxes[:, overlap > best], np.maximum(best, overlap)
        sides = paths.boxes[2:] - paths.boxes[:2]
        way = *((target[:2] + target[2:]) / 2 - paths.centres(slice(None))), *np.log((target[2:] - target[:2]) / sides)
        is_ignored = self.truth.identify(turned(rows) if habits.turned else rows) == IGNORED
        weights = ~is_ignored & (self.is_complete | (best > 0))
        features, *rest = surroundings
        answers = (np.asarray(own, "f4", order="C") for own in (*rest, sides.T, np.transpose(way), weights))
        self.heard.append(("boxes", (features.astype(np.float16, "C"), *answers)))
        return np.zeros((4, len(rows))), np.ones(len(rows))


def cases_of(videos: Iterable[Video], network: Linker | None) -> dict[str, Cases]:
    """The "joins", "swaps" and "boxes" that `link` asks about, as it follows `network` or else the truth."""
    kinds, pieces = defaultdict(list), 0
    for video in videos:
        link(video.rows, video.settings, video.evidence, listener := _Listener(network, video))
        for kind, cases in listener.heard:
            kinds[kind].append(cases)
            if kind == "joins":
                cases[1][:] += pieces
                pieces = cases[1].max() + 1
    return {kind: tuple(map(np.concatenate, zip(*parts, strict=True))) for kind, parts in kinds.items()}
