import pytest

from mpt_torch import Tracker
from mpt_torch.tracking.presets import dump_config, load_config, load_preset


@pytest.mark.parametrize(
    ("preset", "overrides", "message"),
    [
        ("impraso", {}, "unknown preset 'impraso'; did you mean 'imprasso'"),
        ("imprasso", {"max_overlapp": 0.5}, "did you mean 'max_overlap'"),
        ("imprasso", {"motion_distance": "dio"}, "did you mean 'diou'"),
        ("imprasso", {"high_score": 60}, "high_score cannot be 60.*less than or equal to 1"),
        ("imprasso", {"high_score": [0.5, -1]}, "high_score cannot be -1"),
    ],
)
def test_a_bad_setting_is_named(preset, overrides, message):
    with pytest.raises(ValueError, match=message):
        Tracker.from_preset(preset, **overrides)


def test_a_config_builds_on_a_preset_and_survives_a_round_trip(tmp_path):
    path = tmp_path / "mine.yaml"
    path.write_text("preset: imprasso\nmax_age: 10\nsequences:\n  cam: {birth_score: 0.8}\n")
    config = load_config(path)
    assert config.settings == load_preset("imprasso").changed({"max_age": 10})
    assert config.sequences == {"cam": {"birth_score": 0.8}}
    path.write_text(dump_config(config.settings))
    assert load_config(path).settings == config.settings


def test_a_config_runs_no_code(tmp_path):
    path = tmp_path / "bad.yaml"
    path.write_text(f"max_age: !!python/object/apply:os.mkdir ['{tmp_path / 'ran'}']")
    with pytest.raises(ValueError, match=r"bad\.yaml"):
        load_config(path)
    assert not (tmp_path / "ran").exists()
