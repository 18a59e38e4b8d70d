import warnings
from collections import defaultdict

import numpy as np
import pytest
import torch

from mpt_torch import Detections, MultiStreamTracker, StreamTracker, Tracker, save_state, track_videos
from mpt_torch.engines import aoti
from mpt_torch.evaluation.simulator import simulate
from mpt_torch.streams.inputs import pack
from mpt_torch.tracking.presets import preset_names
from tests.support.streaming import alone, assert_same_rows, embeddings_of, rows_of

PERSON = np.array([[10, 20, 50, 120, 0.9]])
OTHER = np.array([[300, 20, 340, 120, 0.9]])
BOTH = np.concatenate([PERSON, OTHER])


def streams(**options):
    return MultiStreamTracker("imprasso", **{"compile": False, **options})


def ids(tracks):
    return tracks[:, 4].tolist()


def test_200_streams_that_come_and_go_get_the_result_that_they_get_alone(tmp_path):
    random, ticks = np.random.default_rng(0), 36
    scenes = [simulate(seed, people=int(random.integers(1, 14)), frames=ticks) for seed in range(200)]
    joins = random.integers(1, ticks - 8, 200)
    leaves = np.minimum(joins + random.integers(5, 18, 200), ticks)
    frames = [
        [a, *(f for f in range(a + 1, b + 1) if random.random() > 0.3)] for a, b in zip(joins, leaves, strict=True)
    ]
    looks, moves, ages = random.random(200) < 0.3, random.random(200) < 0.3, random.choice([2, 35], 200)

    tracker, results, ended = streams(), defaultdict(list), defaultdict(list)
    for tick in range(1, ticks + 1):
        for stream in np.flatnonzero(joins == tick).tolist():
            tracker.add(stream, max_age=int(ages[stream]))
        due = [stream for stream in random.permutation(200).tolist() if tick in frames[stream]]
        tracked = tracker.update(
            {stream: rows_of(scenes[stream], tick) for stream in due},
            times={stream: 1.7e9 + stream + tick / 30 for stream in due},
            embeddings={stream: embeddings_of(scenes[stream], tick) for stream in due if looks[stream]},
            warps={stream: scenes[stream].warps[tick - 1] for stream in due if moves[stream]},
        )
        for stream in due:
            results[stream].append(tracked[stream])
            ended[stream].append(tracker.ended.get(stream, []))
        for stream in np.flatnonzero(leaves == tick).tolist():
            ended[stream].append(tracker.remove(stream))
        if tick == ticks // 2:
            tracker.save(tmp_path / "streams.safetensors")
            names, tracker = tracker.names, streams()
            assert tracker.load(tmp_path / "streams.safetensors") == names

    assert tracker.names == []
    bare = {age: Tracker.from_preset("imprasso", max_age=age) for age in (2, 35)}
    for stream, scene in enumerate(scenes):
        expected = alone(bare[ages[stream]], scene, frames[stream], appearance=looks[stream], warps=moves[stream])
        assert_same_rows(np.concatenate(results[stream]), np.concatenate([rows for rows, _ in expected]))
        kept = [set(), *(kept for _, kept in expected), set()]
        assert ended[stream] == [sorted(kept[step] - kept[step + 1]) for step in range(len(kept) - 1)]
    assert sum(bool(gone) for own in ended.values() for gone in own[:-1]) > 20


@pytest.mark.parametrize("preset", preset_names())
def test_every_preset_gives_the_bare_result_while_it_grows_and_moves(preset):
    scene, crowd = simulate(1, people=14, frames=12), simulate(2, people=30, frames=12)
    tracker, other = (MultiStreamTracker(preset, compile=False) for _ in range(2))
    other.update({"crowd": rows_of(crowd, 1)})
    frames = [1, 2, 3, 5, 6, 7, 8, 11, 12]
    for frame, (expected, _) in zip(
        frames, alone(Tracker.from_preset(preset), scene, frames, appearance=True), strict=True
    ):
        if frame == 6:
            tracker.move("door", other)
            assert tracker.names == []
            tracker = other
        inputs = {"times": {"door": frame / 30}, "embeddings": {"door": embeddings_of(scene, frame)}}
        assert_same_rows(tracker.update({"door": rows_of(scene, frame)}, **inputs)["door"], expected)
        other.update({"crowd": rows_of(crowd, frame)})


@pytest.mark.parametrize("preset", ["sort", "bytetrack"])
def test_a_track_that_was_shown_ends_once_and_never_returns(preset):
    scene, tracker = simulate(3, people=10, frames=40, miss_rate=0.2), StreamTracker(preset, compile=False, max_age=2)
    shown, ended = set(), []
    for frame in range(1, 41):
        visible = set(ids(tracker.update(rows_of(scene, frame))))
        shown, ended = shown | visible, ended + tracker.ended
        assert not visible & set(ended)
    assert ended
    assert sorted(ended + tracker.reset()) == sorted(shown)


def test_revisions_give_the_result_of_a_whole_video():
    scene = simulate(4, people=20, frames=50, miss_rate=0.1, duplicate_rate=0.1)
    tracker, taken, revised = StreamTracker("multi-hypothesis", compile=False), {}, 0
    for frame in range(1, 51):
        taken |= {(frame, row[4]): row[7] for row in tracker.update(rows_of(scene, frame))}
        taken |= {(frame - row[8], row[4]): row[7] for row in tracker.revisions}
        revised += len(tracker.revisions)
    whole = track_videos([scene.detections], preset="multi-hypothesis", post="none", compile=False)[0].tolist()
    first_rows = np.searchsorted(scene.detections[:, 0], np.arange(51))
    assert revised
    assert {key: index for key, index in taken.items() if index >= 0} == {
        (row[0], row[1]): row[8] - first_rows[int(row[0])] for row in whole
    }


def test_a_network_s_predictions_reach_the_step():
    tracker = MultiStreamTracker("centertrack++", compile=False)
    tracker.update(dict.fromkeys("ab", PERSON))
    jump = Detections(
        OTHER[:, :4], OTHER[:, 4], displacements=[[-290, 0]], tracked_boxes=PERSON[:, :4], adjacent_iou=[0]
    )
    assert [ids(own) for own in tracker.update({"a": jump, "b": OTHER}).values()] == [[1], [2]]


def test_one_compile_serves_every_size(monkeypatch):
    scenes = [simulate(seed, people=people, frames=70) for seed, people in enumerate((3, 40, 12))]
    compiled, eager = streams(compile=True), streams()
    for frame in range(1, 71):
        given = {name: rows_of(scenes[name], frame) for name in range(3) if name * 5 < frame < 80 - 30 * (name == 1)}
        with warnings.catch_warnings(action="error"):
            actual = compiled.update(given)
        for name, expected in eager.update(given).items():
            assert_same_rows(actual[name], expected)
        assert compiled.ended == eager.ended
        monkeypatch.setattr(aoti, "build_package", None)


def test_capacity_follows_the_crowd():
    tracker = streams(max_age=1)
    crowd = np.array([[60 * x, 0, 60 * x + 40, 100, 0.9] for x in range(150)])
    assert ids(tracker.update({"a": crowd})["a"]) == list(range(1, 151))
    for _ in range(64):
        assert ids(tracker.update({"a": crowd[:2]})["a"]) == [1, 2]
    assert tracker._pool.state.capacity == 8


def test_results_have_the_kind_of_the_detections():
    boxes, scores = torch.tensor(BOTH[:, :4]).half(), torch.tensor([0.9, 0.9], requires_grad=True)
    labelled = Detections(boxes, scores, labels=torch.tensor([0, 7]))
    given = {
        "array": BOTH,
        "list": BOTH.tolist(),
        "tensor": torch.tensor(BOTH),
        "fields": labelled,
        "none": None,
        "0": [],
    }
    results = streams().update(given)
    assert [type(own) for own in results.values()] == [*[np.ndarray] * 2, *[torch.Tensor] * 2, *[np.ndarray] * 2]
    np.testing.assert_allclose(results["array"], [[*PERSON[0, :4], 1, 0.9, 0, 0], [*OTHER[0, :4], 2, 0.9, 0, 1]], 1e-5)
    assert results["fields"][:, 6].tolist() == [0, 7]
    assert results["none"].shape == results["0"].shape == (0, 8)


def test_supervision_detections_come_back_with_ids_and_their_other_fields():
    sv = pytest.importorskip("supervision")
    tracker = StreamTracker("imprasso", compile=False)
    tracker.update(sv.Detections(BOTH[:, :4], confidence=BOTH[:, 4], class_id=np.array([0, 2])))
    boxes = np.array([OTHER[0, :4], [100, 0, 150, 90], PERSON[0, :4]])
    data = {"class_name": np.array(["car", "faint", "person"])}
    given = sv.Detections(boxes, confidence=np.array([0.9, 0.2, 0.9]), class_id=np.array([2, 0, 0]), data=data)
    tracked = tracker.update(given)
    assert (tracked.tracker_id.tolist(), tracked["class_name"].tolist()) == ([2, 1], ["car", "person"])
    empty = sv.Detections.empty()
    assert len(tracker.update(empty).tracker_id) == 0
    assert given.tracker_id is empty.tracker_id is None


def test_one_stream_reports_lost_and_ended_tracks_and_resumes(tmp_path):
    tracker = StreamTracker("imprasso", compile=False, max_age=2)
    tracker.update(BOTH)
    assert ids(tracker.update(PERSON)) == [1]
    tracker.save(tmp_path / "saved")
    assert tracker.reset() == [1, 2]
    assert ids(tracker.update(OTHER)) == [1]
    tracker.load(tmp_path / "saved")
    np.testing.assert_allclose(tracker.lost(), [[*OTHER[0, :4], 2, 0.9, 0, -1]], 1e-5)
    assert [(ids(tracker.update(PERSON)), tracker.ended) for _ in range(3)] == [([1], []), ([1], [2]), ([1], [])]


def test_time_stamps_age_tracks_and_may_run_backwards():
    tracker = StreamTracker("imprasso", compile=False, frame_rate=10)
    assert [ids(tracker.update(PERSON, time=time)) for time in (50, 53, 2, 2, 6)] == [[1], [1], [1], [1], [2]]
    assert tracker.ended == [1]


def test_a_reset_or_a_setting_touches_one_stream():
    tracker = streams()
    with torch.inference_mode():
        tracker.update({"a": BOTH, "b": BOTH, "c": None})
    assert tracker.reset("a") == [1, 2]
    tracker.set("c", birth_score=0.95)
    results = tracker.update(dict.fromkeys("abc", OTHER))
    assert [ids(results[name]) for name in "abc"] == [[1], [2], []]


def test_settings_come_from_a_config_or_a_tracker(tmp_path):
    (tmp_path / "site.yaml").write_text("preset: imprasso\nsequences: {b: {birth_score: 0.95}}")
    results = MultiStreamTracker(config=tmp_path / "site.yaml", compile=False).update(dict.fromkeys("ab", PERSON))
    assert [ids(results[name]) for name in "ab"] == [[1], []]
    trained = Tracker.from_preset("imprasso", max_distance=torch.nn.Parameter(torch.tensor(0.3)))
    assert MultiStreamTracker(trained).settings.max_distance == 0.3


def test_unique_ids_survive_resets_saves_and_moves(tmp_path):
    tracker = streams(unique_ids=True)
    tracker.add("a", number=7)
    assert [ids(own) for own in tracker.update(dict.fromkeys("ab", PERSON)).values()] == [[7e9 + 1], [8e9 + 1]]
    assert tracker.reset("a") == [7_000_000_001]
    tracker.remove("b")
    tracker.save(tmp_path / "saved")
    tracker = streams(unique_ids=True)
    tracker.load(tmp_path / "saved")
    assert [ids(own) for own in tracker.update(dict.fromkeys("ab", PERSON)).values()] == [[7e9 + 2], [9e9 + 1]]

    other = streams(unique_ids=True)
    other.add("c", number=9)
    tracker.move("a", other)
    with pytest.warns(UserWarning, match="'b' gets a new number"):
        tracker.move("b", other)
    assert [ids(own) for own in other.update(dict.fromkeys("abc", PERSON)).values()] == [
        [7e9 + 2],
        [10e9 + 1],
        [9e9 + 1],
    ]


def test_some_streams_or_none_can_be_saved(tmp_path):
    tracker = streams()
    tracker.save(tmp_path / "none")
    assert tracker.load(tmp_path / "none") == []
    tracker.update({"a": PERSON, "door": BOTH})
    tracker.save(tmp_path / "door", "door")
    with pytest.raises(ValueError, match="'door' is already here"):
        tracker.load(tmp_path / "door")
    tracker.remove("door")
    assert tracker.load(tmp_path / "door") == ["door"]
    assert ids(tracker.update({"door": OTHER})["door"]) == [2]
    save_state(tmp_path / "bare", Tracker(tracker.settings).init_state(), tracker.settings)
    with pytest.raises(ValueError, match="bare state"):
        tracker.load(tmp_path / "bare")


@pytest.mark.parametrize(
    ("detections", "options", "message"),
    [
        (np.zeros((2, 4)), {}, r"'b': detections must have shape \[M, 5\]"),
        ("boxes.txt", {}, "'b': detections must be an array"),
        (PERSON * [1, 1, 1, 1, 100], {}, "'b': scores run from 90 to 90.*score_scale"),
        (np.zeros((10_001, 5)), {}, "the limit is 10000"),
        (Detections(torch.zeros(1, 2, 4), torch.zeros(1, 2)), {}, r"boxes must have shape \[M, 4\]"),
        (PERSON, {"embeddings": {"b": np.ones((2, 8))}}, r"embeddings must have shape \[1, D\]"),
        (PERSON, {"embeddings": {"a": np.ones((1, 4)), "b": np.ones((1, 8))}}, "must have length 4, not 8"),
        (PERSON, {"warps": {"b": np.eye(2)}}, "the warp must have shape"),
        (PERSON, {"times": {"b": float("nan")}}, "'b': the time must be a number"),
        (PERSON, {"times": {"c": 1}}, "times has stream 'c'"),
    ],
)
def test_bad_input_names_its_stream_and_advances_none(detections, options, message):
    tracker = streams()
    with pytest.raises((ValueError, TypeError), match=message):
        tracker.update({"a": OTHER, "b": detections}, **options)
    assert ids(tracker.update({"a": PERSON})["a"]) == [1]


def test_suspect_detections_give_one_warning():
    tracker = streams()
    given = {
        "broken": np.array([[5, 5, 5, 9, 0.9]]),
        "faint": PERSON * [1, 1, 1, 1, 0.25],
        "small": PERSON / [200, 200, 200, 200, 1],
    }
    with pytest.warns(UserWarning) as caught:
        for _ in range(32):
            tracker.update(given)
    messages = [str(warning.message) for warning in caught]
    for start in ("'broken': detections with NaN", "'faint': no track has started", "'small': the boxes look norm"):
        assert sum(start in message for message in messages) == 1
    assert tracker.ignored("broken") == 32


def test_tensors_of_an_accelerator_are_packed_as_arrays_are():
    arrays = {0: np.ones((2, 5)), 2: np.full((3, 6), 2.0), 3: np.full((1, 6), 3.0)}
    tensors = {row: torch.tensor(part).float() for row, part in arrays.items()}
    expected = pack(arrays, (4, 3, 6), torch.device("cpu"))
    for parts in (tensors, {**tensors, 2: arrays[2]}):
        assert torch.equal(pack(parts, (4, 3, 6), torch.device("cpu")), expected)
