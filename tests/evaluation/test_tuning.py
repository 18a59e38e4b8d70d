import json
from types import SimpleNamespace

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from mpt_torch.cli.options import chosen_config
from mpt_torch.evaluation.ranges import Range, choose_ranges, used_settings
from mpt_torch.evaluation.simulator import simulate
from mpt_torch.evaluation.trials import Trials, load_labelled
from mpt_torch.evaluation.tuning import assign_folds, search
from mpt_torch.io.sources.sequence_writer import SequenceWriter
from mpt_torch.io.tables.results import write_tracks
from mpt_torch.tracking.presets import Config, load_preset, preset_names
from tests.support.archives import write_sequence as write_scene
from tests.support.commands import combined_scores, mpt


@pytest.fixture(scope="module")
def labelled(tmp_path_factory):
    root = tmp_path_factory.mktemp("labelled")
    for seed in range(3):
        scene = simulate(seed, 5, 30)
        with SequenceWriter(root / f"scene{seed}", "scene", 25) as writer:
            writer.write(np.arange(1, 31), scene.detections, scene.embeddings, scene.warps)
            writer.finish()
        write_tracks(root / f"scene{seed}/gt/gt.txt", scene.truth)
    return root


@pytest.mark.parametrize("options", [("--post", "none"), ("--post", "gsi", "--stride", "2")])
def test_the_config_scores_as_promised(labelled, tmp_path, options):
    (tmp_path / "poor.yaml").write_text("preset: imprasso\nmax_distance: 0.1\nsequences: {scene0: {max_age: 3}}")
    common = [labelled, "--reid", "none", "--no-compile", *options]
    command = ["tune", *common, "--config", tmp_path / "poor.yaml", "--range", "max_distance=0.05:1", "--json"]
    command += ["--range", "max_age", "--trials", 20, "--batch", 16, "-o", tmp_path / "tuned.yaml"]
    report = json.loads(mpt(*command, "--logs", tmp_path / "logs"))
    scores = report["combined"]
    assert min(scores["tuned"], scores["held_out"]) > scores["before"] + 5
    assert json.loads(mpt(*command)) == report

    mpt("track", *common, "--config", tmp_path / "tuned.yaml", "-o", tmp_path / "out")
    scored = combined_scores(labelled, tmp_path / "out", *options[2:])
    assert scored["HOTA"] == pytest.approx(scores["tuned"], abs=0.1)  # files round the boxes
    events = EventAccumulator(str(next((tmp_path / "logs").iterdir()))).Reload()
    assert len(events.Scalars("settings/max_age")) == 20
    assert events.Scalars("hota/best")[-1].value == pytest.approx(scores["tuned"])


def test_one_sequence_gets_a_warning(labelled, tmp_path):
    with pytest.warns(UserWarning, match="nothing was held out"):
        assert "COMBINED" in mpt("tune", labelled / "scene0", "--trials", 3, "-o", tmp_path, "--no-compile")
    assert (tmp_path / "tuned.yaml").exists()


def toy_search(optima, trials=60):
    """A search in which each sequence scores by how near `high_score` is to its optimum."""

    def count(candidates):
        scores = np.array([[1 - abs(own["high_score"] - best) for best in optima] for own in candidates])
        return np.stack([scores, np.full_like(scores, 1), scores**2], -1)[..., None] * np.full(19, 1000)

    sequences = [SimpleNamespace(scene=str(index)) for index in range(len(optima))]
    settings = load_preset("imprasso").changed({"high_score": 0.5})
    toy = SimpleNamespace(sequences=sequences, settings=settings, count=count, expect=lambda _: None)
    return list(search(toy, {"high_score": Range(0, 1)}, trials, batch=16, folds=len(optima)))[-1]


def test_only_a_gain_that_does_not_carry_over_is_warned_of():
    agreed = toy_search([0.8, 0.8])
    assert agreed.candidates[agreed.best]["high_score"] == pytest.approx(0.8, abs=0.02)
    assert agreed.caution() is None
    assert agreed.objection() is None
    opposed = toy_search([0.1, 0.8])
    assert "does not carry over" in opposed.caution()
    assert "on held-out sequences, tuning lost" in opposed.objection()


def test_a_fold_learns_nothing_from_the_sequence_that_it_holds_out():
    one, other = toy_search([0.2, 0.7]), toy_search([0.9, 0.7])
    own = np.flatnonzero(one.proposers == one.folds[0])
    assert len(own) > 10
    assert [one.candidates[index] for index in own] == [other.candidates[index] for index in own]
    assert one.candidates != other.candidates


def test_one_scene_stays_in_one_fold():
    folds = assign_folds(["a", "b", "a", "c", "b"], 5, 0)
    assert (folds[0], folds[1], sorted(set(folds))) == (folds[2], folds[4], [0, 1, 2])


def default_ranges(root, settings, embeddings=True):
    trials = Trials(load_labelled([root / "scene0"], Config(settings), embeddings=embeddings), settings)
    return choose_ranges(settings, used_settings(trials.plans({}), 1))


def test_only_settings_in_use_are_searched(labelled):
    settings = load_preset("imprasso")
    full = default_ranges(labelled, settings).keys()
    bare = default_ranges(labelled, settings.changed({"post": "none", "occlusion_aware_births": False}), False).keys()
    assert {"gsi_tau", "max_gap", "max_overlap", "max_fused_distance"} <= full - bare
    assert {"high_score", "max_age", "max_distance", "velocity_noise"} <= bare
    assert not {"score_scale", "frame_rate", "acceleration_noise", "ema_momentum"} & full


@pytest.mark.parametrize("preset", preset_names())
def test_default_ranges_are_valid_and_hold_the_preset(labelled, preset):
    settings = load_preset(preset).changed({"post": "none"})
    for name, (low, high, _) in default_ranges(labelled, settings).items():
        ends = [getattr(settings.changed({name: end}), name) for end in (low, high)]
        assert ends[0] <= getattr(settings, name) <= ends[1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("max_aeg=1:2", "did you mean 'max_age'"),
        ("filter", "tune once for each value"),
        ("high_score=0:2", "high_score cannot be '2'"),
        ("max_age=5", "LOW:HIGH"),
        ("max_age=9:5", "LOW must be under HIGH"),
        ("max_age=0:5:log", "above 0"),
    ],
)
def test_a_bad_range_is_named(text, message):
    with pytest.raises(ValueError, match=message):
        choose_ranges(load_preset("imprasso"), set(), [text])


def test_a_frame_rate_that_is_named_overrules_the_source_s_even_at_its_base_value(tmp_path):
    write_scene(tmp_path / "walk", 0)
    (tmp_path / "walk/gt").mkdir()
    (tmp_path / "walk/gt/gt.txt").write_text("1,1,10,20,40,100,1,1,1\n")
    (tmp_path / "walk/seqinfo.ini").write_text("[Sequence]\nframeRate=7\n")
    for changes, rate in (([], 7), (["frame_rate=30"], 30)):
        config = chosen_config(None, None, changes)
        (plan,) = Trials(load_labelled([tmp_path / "walk"], config), config.settings).plans({})
        assert plan.settings.frame_rate == rate
