"""Filters, distances and appearance against their equations."""

import math

import numpy as np
import pytest
import torch
from torchvision import ops

from mpt_torch import Detections, Tracker
from tests.support.plain_filters import Filter

LIMIT = 1e8  # so wide that every pair is within it
OPEN = {"matching": "single", "occlusion_aware_births": False, "overlap_gate": False}


def advance(tracker, state, boxes, scores=None, embeddings=None, **arguments):
    """One stream in float64."""
    scores = np.full(len(boxes), 0.9) if scores is None else scores
    parts = [None if part is None else torch.tensor(np.array(part))[None] for part in (boxes, scores, None, embeddings)]
    return tracker(state, Detections(*parts), return_affinity=True, **arguments)


def start(**settings):
    tracker = Tracker(**OPEN | {"max_distance": LIMIT, "max_fused_distance": LIMIT} | settings).double()
    return tracker, tracker.init_state(1, capacity=16)


def distances(tracks, count, limit=LIMIT):
    return (1 - tracks.affinity[0, :count].numpy()) * limit


def random_boxes(random, count):
    corner = random.uniform(0, 60, (count, 2))
    return np.concatenate([corner, corner + random.uniform(20, 90, (count, 2))], 1)


def follow(settings, plain, held_when_seen=(), held_when_lost=()):
    """A box on a curve, with gaps and uneven steps: the filtered box and the Mahalanobis distance in every frame."""
    random = np.random.default_rng(0)
    tracker, state = start(motion_distance="mahalanobis", **settings)
    box = np.array([100.0, 100, 150, 220])
    state, _ = advance(tracker, state, [box])
    reference, lost, factors = Filter(box, settings["filter"], **plain), False, set()
    for frame in range(30):
        dt, score = random.choice([1.0, 2.0]), random.uniform(0.61, 0.99)
        box = box + 6 * math.sin(frame / 3) * np.array([1, 0, 1, 0]) + random.normal([0, 2, 0.3, 3], 2)
        reference.predict(held_when_lost if lost else held_when_seen, dt)
        lost = frame % 7 in (4, 5)
        state, tracks = advance(tracker, state, [box], [0.0 if lost else score], dt=torch.tensor([dt]))
        if not lost:
            assert distances(tracks, 1)[0, 0] == pytest.approx(reference.mahalanobis(box), rel=1e-4)
            reference.update(box, score)
        np.testing.assert_allclose(tracks.boxes[0, 0], reference.box, atol=1e-4)
        factors.add(reference.alpha)
    return factors


@pytest.mark.parametrize("kind", ["sort", "deepsort", "botsort", "feet"])
@pytest.mark.parametrize(("nsa", "power"), [("none", 0), ("variance", 1), ("deviation", 2)])
def test_filters_with_and_without_nsa(kind, nsa, power):
    follow({"filter": kind, "nsa": nsa, "preserve": "none"}, {"nsa": power})


@pytest.mark.parametrize(
    ("kind", "preserve", "held"), [("deepsort", "height", [3]), ("botsort", "size", [2, 3]), ("sort", "height", [2])]
)
@pytest.mark.parametrize("when", ["always", "lost"])
def test_height_preservation(kind, preserve, held, when):
    settings = {"filter": kind, "nsa": "none", "preserve": preserve, "preserve_when": when}
    follow(settings, {}, held if when == "always" else (), held)


@pytest.mark.parametrize(("dam", "max_fading"), [(False, 1), (True, 1), (False, 1.01), (True, 3)])
def test_sr_trackers_twelve_values_divergence_and_fading(dam, max_fading):
    settings = {"filter": "feet", "acceleration": True, "nsa": "none", "preserve": "none", "divergence_noise": dam}
    weights = (0.01, 0.002, 0.0005, 0.01)
    names = ("position_noise", "velocity_noise", "acceleration_noise", "measurement_noise")
    settings |= {"fading": max_fading > 1, "max_fading": max_fading, **dict(zip(names, weights, strict=True))}
    factors = follow(settings, {"orders": 3, "dam": dam, "max_fading": max_fading, "weights": weights})
    assert max(factors) == max_fading


def rda(first, second, sigma):
    def feet(boxes):
        return torch.stack([(boxes[:, 0] + boxes[:, 2]) / 2, boxes[:, 3]], 1)

    hull = torch.maximum(first[:, None, 2:], second[:, 2:]) - torch.minimum(first[:, None, :2], second[:, :2])
    both = torch.cdist(feet(first), feet(second)) ** 2 / (hull**2).sum(2) + 1 - ops.box_iou(first, second)
    a, b = (torch.atan2(*(boxes[:, 2:] - boxes[:, :2]).T) for boxes in (first, second))
    scale = 4 / math.pi**2 * (a[:, None] - b) ** 2
    assert (both / 2 < sigma).any() and (both / 2 > sigma).any()
    return torch.where(both / 2 < sigma, both / 2, (both + 2 * scale) / 4)


MOTION = {
    "iou": lambda a, b: 1 - ops.box_iou(a, b),
    "giou": lambda a, b: 1 - ops.generalized_box_iou(a, b),
    "diou": lambda a, b: 1 - ops.distance_box_iou(a, b),
    "ciou": lambda a, b: 1 - ops.complete_box_iou(a, b),
    "l2": lambda a, b: torch.cdist((a[:, :2] + a[:, 2:]) / 2, (b[:, :2] + b[:, 2:]) / 2),
    "rda": lambda a, b: rda(a, b, 0.4),
}


class Frames:
    """Six tracks at rest and seven detections, with the distances between them."""

    def __init__(self):
        random = np.random.default_rng(1)
        self.boxes, self.scores = [random_boxes(random, 6), random_boxes(random, 7)], random.uniform(0.61, 1, 7)
        self.features = [random.normal(1, 1, (6, 4)), random.normal(1, 1, (7, 4))]
        units = [features / np.linalg.norm(features, axis=1, keepdims=True) for features in self.features]
        self.known = {name: measure(*map(torch.tensor, self.boxes)).numpy() for name, measure in MOTION.items()}
        self.known["appearance"] = 1 - units[0] @ units[1].T

    def ours(self, appearance=True, scores=None, limit=LIMIT, **settings):
        tracker, state = start(rda_threshold=0.4, appearance_distance="cosine" if appearance else "none", **settings)
        state, _ = advance(tracker, state, self.boxes[0], embeddings=self.features[0])
        scores = self.scores if scores is None else scores
        return distances(advance(tracker, state, self.boxes[1], scores, self.features[1])[1], 6, limit)


FRAMES = Frames()
KNOWN = FRAMES.known


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, atol=1e-5)


@pytest.mark.parametrize("name", MOTION)
def test_motion_distances(name):
    assert_close(FRAMES.ours(False, motion_distance=name), KNOWN[name])


def test_score_fusion():
    assert_close(FRAMES.ours(False, motion_distance="iou", score_fusion=True), 1 - (1 - KNOWN["iou"]) * FRAMES.scores)


def test_weighted_sum_and_the_combined_distance():
    fused = 0.2 * KNOWN["diou"] + 0.8 * KNOWN["appearance"]
    assert_close(FRAMES.ours(), fused)
    assert_close(FRAMES.ours(overlap_gate=True), np.where(1 - KNOWN["iou"] > 0.1, fused, np.inf))


def test_minimum_fusion_masks_far_and_unlike_pairs():
    settings = {"motion_weight": 1, "appearance_weight": 0.5, "appearance_overlap": 0.2}
    masked = np.where((KNOWN["appearance"] > 0.5) | (KNOWN["iou"] > 0.8), 1, KNOWN["appearance"] / 2)
    assert_close(FRAMES.ours(fusion="min", motion_distance="iou", **settings), np.minimum(KNOWN["iou"], masked))


@pytest.mark.parametrize("name", KNOWN)
def test_any_distance_gates(name):
    limit = np.median(KNOWN[name])
    gated = FRAMES.ours(gate=name, max_gate_distance=float(limit))
    assert_close(gated, np.where(KNOWN[name] > limit, np.inf, FRAMES.ours()))


@pytest.mark.parametrize("name", ["iou", "diou", "appearance", "fused"])
def test_distance_to_low_detections(name):
    ours = FRAMES.ours(
        scores=np.full(7, 0.3), limit=0.25, matching="two_stage", low_distance=name, max_low_distance=0.25
    )
    assert_close(ours, KNOWN.get(name, 0.2 * KNOWN["diou"] + 0.8 * KNOWN["appearance"]))


@pytest.mark.parametrize("metric", ["cosine", "l2"])
@pytest.mark.parametrize("memory", ["min", "mean", "mean+min", "mean_feature", "ema"])
def test_appearance_memories(metric, memory):
    def between(a, b):
        a = a / np.linalg.norm(a)
        return 1 - a @ b if metric == "cosine" else np.linalg.norm(a - b)

    features = np.random.default_rng(2).normal(1, 1, (12, 5))
    units = features / np.linalg.norm(features, axis=1, keepdims=True)
    weights = {"motion_weight": 0, "appearance_weight": 1, "ema_momentum": 0.75}
    tracker, state = start(appearance_distance=metric, appearance_memory=memory, bank_size=4, **weights)
    average = units[0]
    for frame, unit in enumerate(units):
        state, tracks = advance(tracker, state, [[0.0, 0, 40, 100]], embeddings=features[frame : frame + 1])
        if frame:
            bank = units[:frame][-4:]
            each = [between(old, unit) for old in bank]
            expected = {"min": min(each), "mean": np.mean(each), "mean+min": (min(each) + np.mean(each)) / 2}
            expected |= {"mean_feature": between(bank.mean(0), unit), "ema": between(average, unit)}
            assert_close(distances(tracks, 1)[0, 0], expected[memory])
            average = 0.75 * average + 0.25 * unit
            average /= np.linalg.norm(average)


def test_parts_that_need_a_filter_are_refused_without_one():
    with pytest.raises(ValueError, match="gate=mahalanobis needs a Kalman filter"):
        Tracker.from_preset("deepsort", filter="none")
