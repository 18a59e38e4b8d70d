"""The questions that `link` asks on labelled videos, with their right answers."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mpt_torch.evaluation.hota import FALSE, IGNORED
from mpt_torch.offline.link import as_detected, link, turned
from mpt_torch.offline.link.completion import filled_straight
from mpt_torch.offline.link.features import TRACKER_ROW, Habits
from mpt_torch.offline.link.judge import Features, Judge
from mpt_torch.offline.link.network import Linker
from mpt_torch.offline.link.paths import Paths
from mpt_torch.training.link.videos import Video

_ON_SOMEBODY = 0.4  # the IoU from which a box tells whose piece it is in
_VOTERS = 12  # rows at the end of a piece that tell whose it is
_UNLABELLED = 0.3  # if more of a video's tracked boxes match nothing, its truth leaves real objects out


class Cases(NamedTuple):
    """N questions of one kind. Only joins have pieces, which no two videos or rounds share."""

    features: np.ndarray  # [N, F]
    answers: np.ndarray  # [N] from 0 to 1
    weights: np.ndarray  # [N] 0 where the truth does not tell
    pieces: np.ndarray  # [N, 2]


class _Listener(Judge):
    """Notes each question with the truth's answer. `link` goes on by the network's."""

    def __init__(self, network: Linker, video: Video) -> None:
        super().__init__(network)
        self.truth = video.truth
        rows = as_detected(video.rows, video.evidence.detections)
        self.ids, self.matches = self.truth.identify(rows, _ON_SOMEBODY), self.truth.identify(rows)
        self.is_complete = (self.ids == FALSE).mean() < _UNLABELLED
        self.pieces: Paths | None = None  # those of the first round
        self.heard: list[tuple[str, Cases]] = []

    def _note(
        self, kind: str, features: np.ndarray, answers: np.ndarray, weights: np.ndarray, *pieces: np.ndarray
    ) -> None:
        pairs = np.column_stack(pieces) if pieces else np.zeros((len(answers), 2), np.int64)
        self.heard.append(
            (kind, Cases(features.astype(np.float16, "C"), answers.astype("f4"), weights.astype("f4"), pairs))
        )

    def _owners(self, paths: Paths, at: np.ndarray, direction: int) -> np.ndarray:
        """`[N]` the true id of most rows before (-1) or after (1) the rows `at`, or a negative number."""
        spacing = max(round(paths.frame_rate / paths.stride / _VOTERS), 1)
        near, inside = paths.along(at, direction * spacing * np.arange(_VOTERS)[:, None])
        ids = self.ids[paths.rows[near, TRACKER_ROW].astype(np.int64)]
        weights = inside * np.where(ids >= 0, 1, 0.01) * 0.9 ** np.arange(_VOTERS)[:, None]
        votes = ((ids[:, None] == ids) * weights).sum(1)
        return ids[votes.argmax(0), np.arange(len(at))]

    def joins(
        self, paths: Paths, earlier: np.ndarray, later: np.ndarray, prior: np.ndarray, features: Features
    ) -> np.ndarray:
        table = features()
        before, after = self._owners(paths, paths.lasts, -1)[earlier], self._owners(paths, paths.starts, 1)[later]
        self.pieces = self.pieces or paths
        same = (before == after) & (before >= 0)
        gaps = np.where(same, paths.times[paths.starts[later]] - paths.times[paths.lasts[earlier]], np.inf)
        right = same.copy()
        for side in (earlier, later):  # a join that passes over a piece of the same object would strand it
            nearest = np.full(len(paths.starts), np.inf)
            np.minimum.at(nearest, side, gaps)
            right &= gaps == nearest[side]
        known = (before >= 0).astype(int) + (after >= 0)
        seconds = np.minimum(paths.lengths[earlier], paths.lengths[later]) * paths.stride / paths.frame_rate
        # A piece that matches nobody is often a poor box of somebody, so little is learned from it.
        weights = np.array([0, 0.1, 1])[known] * np.where(same & ~right, 0.2, 1) * (0.5 + np.minimum(seconds, 3))
        self._note(
            "joins of pieces" if paths is self.pieces else "joins of tracks", table, right, weights, earlier, later
        )
        return super().joins(paths, earlier, later, prior, lambda: table)

    def keeps(self, paths: Paths, tracks: np.ndarray, prior: np.ndarray, features: Features) -> np.ndarray:
        table = features()
        matches = self.matches[paths.rows[:, TRACKER_ROW].astype(np.int64)]
        real, known = (np.bincount(paths.track, own)[tracks] for own in (matches >= 0, matches != IGNORED))
        answers = real / known.clip(1)
        if self.is_complete:
            self._note("keeps", table, answers, np.sqrt(known) / 2)
        return super().keeps(paths, tracks, prior, lambda: table)

    def fills(self, paths: Paths, habits: Habits, at: np.ndarray, prior: np.ndarray, features: Features) -> np.ndarray:
        table = features()
        filled, new, before = filled_straight(paths, np.isin(np.arange(len(paths.breaks)), at))
        ids = self.truth.identify(turned(filled) if habits.turned else filled)
        own = np.delete(ids, new)
        sides, gap = np.array([own[at], own[at + 1]]), at.searchsorted(before)
        hit = (ids[new] >= 0) & (ids[new] == sides[:, gap]).any(0) | (ids[new] >= 0) & (sides.max(0) < 0)[gap]
        real, known = (np.bincount(gap, part, len(at)) for part in (hit, ids[new] != IGNORED))
        answers = real / known.clip(1)
        told = self.is_complete | (sides >= 0).any(0)
        self._note("fills", table, answers, told * np.sqrt(known / paths.frame_rate) * 2)
        return super().fills(paths, habits, at, prior, lambda: table)


def cases_of(videos: Iterable[Video], network: Linker) -> dict[str, Cases]:
    """What `link` asks on `videos` as it follows `network`: "keeps", "fills", and two kinds of "joins"."""
    kinds, pieces = defaultdict(list), 0
    for video in videos:
        link(video.rows, video.settings, video.evidence, listener := _Listener(network, video))
        for kind, cases in listener.heard:
            kinds[kind].append(cases._replace(pieces=cases.pieces + pieces))
            pieces += cases.pieces.max() + 1
    return {kind: Cases(*map(np.concatenate, zip(*parts, strict=True))) for kind, parts in kinds.items()}
