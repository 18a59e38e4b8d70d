import numpy as np
import pytest
import torch

from mpt_torch import Tracker, track_videos
from mpt_torch.batch.buckets import compiling_pays
from mpt_torch.batch.clips import Clip, plan_clip
from mpt_torch.batch.runner import run_plans
from mpt_torch.engines import aoti
from mpt_torch.evaluation.simulator import simulate
from mpt_torch.tracking.presets import load_preset
from tests.support.stepping import assert_same_tracks, run_scenes

SCENES = [simulate(seed, *size, miss_rate=0.1) for seed, size in enumerate([(3, 70), (30, 40), (12, 55), (12, 1)])]
VIDEOS = [scene.detections for scene in SCENES]
BOX = [10, 10, 50, 110]


def online(videos, compile=False, **options):
    return track_videos(videos, "imprasso", "none", compile, **options)


def by_id(rows):
    return rows.numpy()[np.lexsort((rows[:, 1], rows[:, 0]))]


@pytest.mark.parametrize("batch", [None, 1])
def test_unequal_videos_get_what_the_bare_step_gives_each(batch):
    extras = {"embeddings": [s.embeddings for s in SCENES], "warps": [s.warps for s in SCENES]}
    extras["embeddings"][0] = extras["warps"][2] = None
    for index, rows in enumerate(online(VIDEOS, batch=batch, **extras)):
        bare = run_scenes(Tracker.from_preset("imprasso"), [SCENES[index]], appearance=index != 0, warps=index != 2)[0]
        assert_same_tracks(by_id(rows)[:, :6], np.delete(bare, 2, 1))
        np.testing.assert_array_equal(VIDEOS[index][rows[:, 8].long()][:, [0, 5]], rows[:, [0, 6]])


@pytest.mark.filterwarnings("error")
def test_one_compiled_step_serves_every_batch_size_and_crowd():
    for videos in (VIDEOS, VIDEOS[:1], VIDEOS * 5):
        for fast, plain in zip(online(videos, compile=True), online(videos), strict=True):
            assert_same_tracks(fast, plain)


def test_each_core_runs_batches_of_its_own_with_the_same_result():
    alone = online(VIDEOS * 4, compile=True)
    torch.set_num_threads(2)
    try:
        shared = online(VIDEOS * 4, compile=True, batch=3)
    finally:
        torch.set_num_threads(1)
    assert all(map(torch.equal, shared, alone))


def test_a_failed_compile_warns_and_is_not_repeated_unasked(monkeypatch, tmp_path):
    def refuse(*_):
        raise RuntimeError("Python.h is missing")

    monkeypatch.setenv("MPT_CACHE", str(tmp_path))
    monkeypatch.setattr(aoti, "trace", refuse)
    plans = [plan_clip(Clip(VIDEOS[0]), load_preset("imprasso"))]
    assert compiling_pays(plans, None, "cpu", repeats=1e6)
    with pytest.warns(UserWarning, match=r"could not be compiled.*: Python.h is missing"):
        assert_same_tracks(online(VIDEOS[:1], compile=True)[0], online(VIDEOS[:1])[0])
    assert not compiling_pays(plans, None, "cpu", repeats=1e6)


def test_capacity_grows_and_nothing_is_lost():
    rows = [[frame, 60 * n, 0, 60 * n + 40, 100, 0.9] for frame in (1, 2, 3) for n in range(300 if frame > 1 else 1)]
    result = online([torch.tensor(rows)], embeddings=[np.random.default_rng(0).random((len(rows), 4)) + 5])[0]
    assert (len(result), len(result[:, 1].unique())) == (601, 300)


@pytest.mark.parametrize("compile", [False, None])
def test_a_step_that_is_repeated_with_more_room_leaves_no_id_behind(compile):
    """The last free slot goes to a duplicate, which gets an id only as long as the better box has no slot."""
    standing = [[frame, 100 * place, 0, 100 * place + 40, 100, 0.9] for frame in (1, 2) for place in range(7)]
    video = np.array([*standing, [2, 0, 300, 40, 400, 0.88], [2, 2, 300, 42, 400, 0.92]])
    rows = track_videos([video], "default", "none", compile)[0]
    assert rows[:, 8].tolist() == [*range(14), 15]


def test_empty_videos_and_gaps_of_any_length():
    rows = np.array([[frame, *BOX, 0.9] for frame in (2_000_000_000, 0, 30, 131)])
    empty, gaps = online([np.zeros((0, 6)), rows])
    assert empty.shape == (0, 9)
    assert gaps[:, :2].tolist() == [[0, 1], [30, 1], [131, 2], [2_000_000_000, 3]]
    assert online([]) == []


def test_a_stride_composes_the_warps_between_its_frames():
    rows = np.array([[t, 10 + 30 * t, 10, 50 + 30 * t, 110, 0.9] for t in range(1, 11)])
    pan = np.tile([[1, 0, 30.0], [0, 1, 0], [0, 0, 1]], (10, 1, 1))
    assert online([rows], warps=[pan], stride=3)[0][:, :2].tolist() == [[1, 1], [4, 1], [7, 1], [10, 1]]


def test_a_clip_goes_on_from_the_state_of_the_piece_before():
    scene, settings = SCENES[2], load_preset("imprasso")
    state, pieces = None, []
    for first, last in [(1, 20), (21, 55)]:
        inside = (scene.detections[:, 0] >= first) & (scene.detections[:, 0] <= last)
        clip = Clip(scene.detections[inside], scene.embeddings[inside], first_frame=first, last_frame=last, state=state)
        (tracked,) = run_plans([plan_clip(clip, settings)], compile=False, keep_states=True)
        state = tracked.state
        pieces.append(tracked.rows)
    assert_same_tracks(torch.cat(pieces)[:, :8], online([scene.detections], embeddings=[scene.embeddings])[0][:, :8])


def test_scores_that_cannot_work_are_explained():
    video = VIDEOS[0]
    with pytest.warns(UserWarning, match=r"best score is 0\.25.*birth_score"):
        online([np.column_stack([video[:, :5], np.full(len(video), 0.25)])])
    for factor in (100, -1):
        with pytest.raises(ValueError, match=r"videos\[0\]: scores run from.*score_scale"):
            online([video * [1, 1, 1, 1, 1, factor]])
    assert_same_tracks(online([video * [1, 1, 1, 1, 1, 100]], score_scale=0.01)[0], online([video])[0])


def test_normalised_boxes_keep_their_ids_and_are_pointed_out():
    with pytest.warns(UserWarning, match="normalised"):
        small = online([VIDEOS[0] / [1, 640, 360, 640, 360, 1]])[0]
    assert torch.equal(small[:, :2], online(VIDEOS[:1])[0][:, :2])


def test_malformed_rows_are_counted():
    with pytest.warns(UserWarning, match="ignored 2 detections"):
        result = online([np.array([[1, *BOX, 0.9], [1, 5, 5, 5, 9, 0.9], [2, *BOX, np.nan]])])[0]
    assert len(result) == 1


@pytest.mark.parametrize(
    ("video", "options", "message"),
    [
        (np.zeros((3, 5)), {}, r"videos\[0\] must be numbers of shape \[rows, 6\]"),
        (np.array([[1.5, *BOX, 0.9]]), {}, "frame of row 0 is 1.5"),
        (np.array([[2, *BOX, 0.9]]), {"embeddings": [np.ones((3, 4))]}, r"embeddings must have shape \[1, D\]"),
        (np.array([[2, *BOX, 0.9]]), {"warps": [np.eye(3)[None]]}, "1 warps for 2 frames"),
        (np.tile([1, *BOX, 0.9], (10_001, 1)), {}, "frame 1 has 10001 detections; the limit is 10000"),
    ],
)
def test_bad_input_is_named(video, options, message):
    with pytest.raises(ValueError, match=message):
        online([video], **options)


def test_a_row_has_its_track_s_class_and_not_its_detection_s():
    rows = np.array([[frame, *BOX, 0.9, 7 if frame == 6 else 2] for frame in range(1, 10)])
    (tracks,) = track_videos([rows], post="none", compile=False)
    assert tracks[-5:, [0, 1, 7]].tolist() == [[frame, 1, 2] for frame in range(5, 10)]
