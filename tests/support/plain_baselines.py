"""SORT, DeepSORT, ByteTrack, BoT-SORT and StrongTBD as lists of objects, with SciPy's solver."""

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import linear_sum_assignment

from tests.support.plain_filters import Filter
from tests.support.plain_imprasso import diou, iou


@dataclass(eq=False)
class Detection:
    index: int
    box: np.ndarray
    score: float
    feature: np.ndarray


@dataclass(eq=False)
class Track:
    id: int
    filter: Filter
    first: int
    last: int
    taken: Detection
    confirmed: bool
    streak: int = 0
    features: list = field(default_factory=list)


def pair_up(tracks, detections, distance, limit, masking=True):
    """The pairs, and the tracks and detections that are left."""
    cost = np.array([[distance(t, d) for d in detections] for t in tracks]).reshape(len(tracks), len(detections))
    chosen = zip(*linear_sum_assignment(np.minimum(cost, limit) if masking else cost), strict=True)
    pairs = {tracks[i]: detections[j] for i, j in chosen if cost[i, j] < limit}
    return pairs, [t for t in tracks if t not in pairs], [d for d in detections if d not in pairs.values()]


def by_overlap(track, detection):
    return 1 - iou(track.filter.box, detection.box)


class Plain:
    """What they share. `associate` gives the pairs and the high detections that are left."""

    kind, nsa, birth_score, max_age, hits_needed = "deepsort", 0, 0.6, 30, 1

    def held(self, track):
        return ()

    def survives(self, track):
        return self.frame - track.last <= (self.max_age if track.confirmed else 0)

    def shows(self, track):
        return track.confirmed

    def tidy(self):
        pass

    def run(self, scene):
        """`[K, 7]` frame, id, detection index, box."""
        self.tracks, rows, count = [], [], 0
        for frame in range(1, len(scene.warps) + 1):
            self.frame, here = frame, scene.detections[:, 0] == frame
            found = zip(scene.detections[here], scene.embeddings[here], strict=True)
            found = [Detection(j, row[1:5], row[5], feature) for j, (row, feature) in enumerate(found)]
            for track in self.tracks:
                track.filter.predict(self.held(track))
            pairs, left = self.associate(
                [d for d in found if d.score > 0.6], [d for d in found if 0.1 <= d.score <= 0.6]
            )
            for track, detection in pairs.items():
                track.filter.update(detection.box, detection.score)
                track.streak = track.streak + 1 if track.last == frame - 1 else 1
                track.last, track.taken = frame, detection
                track.confirmed |= track.streak + 1 >= self.hits_needed
            self.tracks = [track for track in self.tracks if self.survives(track)]
            for detection in (d for d in left if d.score >= self.birth_score):
                count += 1
                at_once = self.hits_needed == 1 or (frame == 1 and isinstance(self, ByteTrack))
                self.tracks.append(
                    Track(count, Filter(detection.box, self.kind, nsa=self.nsa), frame, frame, detection, at_once)
                )
            self.tidy()
            for track in (track for track in self.tracks if track.last == frame):
                track.features += [track.taken.feature] * bool(track.taken.score > 0.6)
                rows += [[frame, track.id, track.taken.index, *track.filter.box]] * self.shows(track)
        return np.array(rows)


class Sort(Plain):
    kind, max_age = "sort", 1

    def associate(self, high, low):
        return pair_up(self.tracks, high, by_overlap, 0.7, masking=False)[::2]

    def shows(self, track):
        return track.streak >= 3 or self.frame <= 3


class DeepSort(Plain):
    hits_needed = 3

    def distance(self, track, detection):
        if track.filter.mahalanobis(detection.box) > 9.4877:
            return 1e5
        return min(1 - feature @ detection.feature for feature in track.features[-100:])

    def associate(self, high, low):
        pairs = {}
        for age in range(1, self.max_age + 2):
            level = [track for track in self.tracks if track.confirmed and self.frame - track.last == age]
            found, _, high = pair_up(level, high, self.distance, 0.2)
            pairs |= found
        recent = [track for track in self.tracks if track not in pairs and track.last == self.frame - 1]
        found, _, high = pair_up(recent, high, by_overlap, 0.7)
        return pairs | found, high


class ByteTrack(Plain):
    birth_score, hits_needed, limit, sizes = 0.7, 2, 0.9, (3,)

    def held(self, track):
        return self.sizes if track.last < self.frame - 1 else ()

    def distance(self, track, detection):
        return 1 - iou(track.filter.box, detection.box) * detection.score

    def associate(self, high, low):
        first, left, high = pair_up([t for t in self.tracks if t.confirmed], high, self.distance, self.limit)
        second, _, _ = pair_up([t for t in left if t.last == self.frame - 1], low, by_overlap, 0.5)
        third, _, high = pair_up([t for t in self.tracks if not t.confirmed], high, self.distance, 0.7)
        return first | second | third, high

    def tidy(self):
        doomed = [
            lost if seen.last - seen.first > lost.last - lost.first else seen
            for seen in self.tracks
            for lost in self.tracks
            if seen.last == self.frame > lost.last and 1 - iou(seen.filter.box, lost.filter.box) < 0.15
        ]
        self.tracks = [track for track in self.tracks if track not in doomed]


class BotSort(ByteTrack):
    kind, limit, sizes = "botsort", 0.8, (2, 3)

    def distance(self, track, detection):
        smooth = track.features[0]
        for feature in track.features[1:]:
            smooth = 0.9 * smooth + 0.1 * feature
            smooth = smooth / np.linalg.norm(smooth)
        cosine = (1 - smooth @ detection.feature) / 2
        trusted = cosine <= 0.25 and by_overlap(track, detection) <= 0.5
        return min(super().distance(track, detection), cosine if trusted else 1)


class StrongTbd(Plain):
    nsa, birth_score, max_age = 1, 0.7, 28

    def held(self, track):
        return (3,)

    def distance(self, track, detection):
        cosine = np.mean([1 - feature @ detection.feature for feature in track.features[-16:]])
        return 1 - diou(track.filter.box, detection.box) + 4 * cosine

    def associate(self, high, low):
        first, left, high = pair_up(self.tracks, high, self.distance, 3.13)
        return first | pair_up(left, low, by_overlap, 0.19)[0], high
