"""`default` on motion alone, a track at a time, with matrices, SciPy's solver and running means in plain floats."""

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import linear_sum_assignment

from mpt_torch.tracking.adaptation import confirmation as birth
from mpt_torch.tracking.adaptation import distances as cost
from mpt_torch.tracking.adaptation import kalman as noise
from mpt_torch.tracking.adaptation import leaps
from mpt_torch.tracking.adaptation import scores as limits
from mpt_torch.tracking.adaptation import statistics as prior
from tests.support.plain_imprasso import iou

F = np.array([[1.0, 1], [0, 1]])


def centre_and_size(box):
    return np.r_[(box[:2] + box[2:]) / 2, box[2:] - box[:2]]


@dataclass
class Track:
    mean: np.ndarray  # [4, 2] each coordinate and its velocity
    covariance: np.ndarray  # [4, 2, 2]
    score: float
    detection: int
    id: int = 0
    age: int = 0
    hits: int = 1
    evidence: float = 0
    cover: float = 0
    travel: np.ndarray = field(default_factory=lambda: np.zeros(2))
    drift: np.ndarray = field(default_factory=lambda: np.zeros(4))
    steady: np.ndarray = field(default_factory=lambda: np.zeros(4))

    @property
    def sizes(self):
        return np.tile(self.mean[2:, 0], 2)

    @property
    def has_moved(self):
        return (abs(self.travel) >= prior._TRAVEL * self.mean[2:, 0]).any()

    @property
    def box(self):
        centre, size = np.split(self.mean[:, 0], 2)
        return np.r_[centre - size / 2, centre + size / 2]


class PlainDefault:
    """For 30 frames a second."""

    def __init__(self, settings):
        self.settings, self.tracks, self.last_id = settings, [], 0
        self.motion, self.scores = np.zeros(11), np.zeros(3)

    def estimate(self):
        count, (weight, total, squares) = self.motion[0], self.scores
        self.jitter = (self.motion[1:5] + 2 * prior.USUAL_JITTER) / (count + 2) + prior._MIN_JITTER
        self.speed = (self.motion[5:7] + 0.3 * prior._PRIOR_SPEED) / (count + 0.3)
        self.to_anchor = np.eye(4)
        self.to_anchor[[0, 1], [2, 3]] = np.clip(-self.motion[7:9] / (self.motion[9:] + 0.005), -0.5, 0.5)
        self.to_centre = np.linalg.inv(self.to_anchor)
        typical = max((total + 0.03 * limits._PRIOR_SCORE) / (weight + 0.03), limits._MIN_TYPICAL)
        deviation = np.sqrt(max(squares / weight - (total / weight) ** 2, 0)) if weight else 0
        sure, width = (
            typical - limits._MARGIN * deviation,
            limits._SPREAD * deviation + limits._SHARE * typical,
        )
        self.confidence = lambda score: np.clip(1 + (score - sure) / width, 0, 1.1)
        self.guessing = weight <= 1

    def predict(self, track):
        own, scale = self.settings, self.jitter / prior.USUAL_JITTER
        wander = own.position_noise * np.repeat([1, own.size_noise], 2) * scale
        turn = own.velocity_noise * np.hypot(scale, noise._DRIFT_NOISE * track.drift)
        for axis, size in enumerate(track.sizes):
            track.covariance[axis] = (
                F @ track.covariance[axis] @ F.T + np.diag([wander[axis], turn[axis]]) ** 2 * size**2
            )
        damping = np.repeat([1, noise._GROWTH_MEMORY / (noise._GROWTH_MEMORY + 1)], 2)
        track.mean[:, 1] = self.to_centre @ (damping * (self.to_anchor @ track.mean[:, 1]))
        track.mean, track.age = track.mean @ F.T, track.age + 1

    def gain(self, track, row):
        own, spread, absent = self.settings, track.covariance[:, 0, 0], track.age - 1
        margin = own.buffer_scale * np.sqrt(spread[:2])
        overlap = iou(track.box + np.r_[-margin, margin], row[:4] + np.r_[-margin, margin])
        offset = self.to_anchor @ (centre_and_size(row[:4]) - track.mean[:, 0])
        misses = (
            abs(offset)
            / np.sqrt(spread + (self.jitter * track.sizes) ** 2)
            @ np.repeat([cost._POSITION_COST, cost._SIZE_COST], 2)
        )
        reach = 4 * margin.prod() / track.mean[2:, 0].prod()
        distance = (
            1
            - overlap
            + misses / (1 + misses / cost._MAX_RESIDUAL_COST)
            + cost._UNCERTAINTY_COST * reach / (reach + cost._UNCERTAIN_AREA)
        )
        distance += own.score_weight * abs(self.confidence(track.score) - self.confidence(row[4]))
        distance += cost._LOST_COST * (absent > 0) + cost._LONG_LOST_COST * absent / (absent + cost._LONG_LOST_TIME)
        limit = np.interp(
            self.confidence(row[4]), [limits._UNTRUSTED, limits._TRUSTED], [own.max_low_distance, own.max_distance]
        )
        affinity = max(1 - distance / limit, 0) * (overlap > 0)
        if track.cover <= leaps._MAX_COVER and absent <= leaps._RECENTLY:
            size = track.mean[2:, 0]
            leap = min(self.confidence(track.score), self.confidence(row[4]), 1)
            leap -= (abs(offset[:2]) / size).sum() / leaps.REACH + abs(
                offset[2:].sum()
            ) / size.sum() / leaps._MAX_GROWTH
            affinity = max(affinity, cost._LEAP_WEIGHT * leap)
        return (affinity * (1 if track.id else cost._CANDIDATE_WEIGHT)) ** 2

    def correct(self, track, row):
        trust, sizes = self.confidence(row[4]), track.sizes
        deviation = (
            self.settings.measurement_noise
            * np.repeat([1, noise._SIZE_MEASUREMENT_NOISE], 2)
            * self.jitter
            / prior.USUAL_JITTER
        )
        variance = (deviation * sizes) ** 2 * (1 + noise._LOW_CONFIDENCE_NOISE * max(1 - trust, 0))
        raw = centre_and_size(row[:4]) - track.mean[:, 0]
        for axis in (0, 1):
            shift = max(abs(raw[axis]) - leaps._DEFORMATION * (abs(raw) / sizes)[2:].sum() * sizes[axis], 0)
            surprise = shift**2 - leaps._SURPRISE**2 * (track.covariance[axis, 0, 0] + variance[axis])
            track.covariance[axis] += max(surprise, 0) * np.outer([1, 1 / track.age], [1, 1 / track.age])
        last_seen = track.mean[:2, 0] - track.age * track.mean[:2, 1]
        innovation, gains = (
            self.to_anchor @ raw,
            track.covariance[:, 0] / (track.covariance[:, 0, 0] + variance)[:, None],
        )
        track.mean = track.mean + self.to_centre @ (gains * innovation[:, None])
        track.covariance = track.covariance - gains[:, :, None] * track.covariance[:, None, 0]
        track.travel = track.travel / (1 + track.age / prior._TRAVEL_MEMORY) + track.mean[:2, 0] - last_seen
        if track.age == 1 and track.hits >= 2:
            miss, raw = np.clip(innovation / sizes, -1, 1), np.clip(raw / sizes, -0.3, 0.3)
            track.drift += (miss - track.drift) / (1 + noise._DRIFT_MEMORY)
            sample = np.r_[1, abs(miss), abs(track.mean[:2, 1]) / sizes[:2], raw[:2] * raw[2:], raw[2:] ** 2]
            self.new_motion += (track.id > 0) * sample
            self.new_scores += (track.id > 0 or track.has_moved) * row[4] ** np.arange(3, 6)
            self.lively |= track.has_moved
        latest = np.r_[track.mean[:2, 1], track.mean[2:, 0]]
        track.steady += max(1 / (1 + noise._STEADY_MEMORY), 1 / track.hits) * (latest - track.steady)
        track.age, track.hits, track.score = 0, track.hits + 1, row[4]

    def miss(self, track):
        if track.age == 1 and track.hits > 2:
            track.mean[:2, 1] += noise._REVERT_VELOCITY * (track.steady[:2] - track.mean[:2, 1])
            track.mean[2:, 0] += noise._REVERT_SIZE * (track.steady[2:] - track.mean[2:, 0])
            track.mean[2:, 1] = 0

    def begin(self, row, index):
        position = centre_and_size(row[:4])
        speed = np.r_[noise._INITIAL_SPEED_FACTOR * self.speed, 0, 0]
        deviations = np.column_stack([2 * self.jitter, speed]) * np.tile(position[2:], 2)[:, None]
        return Track(
            np.column_stack([position, np.zeros(4)]), np.array([np.diag(own**2) for own in deviations]), row[4], index
        )

    def is_ready(self, track, present):
        others = [other for other in present if other is not track]
        covers = [other for other in others if other.id or (not track.id and other.score > track.score)]
        track.cover = max((iou(track.box, other.box) for other in covers), default=0)
        if track.id:
            return False
        trust, excess = self.confidence(track.score), max(track.cover - self.settings.max_overlap, 0)
        net = trust - birth._OVERLAP_PENALTY * excess
        support = max(net - birth._NEUTRAL, birth._RATE_DESPITE_OVERLAP * (trust - birth._DESPITE_OVERLAP))
        if not excess and (track.has_moved or self.guessing):
            support = max(support, birth._PERSISTENCE)
        added = birth._EVIDENCE_RATE * support
        track.evidence = max(track.evidence + added * (track.hits > 1), 1 + 2 * (net - birth._CONFIRMS_AT_ONCE), 0)
        return track.evidence >= 1

    def update(self, rows):
        """The tracks that `rows` `[M, 5]` show."""
        self.estimate()
        usable = np.flatnonzero(rows[:, 4] >= self.settings.min_score)
        for track in self.tracks:
            self.predict(track)
        gains = np.array([[self.gain(track, rows[j]) for j in usable] for track in self.tracks]).reshape(
            -1, len(usable)
        )
        matches = {
            i: usable[j] for i, j in zip(*linear_sum_assignment(gains, maximize=True), strict=True) if gains[i, j] > 0
        }
        self.new_motion, self.new_scores, self.lively = np.zeros(11), np.zeros(3), False
        for index, track in enumerate(self.tracks):
            track.detection = matches.get(index, -1)
            self.correct(track, rows[track.detection]) if index in matches else self.miss(track)
        if self.lively:
            self.motion += self.new_motion
            self.scores = self.scores / (1 + 1 / limits._MEMORY) + self.new_scores
        self.motion *= min(prior._MOTION_MEMORY / max(self.motion[0], 1), 1)
        self.tracks = [track for track in self.tracks if track.age <= (self.settings.max_age if track.id else 0)]
        spare = [j for j in usable if j not in matches.values() and rows[j, 4] >= limits._MIN_CANDIDATE]
        self.tracks += [self.begin(rows[j], j) for j in spare]
        present = [track for track in self.tracks if track.age == 0]
        for track in [track for track in self.tracks if self.is_ready(track, present)]:
            self.last_id = track.id = self.last_id + 1
        return [track for track in present if track.id]
