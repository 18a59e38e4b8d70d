"""Stages and solvers against loops around SciPy, and CenterTrack++'s association against the paper's."""

import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment

from mpt_torch import Detections, Tracker
from mpt_torch.batch.clips import Clip, plan_clip
from mpt_torch.batch.runner import run_plans
from mpt_torch.evaluation.simulator import simulate
from mpt_torch.ops.greedy import match_greedily
from mpt_torch.tracking.presets import load_preset
from tests.support.plain_imprasso import iou
from tests.support.stepping import frame_of

SCENE = simulate(3, 20, 25, duplicate_rate=0.2, miss_rate=0.25, jitter=0.05)


def in_turn(cost, order):
    """{row: column} where the columns choose in `order`."""
    pairs = {}
    for column in order:
        free = [row for row in range(len(cost)) if row not in pairs and cost[row, column] < np.inf]
        if free:
            pairs[min(free, key=lambda row: cost[row, column])] = column
    return pairs


def as_pairs(columns):
    return {row: column for row, column in enumerate(columns.tolist()) if column >= 0}


def test_greedy_matching_with_ties():
    generator = torch.Generator().manual_seed(0)
    gain = torch.randint(-2, 4, (50, 7, 9), generator=generator).float()
    priority = torch.randint(0, 4, (50, 9), generator=generator).float()
    columns, final = match_greedily(gain, priority)
    assert final.all()
    for ours, gains, scores in zip(columns, gain.numpy(), priority.numpy(), strict=True):
        assert as_pairs(ours) == in_turn(np.where(gains > 0, -gains, np.inf), np.argsort(-scores, kind="stable"))


@pytest.mark.parametrize("masking", [True, False])
@pytest.mark.parametrize("matching", ["single", "cascade", "two_stage", "combined"])
def test_stages(matching, masking):
    tracker = Tracker.from_preset("imprasso", matching=matching, masking=masking, max_low_distance=0.5)
    state = tracker.init_state(1, 64)
    for frame in range(1, 26):
        detections, _ = frame_of([SCENE], frame, appearance=False)
        ages, alive, scores = state.age[0].numpy(), state.ids[0].numpy() > 0, detections.scores[0].numpy()
        high, low = scores > 0.6, (scores <= 0.6) & (scores >= 0.1)
        stages = {
            "single": [(alive, high)],
            "cascade": [(alive & (ages == age), high) for age in np.unique(ages)],
            "two_stage": [(alive, high), (alive, low)],
            "combined": [(alive, high | low)],
        }
        state, tracks = tracker(state, detections, return_affinity=True)
        pairs = {}
        for rows, columns in stages[matching]:
            rows = [row for row in np.flatnonzero(rows) if row not in pairs]
            columns = [column for column in np.flatnonzero(columns) if column not in pairs.values()]
            gain = tracks.affinity[0].numpy()[rows][:, columns]
            chosen = zip(*linear_sum_assignment(gain.clip(0) if masking else gain, maximize=True), strict=True)
            pairs |= {rows[i]: columns[j] for i, j in chosen if gain[i, j] > 0}
        assert {row: column for row, column in as_pairs(tracks.detection_index[0]).items() if alive[row]} == pairs


def predictions_for(scene):
    """A network that errs: displacement, tracked box and adjacent IoU for each detection."""
    random, boxes = np.random.default_rng(0), scene.detections[:, 1:5]
    shift = random.normal(0, 6, (len(boxes), 2))
    return np.column_stack([shift, boxes + random.normal(0, 2, boxes.shape), random.uniform(0.3, 0.9, len(boxes))])


def plain_cost(name, gate, track, box, predicted):
    offset = np.sum(((track[:2] + track[2:] - box[:2] - box[2:]) / 2 - predicted[:2]) ** 2)
    overlap = iou(track, predicted[2:6])
    near = offset <= min((track[2:] - track[:2]).prod(), (box[2:] - box[:2]).prod())
    likely = {"distance": 1 - overlap <= predicted[6], "overlap": overlap >= predicted[6], "none": True}[gate]
    costs = {
        "displacement": (offset, near),
        "tracked_iou": (1 - overlap, likely and overlap > 0),
        "tracked_sum": (offset + 1 - overlap, near and likely),
    }
    return costs[name][0] if costs[name][1] else np.inf


def plain_centertrack(scene, predictions, order, gate):
    """The id of each detection, or 0."""
    rows, ids, latest = scene.detections, np.zeros(len(scene.detections), int), {}
    for frame in range(1, len(scene.warps) + 1):
        left = list(np.flatnonzero((rows[:, 0] == frame) & (rows[:, 5] > 0.4)))
        free = [number for number, row in latest.items() if frame - rows[row, 0] <= 31]
        for name in order:
            cost = [
                [plain_cost(name, gate, rows[latest[t], 1:5], rows[d, 1:5], predictions[d]) for d in left] for t in free
            ]
            for i, j in in_turn(np.array(cost), np.argsort(-rows[left, 5], kind="stable")).items():
                ids[left[j]], latest[free[i]] = free[i], left[j]
            free, left = [t for t in free if rows[latest[t], 0] < frame], [d for d in left if not ids[d]]
        for row in left:
            ids[row] = len(latest) + 1
            latest[ids[row]] = row
    return ids


def run_clips(settings, *clips):
    return [result.rows.numpy() for result in run_plans([plan_clip(clip, settings) for clip in clips], compile=False)]


@pytest.mark.parametrize(
    ("order", "gate"),
    [
        (["displacement"], "distance"),
        *((["tracked_iou"], gate) for gate in ("distance", "overlap", "none")),
        (["tracked_sum"], "distance"),
        (["displacement", "tracked_iou"], "distance"),
        (["tracked_iou", "displacement"], "overlap"),
    ],
)
def test_centertracks_five_orders_and_its_gates(order, gate):
    scene = simulate(4, 10, 20, duplicate_rate=0.1, miss_rate=0.2, size=(720, 1280))
    second = {"rematch": "all", "rematch_distance": order[1]} if order[1:] else {}
    settings = load_preset("centertrack++").changed({"motion_distance": order[0], "adjacent_gate": gate, **second})
    predictions = predictions_for(scene)
    (rows,) = run_clips(settings, Clip(scene.detections, predictions=predictions))
    expected = plain_centertrack(scene, predictions, order, gate)
    np.testing.assert_array_equal(rows[:, 8], np.flatnonzero(expected))
    np.testing.assert_array_equal(rows[:, 1], expected[expected > 0])
    np.testing.assert_allclose(rows[:, 2:6], scene.detections[expected > 0, 1:5], atol=1e-3)


def test_a_clip_without_predictions_does_not_notice_one_that_has_them():
    settings, plain = load_preset("centertrack++"), Clip(SCENE.detections)
    together, _ = run_clips(settings, plain, Clip(SCENE.detections, predictions=predictions_for(SCENE)))
    np.testing.assert_array_equal(together, run_clips(settings, plain)[0])


def test_a_camera_warp_carries_the_predictions_with_the_tracks():
    tracker, box, score = Tracker.from_preset("centertrack++"), torch.tensor([[[0.0, 0, 40, 100]]]), torch.ones(1, 1)
    state, _ = tracker(tracker.init_state(1), Detections(box, score))
    pan = torch.tensor([[[1.0, 0, 300], [0, 1, 300], [0, 0, 1]]])
    for tracked in (box, None):
        _, tracks = tracker(state, Detections(box + 300, score, tracked_boxes=tracked), pan)
        assert tracks.ids[tracks.valid].tolist() == [1]
