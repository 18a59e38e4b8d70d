import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

from mpt_torch import Tracker
from mpt_torch.evaluation.simulator import simulate
from mpt_torch.io.saved_state import load_state, named_tensors, read_saved, save_state
from mpt_torch.tracking.presets import preset_names
from tests.support.stepping import frame_of


def advance(tracker, state, scenes, frames):
    for frame in frames:
        detections, warp = frame_of(scenes, frame)
        state, _ = tracker(state, detections, warp=warp)
    return state


@pytest.fixture
def saved(tmp_path):
    tracker = Tracker.from_preset("imprasso")
    save_state(tmp_path / "state", tracker.init_state(2, 4, embedding_dim=8), tracker)
    return tmp_path / "state", tracker


def rewrite(path, tensors=(), **metadata):
    with safe_open(path, "pt") as file:
        metadata = {**file.metadata(), **metadata}
    content = {name: tensor.clone() for name, tensor in load_file(path).items()}
    save_file({**content, **dict(tensors)}, path, metadata)


@pytest.mark.parametrize("preset", preset_names())
def test_a_save_and_load_in_the_middle_changes_nothing(preset, tmp_path):
    tracker, scenes = Tracker.from_preset(preset), [simulate(seed, frames=8, people=5) for seed in (1, 2)]
    state = advance(tracker, tracker.init_state(2, 16), scenes, range(1, 5))
    save_state(tmp_path / "state", state, tracker)
    resumed = advance(tracker, load_state(tmp_path / "state", tracker), scenes, range(5, 9))
    whole = advance(tracker, state, scenes, range(5, 9))
    assert whole.ids.any()
    torch.testing.assert_close(named_tensors(resumed), named_tensors(whole), rtol=0, atol=0)


def test_the_names_of_version_1_stay(saved):
    assert set(load_file(saved[0])) == {
        *("ids", "age", "hits", "scores", "labels", "last_id", "steps"),
        *("motion.mean.0", "motion.mean.1", "motion.covariance.0", "motion.covariance.1", "motion.covariance.2"),
        *("memory.total", "memory.count", "memory.bank", "memory.cursor"),
    }


def test_version_1_gives_every_class_the_scale_that_they_shared(tmp_path):
    tracker, scenes, path = Tracker.from_preset("default"), [simulate(0, 5, 30)], tmp_path / "state"
    state = advance(tracker, tracker.init_state(capacity=16), scenes, range(1, 25))
    save_state(path, state, tracker)
    with safe_open(path, "pt") as file:
        metadata = file.metadata() | {"version": "1"}
    kept = {name: own.clone() for name, own in load_file(path).items() if not name.startswith("course")}
    del kept["statistics.class_scores"]
    save_file(kept, path, metadata)
    loaded = load_state(path, tracker)
    assert state.statistics.scores.all()
    assert (loaded.statistics.class_scores == state.statistics.scores[:, :, None]).all()
    assert torch.equal(*(advance(tracker, own, scenes, range(25, 27)).ids for own in (loaded, state)))


def test_extras_and_notes_come_back(saved):
    path, tracker = saved
    save_state(path, tracker.init_state(), tracker.settings, extras={"rows": torch.arange(3)}, notes={"frame": 7})
    _, extras, notes = read_saved(path, tracker)
    assert (extras["rows"].tolist(), notes) == ([0, 1, 2], {"frame": 7})


def test_only_numbers_and_the_budget_may_differ(saved):
    assert load_state(saved[0], Tracker.from_preset("imprasso", max_age=5, solver_budget=4)).capacity == 4
    with pytest.raises(ValueError, match="other settings: filter=deepsort, not botsort"):
        load_state(saved[0], Tracker.from_preset("imprasso", filter="botsort"))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: rewrite(path, version="3"), "version 3 needs a newer"),
        (lambda path: rewrite(path, format="pt"), "not a saved tracker state"),
        (lambda path: rewrite(path, settings="[]"), "settings are damaged"),
        (lambda path: rewrite(path, {"hits": torch.zeros(3)}), r"hits must be torch.float32 \[2, 4\]"),
        (lambda path: rewrite(path, {"stray": torch.zeros(3)}), "only one of them has stray"),
        (lambda path: path.write_bytes(path.read_bytes()[:-9]), "damaged"),
        (lambda path: torch.save({}, path), "not a saved state"),
    ],
)
def test_a_bad_file_is_named_with_the_cause(saved, damage, message):
    damage(saved[0])
    with pytest.raises(ValueError, match=f"{saved[0].name}.*{message}"):
        load_state(*saved)


@pytest.mark.parametrize("cursor", [-1, 16])
def test_a_cursor_outside_the_feature_bank_is_refused(tmp_path, cursor):
    tracker = Tracker.from_preset("imprasso")
    save_state(path := tmp_path / "state.safetensors", tracker.init_state(1, embedding_dim=4), tracker)
    with safe_open(path, "pt") as file:
        metadata = file.metadata()
    tensors = load_file(path)
    tensors["memory.cursor"] = torch.full_like(tensors["memory.cursor"], cursor)
    save_file(tensors, tmp_path / "damaged.safetensors", metadata)
    with pytest.raises(ValueError, match=r"memory\.cursor must lie in 0\.\.15"):
        load_state(tmp_path / "damaged.safetensors", tracker)
