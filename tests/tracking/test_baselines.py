"""Whole presets against plain versions of their trackers."""

import pytest
import torch

from mpt_torch import Detections, Tracker
from mpt_torch.evaluation.simulator import simulate
from tests.support import plain_baselines as plain
from tests.support.stepping import assert_same_tracks, run_scenes

SCENES = [simulate(seed, people, 50, duplicate_rate=0.1, miss_rate=0.1) for seed, people in enumerate([5, 12])]
PLAIN = {
    "sort": plain.Sort,
    "deepsort": plain.DeepSort,
    "bytetrack": plain.ByteTrack,
    "botsort": plain.BotSort,
    "strongtbd": plain.StrongTbd,
}


@pytest.mark.parametrize("name", PLAIN)
def test_agrees_with_the_plain_version(name):
    tracker = Tracker.from_preset(name, **({"max_fused_distance": 3.13 / 5} if name == "strongtbd" else {}))
    for scene, rows in zip(SCENES, run_scenes(tracker, SCENES, capacity=64, warps=False), strict=True):
        expected = PLAIN[name]().run(scene)
        start = 6 if name == "sort" else 1  # SORT hides a track of its second or third frame again for a moment
        assert_same_tracks(rows[rows[:, 0] >= start], expected[expected[:, 0] >= start], pixels=0.05)


@pytest.mark.parametrize(("lost_from", "survivor"), [(2, 2), (8, 1)])
def test_of_a_seen_and_a_lost_track_in_one_place_the_shorter_ends(lost_from, survivor):
    """Track 1 stands still until it is lost; track 2 starts in frame 6 and reaches its place in frame 11."""
    tracker = Tracker.from_preset("imprasso", remove_duplicates=True, filter="none", matching="cascade")
    state = tracker.init_state(1)
    for frame in range(1, 12):
        left = 10.0 * (11 - frame)
        boxes, valid = [[0, 0, 40, 100], [left, 0, left + 40, 100]], [frame < lost_from, frame >= 6]
        state, _ = tracker(state, Detections(torch.tensor([boxes]), torch.full((1, 2), 0.9), torch.tensor([valid])))
    assert state.ids[state.ids > 0].tolist() == [survivor]


def test_the_output_filter_hides_small_and_wide_boxes_but_keeps_their_tracks():
    boxes = torch.tensor([[[0.0, 0, 9, 11], [100, 0, 110, 11], [200, 0, 361, 100], [400, 0, 559, 100]]])
    tracker = Tracker.from_preset("bytetrack", output_filter=True)
    state, tracks = tracker(tracker.init_state(1, 4), Detections(boxes, torch.full((1, 4), 0.9)))
    assert (tracks.valid.tolist(), state.ids.tolist()) == ([[False, True, False, True]], [[1, 2, 3, 4]])
