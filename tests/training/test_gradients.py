"""Gradients through the step."""

import math

import pytest
import torch
from torch import nn
from torch.func import functional_call

from mpt_torch import Detections, Tracker
from mpt_torch.evaluation.simulator import simulate
from mpt_torch.tracking.adaptation import statistics
from mpt_torch.tracking.presets import load_preset, preset_names
from mpt_torch.tracking.settings import NUMERIC
from mpt_torch.training.losses import association_loss, follow_identities, soft_matching
from tests.support.stepping import frame_of

SMOOTH = ("position_noise", "velocity_noise", "measurement_noise", "motion_weight", "appearance_weight")
SMOOTH += ("max_distance", "max_fused_distance", "max_low_distance", "ema_momentum")
TRACKERS = [(name, {}) for name in preset_names()] + [
    ("imprasso", {"motion_distance": "ciou", "appearance_memory": "mean+min", "appearance_distance": "l2"}),
    ("imprasso", {"motion_distance": "l2", "max_distance": 50, "low_distance": "giou", "nsa": "deviation"}),
]


def walkers(steps=4):
    """Boxes `[T, 1, 3, 4]`, scores and embeddings of three people side by side; the third has a low score once."""
    generator = torch.Generator().manual_seed(0)

    def noise(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    boxes = torch.tensor([10.0, 20, 50, 120]) + torch.tensor([0, 30, 62])[:, None] * torch.tensor([1, 0.2, 1, 0.2])
    boxes = boxes + torch.arange(steps).view(-1, 1, 1, 1) + 0.4 * noise(steps, 1, 3, 4)
    scores = 0.9 + 0.01 * noise(steps, 1, 3)
    scores[2, 0, 2] = 0.45
    return boxes, scores, noise(3, 4) + 0.1 * noise(steps, 1, 3, 4)


@pytest.mark.parametrize(("preset", "changes"), TRACKERS)
def test_gradcheck_through_four_steps(preset, changes, monkeypatch):
    # What `default` learns of a stream passes no gradient, so it is held still.
    monkeypatch.setattr(statistics, "_remembered", lambda sums, _: torch.zeros_like(sums))
    tracker = Tracker.from_preset(preset, **changes).double()

    def run(boxes, scores, embeddings, *numbers):
        state, outputs = tracker.init_state(capacity=4), []
        for frame in zip(boxes, scores, embeddings, strict=True):
            arguments = (state, Detections(*frame[:2], embeddings=frame[2]))
            values = dict(zip(SMOOTH, numbers, strict=True))
            state, tracks = functional_call(tracker, values, arguments, {"return_affinity": True})
            outputs.append(tracks.boxes[tracks.valid].flatten())
        assert tracks.valid.sum() >= 2 and tracks.ids[0, :2].tolist() == [1, 2]
        return torch.cat(outputs), soft_matching(tracks.affinity).exp()

    inputs = [tensor.clone().requires_grad_() for tensor in (*walkers(), *(getattr(tracker, n) for n in SMOOTH))]
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)


def test_both_outputs_reach_back_to_the_first_frame_and_the_settings():
    tracker = Tracker.from_preset("imprasso", **{name: nn.Parameter(torch.tensor(0.3)) for name in SMOOTH[:5]})
    boxes, scores, embeddings = (tensor.float().requires_grad_() for tensor in walkers())
    state = tracker.init_state(capacity=4)
    for frame in zip(boxes, scores, embeddings, strict=True):
        state, tracks = tracker(state, Detections(*frame[:2], embeddings=frame[2]), return_affinity=True)
    noises = [getattr(tracker, name) for name in SMOOTH[:3]]
    from_boxes = torch.autograd.grad(tracks.boxes[tracks.valid].sum(), [boxes, scores, *noises], retain_graph=True)
    loss = association_loss(tracks.affinity, tracks.ids - 1, torch.arange(3)[None])
    from_matching = torch.autograd.grad(loss, [boxes, embeddings, scores, *tracker.parameters()])
    assert all(gradient.any() for gradient in (*from_boxes, *from_matching))
    assert from_boxes[0][0].any() and from_matching[0][0].any() and from_matching[1][0].any()


@pytest.mark.parametrize(("preset", "changes"), TRACKERS)
def test_padding_and_garbage_give_no_nan_gradient(preset, changes):
    settings = load_preset(preset).changed(changes)
    tracker = Tracker(settings, **{name: nn.Parameter(torch.tensor(getattr(settings, name))) for name in NUMERIC})
    scenes = [simulate(seed, people, 10, miss_rate=0.15) for seed, people in enumerate((6, 3, 4))]
    state, loss, leaves = tracker.init_state(3, capacity=20), 0, []
    owners = torch.full_like(state.ids, -1)
    for frame in range(1, 11):
        detections, warp = frame_of(scenes, frame, width=12)
        detections.boxes[:, -3:] = torch.tensor([math.inf, 0, 1e30])[:, None]
        detections.valid[:, -2:], detections.scores[:, -2:] = True, 0.9  # offered, but malformed
        detections.scores[0, 0], detections.embeddings[1, 0], warp[1] = 1, 0, 0
        if frame == 5:
            detections = Detections(*(part[:, :0] for part in (detections.boxes, detections.scores, detections.valid)))
        given = [part.requires_grad_() for part in (detections.boxes, detections.scores, warp)]
        leaves += given if frame == 5 else [*given, detections.embeddings.requires_grad_()]
        active = torch.tensor([True, True, frame % 3 == 0])
        state, tracks = tracker(state, detections, warp, active=active, return_affinity=True)
        identities = torch.arange(detections.scores.shape[1]).expand(3, -1)
        loss = loss + association_loss(tracks.affinity, owners, identities) + tracks.boxes.mean() + tracks.scores.sum()
        owners = follow_identities(owners, tracks, identities)
    loss.backward()
    assert loss.isfinite() and leaves[0].grad.any() and not leaves[0].grad[:, -3:].any()
    assert [name for name, value in tracker.named_parameters() if not finite_gradient(value)] == []
    assert all(map(finite_gradient, leaves))


def finite_gradient(tensor):
    return tensor.grad is None or tensor.grad.isfinite().all()


@pytest.mark.parametrize("memory", ["mean_feature", "ema", "min"])
def test_a_network_learns_under_autocast_with_truncated_backpropagation(memory):
    torch.manual_seed(0)
    boxes, scores, looks = (tensor.float() for tensor in walkers(60))
    looks = torch.cat([looks, 2 * torch.randn(60, 1, 3, 4)], 3)  # half of the features are noise
    network, identities = nn.Linear(8, 8), torch.arange(3)[None]
    tracker = Tracker.from_preset("imprasso", appearance_memory=memory, motion_weight=nn.Parameter(torch.tensor(0.2)))
    optimiser = torch.optim.Adam([{"params": network.parameters()}, {"params": tracker.parameters(), "lr": 1e-3}], 0.1)
    state, owners, losses = tracker.init_state(capacity=16), torch.full((1, 16), -1), []
    for frame in range(60):
        with torch.autocast("cpu"):
            detections = Detections(boxes[frame], scores[frame], embeddings=network(looks[frame]))
            state, tracks = tracker(state, detections, return_affinity=True)
            losses.append(association_loss(tracks.affinity, owners, identities))
        owners = follow_identities(owners, tracks, identities)
        if frame % 3 == 2:
            optimiser.zero_grad()
            sum(losses[-3:]).backward()
            optimiser.step()
            state = state.detach()
    assert detections.embeddings.dtype == torch.bfloat16 and tracks.boxes.dtype == losses[-1].dtype == torch.float32
    assert sum(losses[-10:]) < sum(losses[:10]) / 3
