"""What `default` promises, beyond single scenes."""

import copy
import pickle

import numpy as np
import pytest

from mpt_torch import MultiStreamTracker, StreamTracker, track_videos
from mpt_torch.evaluation.simulator import simulate
from mpt_torch.tracking.presets import load_preset
from tests.support.plain_default import PlainDefault
from tests.support.scenes import assert_holds, path, tracked, walker

CROWDS = [simulate(seed, 10, 60, miss_rate=0.1, duplicate_rate=0.1, camera_motion=0) for seed in range(3)]


def online(videos, **options):
    return [rows.numpy() for rows in track_videos(videos, post="none", compile=False, **options)]


def frames_of(scene):
    return [scene.detections[scene.detections[:, 0] == frame, 1:] for frame in range(1, len(scene.warps) + 1)]


def test_a_plain_version_gives_the_same_tracks():
    share = load_preset("default").detection_share
    for scene, rows in zip(CROWDS, online([scene.detections for scene in CROWDS]), strict=True):
        plain, expected = PlainDefault(load_preset("default")), []
        for given in frames_of(scene):
            shown = sorted(plain.update(given), key=lambda track: track.detection)
            expected += [[track.id, *(track.box + share * (given[track.detection, :4] - track.box))] for track in shown]
        expected = np.array(expected)
        np.testing.assert_allclose(rows[:, 2:6], expected[:, 1:], atol=0.05)
        # Tracks that are confirmed in one frame may get their ids in another order.
        assert len(set(zip(rows[:, 1], expected[:, 0], strict=True))) == rows[:, 1].max() == plain.last_id


@pytest.mark.parametrize(
    "change", [lambda rows: rows[:, [0, 2, 1, 4, 3, 5]], lambda rows: rows * [1, *[1 / 1024] * 4, 1]]
)
@pytest.mark.filterwarnings("ignore:.*look normalised")
def test_neither_the_axes_nor_the_unit_of_length_matter(change):
    videos = [scene.detections for scene in CROWDS]
    for changed, usual in zip(online([change(video) for video in videos]), online(videos), strict=True):
        np.testing.assert_array_equal(changed[:, [0, 1, 8]], usual[:, [0, 1, 8]])


@pytest.mark.parametrize("options", [{}, {"confirm_hits": 3}])
def test_the_ids_that_are_shown_are_consecutive(options):
    for rows in online([scene.detections for scene in CROWDS], **options):
        firsts = rows[np.unique(rows[:, 1], return_index=True)[1]]
        assert firsts[:, 1].tolist() == list(range(1, len(firsts) + 1))
        assert (np.diff(firsts[:, 0]) >= 0).all()


@pytest.mark.parametrize("preset", ["default", "upright", "imprasso"])
def test_confirm_hits_works_alone(preset):
    (rows,) = tracked([[walker(range(1, 11)), path(0, [4, 5], 900, 300)]], preset=preset, confirm_hits=3)
    assert rows[:, 0].tolist() == list(range(3, 11))


def test_a_confident_detection_soon_has_an_id_whatever_lies_under_it():
    """Somebody changes shape at once, so that the old track may not fit; and somebody stands right behind another."""
    shapes = [(80, 60), (30, 200), (240, 200), (40, 100)]
    scenes = [[walker(range(1, 41)), path(2, range(41, 91), lambda f: 200 + 3 * f, 500, size)] for size in shapes]
    scenes.append([walker(range(1, 91)), path(2, range(41, 91), lambda f: 203 + 3 * f, 500)])
    for scene, rows in zip(scenes, tracked(scenes), strict=True):
        assert len(rows) >= len(np.vstack(scene)) - 14


@pytest.mark.filterwarnings("ignore:.*no track can start")
def test_thresholds_that_a_user_sets_are_obeyed():
    scene = [
        walker(range(1, 41)),
        path(2, range(10, 41), 900, 300, score=0.3),
        path(3, range(10, 41), 1200, 300, score=0.7),
    ]
    low, high, auto = tracked([scene] * 3, birth_score=[0.25, 0.8, load_preset("default").birth_score])
    assert_holds(scene, low, share=1)
    assert [sorted(set(rows[:, 6].round(1))) for rows in (high, auto)] == [[0.9], [0.7, 0.9]]
    assert set(tracked([scene], high_score=0.8)[0][:, 6].round(1)) == {0.9}
    assert len(tracked([scene], birth_score=0.95)[0]) == 0


def test_no_result_comes_without_a_word():
    with pytest.warns(UserWarning, match="no track started.*best score is 0.11.*birth_score"):
        assert len(tracked([[walker(range(1, 61), score=0.11)]])[0]) == 0


@pytest.mark.parametrize("post", ["none", "link", "gsi"])
def test_a_result_stays_in_the_frame_if_its_detection_does(post):
    rows = np.delete(path(1, range(1, 61), lambda f: 12 * f, lambda f: 100 + 6 * f, (60, 90)), [20, 50], 0)
    rows[:, 2:6] += np.random.default_rng(0).normal(0, 2, (len(rows), 4))
    rows[:, 2:6] = rows[:, 2:6].clip(0, [700, 440, 700, 440])
    (free,), (kept,) = tracked([[rows]], post), tracked([[rows]], post, frame_width=700, frame_height=440)
    assert (free[:, 2:6] > [700, 440, 700, 440]).any()
    assert (kept[:, 2:6] >= 0).all() and (kept[:, 2:6] <= [700, 440, 700, 440]).all()
    np.testing.assert_array_equal(kept[:, :2], free[:, :2])


@pytest.mark.parametrize("rate", [30000 / 1001, 24, 7])
def test_stamps_rounded_to_milliseconds_act_as_exact_ones(rate):
    streams = MultiStreamTracker(compile=False)
    for frame, rows in enumerate(frames_of(CROWDS[0])[:25]):
        time = (frame + 40 * (frame > 15)) / rate
        results = streams.update({"exact": rows, "rounded": rows}, times={"exact": time, "rounded": round(time, 3)})
        np.testing.assert_array_equal(results["rounded"], results["exact"])


def test_a_tracker_that_is_pickled_copied_or_saved_goes_on_the_same(tmp_path):
    tracker, frames = StreamTracker(compile=False, return_window=2), frames_of(CROWDS[1])
    looks = [CROWDS[1].embeddings[CROWDS[1].detections[:, 0] == frame] for frame in range(1, 31)]
    for rows, own in zip(frames[:20], looks, strict=False):
        tracker.update(rows, embeddings=own)
    tracker.save(tmp_path / "state")
    others = [
        pickle.loads(pickle.dumps(tracker)),
        copy.deepcopy(tracker),
        StreamTracker(compile=False, return_window=2),
    ]
    others[-1].load(tmp_path / "state")
    for rows, own in zip(frames[20:], looks[20:], strict=False):
        expected = tracker.update(rows, embeddings=own)
        for other in others:
            np.testing.assert_array_equal(other.update(rows, embeddings=own), expected)
            assert other.ended == tracker.ended


def test_a_tracker_in_onnx_runtime_can_be_pickled():
    tracker = StreamTracker()
    tracker.update([[10, 20, 50, 120, 0.9]])
    assert pickle.loads(pickle.dumps(tracker)).update([[300, 20, 340, 120, 0.9], [11, 20, 51, 120, 0.9]])[
        :, 4
    ].tolist() == [2, 1]


@pytest.mark.parametrize("preset", ["default", "upright", "bytetrack"])
def test_velocity_is_in_pixels_a_second(preset):
    tracker = StreamTracker(preset, compile=False, frame_rate=10)
    assert tracker.velocity().shape == (0, 3)
    for frame in range(60):
        boxes = [[4 * frame, 0, 4 * frame + 80, 200, 0.9], [900, 500 - frame, 980, 700 - frame, 0.9]]
        tracker.update(boxes if frame < 59 else boxes[::-1])
    np.testing.assert_allclose(tracker.velocity(), [[2, 0, -10], [1, 40, 0]], atol=1)
