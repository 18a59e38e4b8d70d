"""The step's rules hold for every preset, and for the parts that no preset uses."""

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils import _pytree as pytree

from mpt_torch import Detections, Tracker
from mpt_torch.evaluation.simulator import simulate
from mpt_torch.tracking.presets import load_preset, preset_names
from tests.support.stepping import assert_same_tracks, frame_of, run_scenes

SCENES = [simulate(seed, people, 24, duplicate_rate=0.15, miss_rate=0.15) for seed, people in enumerate([6, 16])]
VARIANTS = {name: load_preset(name) for name in preset_names()} | {
    "other distances": load_preset("strongtbd").changed(
        {"motion_distance": "ciou", "low_distance": "fused", "gate": "giou", "appearance_distance": "l2"}
        | {"appearance_memory": "mean+min", "output_filter": True, "rematch": "all", "rematch_distance": "l2"}
        | {"postpone_missing": True, "postpone_lost": False, "tentative": True, "remove_duplicates": True}
    ),
}
INDUCTOR = ("multi-hypothesis", "centertrack++")  # the most code of their own; `imprasso` is in test_step.py
every = pytest.mark.parametrize("name", VARIANTS)


def with_predictions(detections):
    boxes = detections.boxes
    detections.displacements, detections.tracked_boxes = boxes[..., :2] * 0 + 1, boxes + 1
    detections.adjacent_iou = detections.scores * 0.9
    return detections


@every
def test_same_alone_batched_and_compiled(name):
    tracker = Tracker(VARIANTS[name])
    torch.compiler.reset()
    compiled = torch.compile(tracker, fullgraph=True, backend="inductor" if name in INDUCTOR else "eager")
    with torch.no_grad():
        for scene, rows in zip(SCENES, run_scenes(tracker, SCENES, capacity=64, width=32, step=compiled), strict=True):
            assert_same_tracks(rows, run_scenes(tracker, [scene], capacity=57)[0], pixels=0.05)


@every
def test_a_budget_needs_no_host_read(name):
    tracker = Tracker(VARIANTS[name], solver_budget=1)
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        state = tracker.init_state(2, capacity=5, embedding_dim=4, device="cuda")
        boxes, scores, warp = (torch.empty(2, *shape, device="cuda") for shape in [(3, 4), (3,), (3, 3)])
        detections = Detections(boxes, scores, scores > 0, boxes, scores.long(), boxes[..., :2], boxes, scores)
        outputs = tracker(state, detections, warp, dt=scores[:, 0], active=scores[:, 0] > 0)
    assert {leaf.device.type for leaf in pytree.tree_leaves(outputs)} == {"cuda"}


@every
def test_a_spent_budget_is_flagged_and_any_other_changes_nothing(name):
    exact, tight = Tracker(VARIANTS[name]), Tracker(VARIANTS[name], solver_budget=3)
    state, agreed = exact.init_state(2, capacity=64, embedding_dim=32), 0
    for frame in range(1, 13):
        detections, warp = frame_of(SCENES, frame)
        _, hurried = tight(state, detections, warp)  # which also shows that a state is good for a second try
        state, tracks = exact(state, detections, warp)
        assert torch.equal(hurried.detection_index[hurried.optimal], tracks.detection_index[hurried.optimal])
        assert all(len(set(row[row >= 0].tolist())) == (row >= 0).sum() for row in hurried.detection_index)
        agreed += int(hurried.optimal.sum())
    assert agreed > 2


@every
def test_padding_gives_no_nan_gradient(name):
    numbers = ("max_distance", "position_noise", "measurement_noise", "motion_weight")
    tracker = Tracker(VARIANTS[name])
    tracker.set(**{number: torch.nn.Parameter(getattr(tracker, number).clone()) for number in numbers})
    state, loss, inputs = tracker.init_state(2, capacity=40), 0, []
    for frame in range(1, 7):
        detections, warp = frame_of(SCENES, frame, width=32)
        detections = with_predictions(detections)
        inputs += [leaf.requires_grad_() for leaf in pytree.tree_leaves(detections) if leaf.is_floating_point()]
        state, tracks = tracker(state, detections, warp, return_affinity=True)
        loss = loss + tracks.boxes[tracks.valid].sum() + tracks.affinity[tracks.affinity > 0].sum()
    loss.backward()
    assert inputs[0].grad.any()
    assert all(leaf.grad is None or leaf.grad.isfinite().all() for leaf in [*inputs, *tracker.parameters()])


@every
def test_a_stream_can_be_reset_sit_out_or_see_nothing(name):
    tracker = Tracker(VARIANTS[name])
    state = tracker.init_state(2, capacity=64, embedding_dim=32)
    assert not any(leaf.any() for leaf in pytree.tree_leaves(state))
    for frame in range(1, 9):
        state, _ = tracker(state, *frame_of(SCENES, frame))
    detections, _ = frame_of(SCENES, 9)
    held, tracks = tracker(state, detections, active=torch.tensor([True, False]))
    assert not tracks.valid[1].any()
    assert tracks.revisions is None or not tracks.revisions.valid[1].any()
    _, later = tracker(held.reset(0).resize(70), detections)
    np.testing.assert_array_equal(later.ids[0], tracker(tracker.init_state(2, 70), detections)[1].ids[0])
    np.testing.assert_array_equal(later.ids[1, :64], tracker(state, detections)[1].ids[1])
    assert not tracker(state, Detections(torch.zeros(2, 0, 4), torch.zeros(2, 0)))[1].valid.any()
