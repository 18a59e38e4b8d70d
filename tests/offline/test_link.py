import numpy as np
import pytest
import torch

from mpt_torch import track_videos
from mpt_torch.evaluation.simulator import simulate
from mpt_torch.offline.evidence import Evidence
from mpt_torch.offline.pipeline import postprocess
from mpt_torch.offline.rows import BOX, FRAME, ID, LABEL, SCORE, SOURCE
from mpt_torch.tracking.settings import Settings

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def walk(identity, frames, x=100.0, speed=3.0, y=100.0, score=0.9, label=0):
    """Rows of a 40x100 box at `x + speed * frame`. An `identity` of 0 is a detection that no track took."""
    frames = np.asarray(frames, float)
    left = x + speed * frames
    return np.column_stack(np.broadcast_arrays(frames, identity, left, y, left + 40, y + 100, score, label, 0))


def given(*parts, **evidence):
    rows = np.concatenate(parts)
    rows[:, SOURCE] = np.arange(len(rows))
    tracks = rows[rows[:, ID] > 0]
    return tracks[np.argsort(tracks[:, FRAME], kind="stable")], Evidence(rows[:, [0, 2, 3, 4, 5, 6, 7]], **evidence)


def run(tracks, evidence, post="link", **settings):
    before = tracks.copy()
    result = postprocess(torch.from_numpy(tracks), post.split(","), Settings(**settings), evidence).numpy()
    np.testing.assert_array_equal(tracks, before)
    assert np.isfinite(result).all()
    assert (result[:, 4:6] > result[:, 2:4]).all()
    assert (np.diff(result[:, FRAME]) >= 0).all()
    assert len(np.unique(result[:, :2], axis=0)) == len(result), "an id has two boxes in a frame"
    found = result[result[:, SOURCE] >= 0]
    assert len(np.unique(found[:, SOURCE])) == len(found), "a detection is used twice"
    np.testing.assert_array_equal(evidence.detections[found[:, SOURCE].astype(int), 0], found[:, FRAME])
    return result


def linked(*parts, **evidence):
    return run(*given(*parts, **evidence))


def count(rows):
    return len(np.unique(rows[:, ID]))


def ids_of(result, sources):
    return set(result[np.isin(result[:, SOURCE], sources), ID])


@pytest.mark.parametrize("length", [1, 2, 3, 20, 100])
@pytest.mark.parametrize("speed", [0, 3])
def test_a_clean_clip_stays_as_it_is(length, speed):
    frames = range(1, length + 1)
    tracks, evidence = given(walk(1, frames, speed=speed), walk(2, frames, x=600, speed=-speed, score=0.75))
    np.testing.assert_allclose(run(tracks, evidence), tracks, atol=1e-4)


def test_pieces_of_one_walk_are_joined_and_the_gap_is_filled():
    result = linked(walk(4, range(1, 41)), walk(9, range(81, 121)))
    np.testing.assert_allclose(result[:, :8], walk(1, range(1, 121))[:, :8], atol=1e-4)
    assert (result[:, SOURCE] < 0).sum() == 40


@pytest.mark.parametrize(
    "second",
    [
        walk(2, range(61, 100), y=400),
        walk(2, range(61, 100), x=900),
        walk(2, range(61, 100), label=3),
        walk(2, range(441, 480)),
    ],
    ids=["further down", "further on", "another class", "after 400 frames"],
)
def test_somebody_else_is_not_joined(second):
    assert count(linked(walk(1, range(1, 41)), second)) == 2


def test_a_steady_walker_is_joined_after_five_seconds():
    assert count(linked(walk(1, range(1, 101)), walk(2, range(251, 351)))) == 1


def test_ids_that_were_swapped_at_a_crossing_are_swapped_back():
    right, left = walk(1, range(1, 101)), walk(2, [*range(1, 46), *range(56, 101)], x=400, speed=-3, y=104)
    right[right[:, FRAME] > 55, ID], left[left[:, FRAME] > 55, ID] = 2, 1
    result = linked(right, left)
    assert ids_of(result, range(100)) == {1}
    assert ids_of(result, range(100, 190)) == {2}


def test_a_track_is_split_where_it_jumps_to_somebody_else():
    result = linked(walk(1, range(1, 201)), walk(1, range(201, 401), y=300), walk(2, range(201, 401)))
    assert [set(result[abs(result[:, 3] - top) < 1, ID]) for top in (100, 300)] == [{1}, {2}]


def test_what_link_cannot_judge_stays_as_the_tracker_had_it():
    assert count(linked(walk(1, range(1, 41)), walk(1, range(241, 281), y=300))) == 1
    assert count(linked(walk(1, range(1, 41)), walk(1, range(44, 81), label=2))) == 1  # without `class_aware`


def test_a_jerk_of_the_camera_in_a_gap_is_followed():
    warps = np.tile(np.eye(3), (100, 1, 1))
    warps[44, 0, 2] = 500  # into frame 45
    truth = walk(1, range(1, 101))
    truth[44:, [2, 4]] += 500
    parts = truth[:40], truth[60:] + np.eye(9)[ID]
    assert count(linked(*parts)) == 2
    np.testing.assert_allclose(linked(*parts, warps=warps)[:, :8], truth[:, :8], atol=1e-4)


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
def test_appearance_decides_where_motion_cannot(dtype, tmp_path):
    before, after = range(1, 41), range(71, 111)
    parts = [walk(1, before, 100, 0), walk(2, before, 112, 0), walk(3, after, 100, 0), walk(4, after, 112, 0)]
    looks = np.eye(16)[np.repeat([0, 1, 1, 0], 40)] + np.random.default_rng(0).normal(0, 0.05, (160, 16))
    looks[::7], looks[3], looks[5] = 0, np.nan, np.inf
    np.save(tmp_path / "looks.npy", looks.astype(dtype))
    assert len(ids_of(linked(*parts), [0, 80])) == 1
    result = linked(*parts, embeddings=np.load(tmp_path / "looks.npy", mmap_mode="r"))
    assert len(ids_of(result, [0, 120])) == len(ids_of(result, [40, 80])) == 1


def test_looks_bring_nobody_back_who_has_left_the_picture():
    leaves, returns = walk(1, range(1, 101)), walk(2, range(251, 351), x=1150, speed=-3, y=160)
    parts = leaves, returns, walk(3, range(1, 351), x=150, speed=0, y=400)
    looks = np.eye(16)[np.repeat([0, 0, 1], [100, 100, 350])] + np.random.default_rng(0).normal(0, 0.05, (550, 16))
    assert count(linked(*parts, embeddings=looks)) == 3


@pytest.mark.parametrize("value", [0, 1])
def test_embeddings_that_say_nothing_change_nothing(value):
    parts = walk(1, range(1, 41)), walk(2, range(61, 100)), walk(3, range(1, 100), y=500)
    np.testing.assert_array_equal(linked(*parts, embeddings=np.full((178, 8), value)), linked(*parts))


def test_a_track_is_extended_back_over_faint_detections_of_its_class():
    faint, track = walk(0, range(11, 21), score=0.4), walk(1, range(21, 61))
    result = linked(faint, track, walk(0, range(1, 21), y=400, score=0.4), walk(0, range(1, 11), score=0.4, label=1))
    assert set(range(7, 50)) <= set(result[:, SOURCE]) <= set(range(50))
    assert count(result) == 1


def test_a_track_goes_on_over_faint_detections_in_a_gap_and_beyond_its_end():
    frames = np.arange(1, 101)
    rows = walk(1, frames)
    faint = (np.abs(frames - 50) < 8) | (frames > 95)
    rows[faint, ID], rows[faint, SCORE] = 0, 0.55
    sources = linked(rows)[:, SOURCE].tolist()
    assert sources == list(range(len(sources))) and len(sources) >= 97


def test_a_brief_faint_track_is_dropped_and_a_brief_clear_one_is_not():
    result = linked(walk(1, range(1, 101)), walk(2, [50, 51, 52], y=400, score=0.5), walk(3, range(70, 78), 900, y=700))
    np.testing.assert_array_equal(np.sort(result[:, SOURCE]), [*range(100), *range(103, 111)])


def test_flashes_that_lie_on_a_line_are_nobody():
    assert count(linked(walk(1, range(1, 201)), walk(2, [40, 58, 76, 94], y=400))) == 1


def test_a_long_track_loses_no_box_however_faint():
    fading = walk(1, range(1, 201), score=np.repeat([0.9, 0.2, 0.9, 0.12], [40, 10, 90, 60]))
    result = linked(fading, walk(2, range(1, 221), y=400), walk(3, range(51, 101), y=700, score=0.3))
    assert np.isin(range(470), result[:, SOURCE]).all()


def test_jitter_is_smoothed_and_a_dance_is_not():
    truth = walk(1, range(1, 301))
    noise = np.random.default_rng(0).normal(size=(300, 4))
    dance = truth.copy()
    dance[:, BOX] += 15 * np.sin(truth[:, :1] / [3, 2.5, 3.3, 4])
    for clean, jitter, most in [(truth, 2, 0.5), (dance, 0.5, 1.05)]:
        noisy = clean.copy()
        noisy[:, BOX] += jitter * noise
        assert (linked(noisy) - clean)[:, BOX].std() < most * jitter


@pytest.mark.parametrize("stride", [5, 9, 200])
def test_frames_that_a_stride_skipped_are_filled(stride):
    result = linked(walk(1, range(1, 4 * stride + 2, stride), speed=0.5), stride=stride)
    np.testing.assert_allclose(result[:, :8], walk(1, range(1, 4 * stride + 2), speed=0.5)[:, :8], atol=1e-4)


@pytest.fixture(scope="module")
def crowd():
    scene = simulate(3, 14, 150)
    tracks = track_videos([scene.detections], "imprasso", "none", False, warps=[scene.warps])[0].numpy()
    return scene, tracks


def test_the_result_depends_on_no_unit_of_length_and_no_first_frame(crowd):
    scene, tracks = crowd
    expected = run(tracks, Evidence(scene.detections, scene.embeddings, scene.warps))
    np.testing.assert_array_equal(run(tracks, Evidence(scene.detections, scene.embeddings, scene.warps)), expected)
    scale, later = 1 / 1024, 2_000_000_000
    tracks, detections, warps = tracks.copy(), scene.detections.copy(), scene.warps.copy()
    for array in (tracks[:, BOX], detections[:, 1:5], warps[:, :2, 2]):
        array *= scale
    tracks[:, FRAME] += later
    detections[:, 0] += later
    result = run(tracks, Evidence(detections, scene.embeddings, warps, later + 1))
    np.testing.assert_array_equal(result[:, [ID, SOURCE]], expected[:, [ID, SOURCE]])
    np.testing.assert_allclose(result[:, BOX] / scale, expected[:, BOX], atol=1e-3)


def test_malformed_detections_and_warps_are_ignored(crowd):
    scene, tracks = crowd
    bad = np.tile(scene.detections[:200], (5, 1))
    bad[:200, 1], bad[200:400, 4], bad[400:600, 5], bad[600:800, 3], bad[800:, 5] = np.nan, np.inf, np.nan, -1e9, np.inf
    plain, broken = scene.warps.copy(), scene.warps.copy()
    plain[[20, 40, 60]] = np.eye(3)
    broken[20], broken[40], broken[60] = 0, np.nan, np.ones((3, 3))
    np.testing.assert_array_equal(
        run(tracks, Evidence(np.concatenate([scene.detections, bad]), warps=broken)),
        run(tracks, Evidence(scene.detections, warps=plain)),
    )


@pytest.mark.parametrize("post", ["gsi,link", "link,gsi", "link,link", "aflink,linear,link"])
def test_link_goes_with_other_steps(crowd, post):
    scene, tracks = crowd
    result = run(tracks, Evidence(scene.detections, scene.embeddings, scene.warps), post)
    assert np.isin(tracks[:, SOURCE], result[:, SOURCE]).mean() > 0.95


def test_rows_without_detections_are_linked_too():
    tracks, _ = given(walk(1, range(1, 41)), walk(2, range(51, 91)))
    tracks[:, SOURCE] = -1
    assert count(run(tracks, Evidence(np.zeros((0, 6)), np.zeros((0, 8))))) == 1


@pytest.mark.parametrize("width", [0, 8])
@pytest.mark.parametrize("frames", [[1], [1, 2, 5]])
def test_embeddings_of_a_lone_track_do_no_harm(frames, width):
    looks = np.ones((len(frames), width))
    np.testing.assert_array_equal(linked(walk(1, frames), embeddings=looks), linked(walk(1, frames)))


def test_frames_far_apart_cost_nothing():
    parts = (walk(number, first + np.arange(50), speed=0) for number, first in enumerate([1, 2e9, 2**52], 1))
    np.testing.assert_array_equal(linked(*parts)[:, ID], np.repeat([1, 2, 3], 50))


def test_identical_boxes_keep_their_ids():
    tracks, evidence = given(*(walk(identity, [*range(1, 9), *range(11, 20)]) for identity in range(1, 51)))
    result = run(tracks, evidence)
    np.testing.assert_array_equal(result[result[:, SOURCE] >= 0][:, [ID, SOURCE]], tracks[:, [ID, SOURCE]])


@pytest.mark.parametrize("seed", range(30))
def test_any_tracks_give_sound_tracks(seed):
    random = np.random.default_rng(seed)
    stride, parts = int(random.choice([1, 1, 4])), []
    for identity in [*range(1, random.integers(2, 12)), 0, 0]:
        frames = 1 + stride * np.unique(random.integers(0, random.integers(1, 80), random.integers(1, 60)))
        part = walk(identity, frames, *random.normal(0, [30, 2, 20]), label=random.integers(2))
        part[:, BOX] += random.uniform(-19, 19, (len(part), 4)) * random.random()
        part[:, SCORE] = random.random(len(part)).round(1)
        parts.append(part)
    warps = np.eye(3) + random.normal(size=(320, 3, 3)) * [[0.01, 0.01, 5], [0.01, 0.01, 5], [1e-4, 1e-4, 0]]
    looks = random.normal(size=(sum(map(len, parts)), 4))
    tracks, evidence = given(*parts, stride=stride, warps=warps * (seed % 2), embeddings=looks if seed % 3 else None)
    result = run(tracks, evidence, frame_rate=random.choice([0.01, 7, 30, 1000]))
    assert len(np.unique(result[:, [ID, LABEL]], axis=0)) == count(result) > 0


@pytest.mark.parametrize("hidden", [0, 6])
def test_a_stranger_who_goes_on_along_the_same_line_gets_another_id(hidden):
    track = walk(1, [*range(1, 61), *range(61 + hidden, 150)])
    looks = np.eye(16)[(track[:, FRAME] > 60).astype(int)] + np.random.default_rng(0).normal(0, 0.05, (len(track), 16))
    result = linked(track, embeddings=looks)
    assert count(linked(track)) == 1
    assert (ids_of(result, range(60)), ids_of(result, range(60, 150))) == ({1}, {2})


@pytest.mark.parametrize("order", [[1, 0, 3, 2], [2, 1, 0, 3]], ids=["turned", "mirrored"])
def test_no_direction_of_travel_is_preferred(crowd, order):
    scene, tracks = crowd
    sign = np.array([-1, 1, -1, 1]) if order[0] == 2 else 1
    changed, detections = tracks.copy(), scene.detections.copy()
    changed[:, BOX], detections[:, 1:5] = sign * tracks[:, BOX][:, order], sign * scene.detections[:, 1:5][:, order]
    expected = run(tracks, Evidence(scene.detections))[:, [FRAME, ID, SOURCE]]
    np.testing.assert_array_equal(run(changed, Evidence(detections))[:, [FRAME, ID, SOURCE]], expected)


def test_the_number_of_threads_changes_nothing(crowd):
    scene, tracks = crowd
    before, results = torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append(run(tracks, Evidence(scene.detections, scene.embeddings, scene.warps)))
    finally:
        torch.set_num_threads(before)
    np.testing.assert_array_equal(*results)
