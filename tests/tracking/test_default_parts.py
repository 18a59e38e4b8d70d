"""The parts that `upright` adds to the papers', each against its formula."""

import numpy as np
import pytest
import torch

from mpt_torch import Detections, Tracker
from tests.support.plain_imprasso import iou

FIRST = [100.0, 100, 140, 200]


def step(tracker, state, boxes, score=0.9):
    return tracker(state, Detections(torch.tensor([boxes]), torch.full((1, len(boxes)), score)), return_affinity=True)


@pytest.mark.parametrize("seed", range(5))
def test_the_buffered_distance_and_the_blended_box(seed):
    tracker = Tracker.from_preset("upright")
    own = tracker.settings
    state, _ = step(tracker, tracker.init_state(), [FIRST])
    box = np.array(FIRST) + np.random.default_rng(seed).uniform(-5, 5, 4)
    _, tracks = step(tracker, state, [box.tolist()], 0.8)

    # The first variance of the position and of the velocity, and one frame's process noise.
    deviation = np.sqrt(5 * own.position_noise**2 + (10 * own.velocity_noise) ** 2) * np.array(
        [40, 100 * own.vertical_noise]
    )
    margin = own.buffer_scale * np.r_[-deviation, deviation]
    height = box[3] - box[1]
    distance = 1 - iou(FIRST + margin, box + margin) + own.score_weight * 0.1
    distance += own.foot_weight * abs(box[3] - 200) / (max(box[3], 200) - min(box[1], 100))
    distance += own.height_weight * abs(height - 100) / max(height, 100)
    assert tracks.affinity[0, 0, 0] == pytest.approx(1 - distance / own.max_distance, abs=1e-4)

    _, filtered = step(Tracker.from_preset("upright", blend_boxes=False), state, [box.tolist()], 0.8)
    expected = own.detection_share * box + (1 - own.detection_share) * filtered.boxes[0, 0].numpy()
    np.testing.assert_allclose(tracks.boxes[0, 0], expected, atol=1e-3)


@pytest.mark.parametrize(("favour_close", "expected"), [(False, [1, 0]), (True, [0, -1])])
def test_one_close_pair_beats_two_loose_ones(favour_close, expected):
    """Track 1 fits detection 0 with affinity 0.9; the two crossed pairs have 0.5 each."""
    tracker = Tracker.from_preset("imprasso", motion_distance="l2", max_distance=20, favour_close=favour_close)

    def at(*lefts):
        return [[left, 0.0, left + 10, 30] for left in lefts]

    state, _ = step(tracker, tracker.init_state(), at(100, 112))
    assert step(tracker, state, at(102, 90))[1].detection_index[0, :2].tolist() == expected
