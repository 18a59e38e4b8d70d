"""The step against the paper, and the rules that hold for every batch."""

import numpy as np
import pytest
import torch
from torch.utils import _pytree as pytree

from mpt_torch import State, Tracker
from mpt_torch.evaluation.simulator import simulate
from tests.support.plain_imprasso import track_scene
from tests.support.stepping import assert_same_tracks, frame_of, run_scenes, visible

SCENES = [simulate(seed, people, 60, duplicate_rate=0.1, miss_rate=0.1) for seed, people in enumerate([4, 10, 20])]


def imprasso(**overrides):
    return Tracker.from_preset("imprasso", **overrides)


@pytest.mark.parametrize("appearance", [False, True])
@pytest.mark.parametrize("warps", [False, True])
def test_agrees_with_the_plain_version_of_the_paper(appearance, warps):
    for scene, rows in zip(SCENES, run_scenes(imprasso(), SCENES, appearance=appearance, warps=warps), strict=True):
        assert_same_tracks(rows, track_scene(scene, appearance, warps))


def test_same_alone_batched_and_compiled_and_a_new_threshold_compiles_nothing():
    tracker = imprasso()
    compiled = torch.compile(tracker, fullgraph=True)
    with torch.no_grad():
        batched = run_scenes(tracker, SCENES, width=32, step=compiled)
        for scene, rows in zip(SCENES, batched, strict=True):
            assert_same_tracks(rows, run_scenes(tracker, [scene], capacity=37)[0])
        tracker.set(birth_score=0.93)
        with torch.compiler.set_stance("fail_on_recompile"):
            stricter = run_scenes(tracker, SCENES, width=32, step=compiled)
    assert len(stricter[2]) < len(batched[2])


def test_numeric_settings_differ_per_stream():
    limits = [0.3, 0.5, 0.8]
    together = run_scenes(imprasso(max_distance=limits), [SCENES[1]] * 3, appearance=False)
    for limit, rows in zip(limits, together, strict=True):
        assert_same_tracks(rows, run_scenes(imprasso(max_distance=limit), [SCENES[1]], appearance=False)[0])
    assert together[0][:, 1].max() > together[2][:, 1].max()


def test_streams_keep_their_own_time_and_embeddings():
    """Stream 0 sees every frame; stream 1 sits out every other step, takes dt = 2 and has no embeddings."""
    tracker, scenes = imprasso(), SCENES[1:]
    state, alone = tracker.init_state(2), tracker.init_state(1)
    for frame in range(1, 41):
        detections, _ = frame_of(scenes, frame)
        detections.embeddings[1] = 0
        active = torch.tensor([True, frame % 2 == 1])
        state, tracks = tracker(state, detections, dt=torch.tensor([1, 2]), active=active)
        if active[1]:
            alone, expected = tracker(alone, frame_of(scenes[1:], frame, appearance=False)[0], dt=torch.tensor([2.0]))
            assert_same_tracks(visible(tracks, 1), visible(expected, 0))
        else:
            assert not tracks.valid[1].any()
    assert_same_tracks(
        visible(tracks, 0), (rows := run_scenes(tracker, scenes[:1], warps=False)[0])[rows[:, 0] == 40, 1:]
    )


def test_state_is_sliced_joined_resized_and_saved_as_a_pytree(tmp_path):
    tracker = imprasso()
    state = tracker.init_state(3, capacity=40)
    for frame in range(1, 20):
        state, _ = tracker(state, *frame_of(SCENES, frame))
    torch.save(State.cat([state[2].resize(64), state[:2]]), tmp_path / "state.pt")
    moved = torch.load(tmp_path / "state.pt", weights_only=True)
    _, expected = tracker(state, *frame_of(SCENES, 20))
    _, tracks = tracker(moved, *frame_of([SCENES[2], *SCENES[:2]], 20))
    assert_same_tracks(visible(tracks, 0), visible(expected, 2))
    with pytest.raises(ValueError, match="would drop tracks"):
        state.resize(2)


def test_the_feature_bank_is_not_copied():
    tracker = imprasso()
    state = tracker.init_state(3, embedding_dim=32)
    after, _ = tracker(state, *frame_of(SCENES, 1), active=torch.tensor([True, False, True]))
    assert after.memory.bank.data_ptr() == state.memory.bank.data_ptr()


def test_state_stays_float32_under_autocast_and_half_precision():
    tracker = imprasso()
    with torch.autocast("cpu", torch.bfloat16):
        lowered = run_scenes(tracker, SCENES[:1])[0]
        detections = pytree.tree_map(lambda t: t.half() if t.is_floating_point() else t, frame_of(SCENES, 1)[0])
        state, _ = tracker(tracker.init_state(3, dtype=torch.float16), detections)
    np.testing.assert_array_equal(lowered, run_scenes(tracker, SCENES[:1])[0])
    assert {leaf.dtype for leaf in pytree.tree_leaves(state)} == {torch.float32, torch.int64}
