"""What a user's names and changes come to."""

import numpy as np
import pytest

from mpt_torch import StreamTracker, Tracker
from mpt_torch.evaluation.simulator import simulate
from mpt_torch.tracking.changes import unread
from mpt_torch.tracking.presets import dump_config, load_config, load_preset, preset_names
from mpt_torch.tracking.settings import NUMERIC, Settings
from tests.support.stepping import run_scenes


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("SORT", "sort"),
        ("DEFAULT", "default"),
        ("ImprAsso", "imprasso"),
        ("BoT-SORT", "botsort"),
        ("sr_tracker", "sr-tracker"),
        ("CenterTrack", "centertrack++"),
    ],
)
def test_a_preset_s_name_matches_whatever_its_case_and_punctuation(typed, meant):
    assert load_preset(typed) == load_preset(meant)


def test_so_do_settings_and_their_choices():
    settings = Tracker.from_preset("imprasso", **{"Max-Age": 7, "motionDistance": "GIoU"}).settings
    assert (settings.max_age, settings.motion_distance) == (7, "giou")


@pytest.mark.parametrize(
    ("theirs", "ours"), [("track_buffer", "max_age"), ("min_hits", "confirm_hits"), ("track_thresh", "high_score")]
)
def test_another_tracker_s_option_points_to_ours(theirs, ours):
    with pytest.raises(ValueError, match=f"here the setting for that is '{ours}'"):
        StreamTracker(**{theirs: 3})


@pytest.mark.parametrize(
    "call", [lambda: load_preset("norfair"), lambda: Tracker(speed=3), lambda: Tracker(filter="particle")]
)
def test_no_hint_is_given_where_none_is_close(call):
    with pytest.raises(ValueError, match=r"unknown|cannot be") as error:
        call()
    assert "did you mean" not in str(error.value)


@pytest.mark.parametrize(
    ("preset", "name", "needs"),
    [
        ("default", "max_fading", "fading=true"),
        ("imprasso", "foot_weight", "buffered"),
        ("sort", "frame_width", "default"),
    ],
)
def test_a_setting_that_can_have_no_effect_says_so(preset, name, needs, tmp_path):
    (tmp_path / "mine.yaml").write_text(f"preset: {preset}\n{name}: 3\n")
    calls = [
        lambda: Tracker.from_preset(preset, **{name: 3}),
        lambda: load_config(tmp_path / "mine.yaml"),
        lambda: StreamTracker(preset, compile=False).set(**{name: 3}),
    ]
    for call in calls:
        with pytest.warns(UserWarning, match=f"{name} has no effect.*{needs}"):
            call()


@pytest.mark.parametrize("preset", preset_names())
def test_what_is_called_unread_changes_nothing(preset):
    settings, scenes = load_preset(preset), [simulate(0, 6, 8, miss_rate=0.2)]
    changes = {name: max(getattr(settings, name) * 0.5, 0.5) for name in unread(settings) if name in NUMERIC}
    changed = settings.model_copy(update=changes)
    tracker = Tracker(settings)
    for name in changes:
        getattr(tracker, name).fill_(getattr(changed, name))
    np.testing.assert_array_equal(run_scenes(tracker, scenes)[0], run_scenes(Tracker(settings), scenes)[0])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("preset", preset_names())
def test_a_config_of_every_setting_reads_back_without_a_word(preset, tmp_path):
    (tmp_path / "all.yaml").write_text(text := dump_config(load_preset(preset)))
    assert load_config(tmp_path / "all.yaml").settings == load_preset(preset)
    assert ("birth_score: auto" in text) == (preset == "default")


@pytest.mark.parametrize(
    "changes", [{"filter": "deepsort"}, {"postpone_missing": True, "max_age": 9}, {"matching": "two_stage"}]
)
def test_a_part_that_default_has_its_own_of_is_changed_in_upright(changes):
    with pytest.warns(UserWarning, match="`upright` takes its place"):
        assert Tracker.from_preset(**changes).settings == load_preset("upright").changed(changes)


def test_what_only_default_can_do_is_refused_elsewhere():
    for changes in ({"birth_score": "auto"}, {"return_window": 5}, {"adaptive": True}):
        with pytest.raises(ValueError, match="the preset `default`"):
            Tracker(Settings(), **changes)
