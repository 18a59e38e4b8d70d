"""An upgrade redoes no finished work: what the user asked for decides, and not our defaults or our code."""

from pathlib import Path

import pytest

from mpt_torch import Tracker, track_files
from mpt_torch.archive import progress
from mpt_torch.tracking import presets
from tests.released.record import FROM_VIDEO
from tests.support.archives import files_in
from tests.support.commands import mpt

pytestmark = [pytest.mark.usefixtures("released"), pytest.mark.filterwarnings("error:.*set aside")]
EARLIER = "from an earlier version"


@pytest.fixture
def other_defaults(monkeypatch):
    """Turns this release into one whose presets differ."""

    def upgrade():
        read = presets._read_preset
        monkeypatch.setattr(presets, "_read_preset", lambda name: read(name).changed({"max_age": 77, "min_score": 0.2}))
        monkeypatch.setattr(progress, "__version__", "99")

    return upgrade


def assert_kept(folder, *command):
    before = files_in(Path(folder), hidden=True)
    printed = mpt(*command, "-o", folder)
    assert "0 done, 1 skipped" in printed
    assert (printed.count(EARLIER), printed.count("--force")) == (1, 1)
    assert files_in(Path(folder), hidden=True) == before


@pytest.mark.parametrize("later", [False, True])
def test_a_finished_job_stays_finished_as_typed(release, later, other_defaults):
    if later:
        other_defaults()
    assert_kept("finished-default", "track", "walk")
    assert_kept("finished", "track", "walk", "--preset", "imprasso")
    if release == "398d699":
        assert_kept("finished-changed", "track", "walk", "--set", "confirm_hits=3", "--post", "none")
        assert_kept("finished-video", "track", "video", *FROM_VIDEO)
        assert_kept("detected-video", "detect", "video", *FROM_VIDEO)


@pytest.mark.parametrize("options", [("--force",), ("--set", "max_age=9"), ("--preset", "sort"), ("--stride", 2)])
def test_another_request_is_done_again(options):
    printed = mpt("track", "walk", "-o", "finished-default", "--no-compile", *options)
    assert "1 done, 0 skipped" in printed
    assert EARLIER not in printed + mpt("track", "walk", "-o", "finished-default", *options[: 2 * (len(options) - 1)])


@pytest.mark.parametrize("release", ["398d699"])
def test_upright_is_not_taken_for_the_default_once_they_differ():
    assert "1 done, 0" in mpt("track", "walk", "-o", "finished-default", "--preset", "upright", "--no-compile")


@pytest.mark.filterwarnings("error:.*starts again")
def test_an_unfinished_source_goes_on_as_typed():
    assert "resumed" in mpt("track", "walk", "-o", "killed-default", "--no-compile")


@pytest.mark.parametrize("release", ["398d699"])
def test_an_unfinished_video_goes_on_or_says_why_not(recwarn):
    printed = mpt("track", "video", "-o", "killed-video", "--no-compile", *FROM_VIDEO)
    assert "2 tracks" in printed
    assert "resumed" in printed or any("earlier version" in str(warning.message) for warning in recwarn)


@pytest.mark.parametrize("release", ["398d699"])
@pytest.mark.parametrize("as_object", [False, True])
def test_today_s_results_outlast_the_next_upgrade(as_object, other_defaults, recwarn):
    def track():
        tracker = {"preset": Tracker.from_preset(max_distance=1.2)} if as_object else {"max_distance": 1.2}
        return track_files("walk", output="today", compile=False, **tracker)["walk"]

    before = track()
    other_defaults()
    assert track() == before
    assert sum(EARLIER in str(warning.message) for warning in recwarn) == 1
