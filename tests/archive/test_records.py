"""What a second run does again."""

import json
import os

import pytest

from mpt_torch.archive import checkpoints, workspace
from tests.support.archives import EAGER, checkpoints_in, files_in, write_sequence
from tests.support.commands import mpt


@pytest.fixture
def track(tmp_path):
    for index, name in enumerate("ab"):
        write_sequence(tmp_path / "in" / name, index, frames=20)
    return lambda *options, to="out", **status: mpt(
        "track", tmp_path / "in", "-o", tmp_path / to, *EAGER, *options, **status
    )


@pytest.fixture
def interrupted(track, tmp_path, small_rounds, monkeypatch):
    """The checkpoint that Ctrl-C left."""

    def save_and_stop(video):
        save(video)
        raise KeyboardInterrupt

    save = checkpoints.save_checkpoint
    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "save_checkpoint", save_and_stop)
        track("--checkpoint-every", 0, status=130)
    assert not files_in(tmp_path / "out")
    (path,) = checkpoints_in(tmp_path / "out")
    return path


def test_finished_videos_are_skipped_until_something_changes(track, tmp_path):
    assert "2 done, 0 skipped" in track()
    first, written = files_in(tmp_path / "out"), (tmp_path / "out/a.txt").stat().st_mtime_ns
    assert "0 done, 2 skipped" in track("--batch", 1)
    assert (tmp_path / "out/a.txt").stat().st_mtime_ns == written
    assert "2 done again because the settings changed" in track("--set", "birth_score=0.9")
    assert files_in(tmp_path / "out") != first
    track()
    (tmp_path / "out/a.txt").write_text("")
    assert "1 done again because the result was changed or removed" in track()
    next((tmp_path / "out/.mpt/records").iterdir()).write_text("{")
    assert "1 done again because the record was damaged" in track()
    assert "2 done, 0 skipped" in track("--force")
    assert files_in(tmp_path / "out") == first


@pytest.mark.parametrize("name", ["det/det.txt", "det/embeddings.npy", "cmc.txt"])
def test_each_input_is_watched_even_if_it_keeps_its_size_and_date(track, tmp_path, name):
    track()
    path = tmp_path / "in/b" / name
    before, data = path.stat(), bytearray(path.read_bytes())
    data[-4] ^= 1
    path.write_bytes(data)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert "1 done again because the input changed" in track()


def test_a_moved_archive_is_still_finished(track, tmp_path):
    track()
    (tmp_path / "in").rename(tmp_path / "moved")
    (tmp_path / "out").rename(tmp_path / "results")
    assert "2 skipped" in mpt("track", tmp_path / "moved", "-o", tmp_path / "results", *EAGER)


def test_a_record_of_a_later_release_is_refused(track, tmp_path):
    track()
    for path in (tmp_path / "out/.mpt/records").iterdir():
        path.write_text(json.dumps({**json.loads(path.read_text()), "version": 2}))
    with pytest.raises(ValueError, match=r"has version 2, and this release .* reads version 1"):
        track()
    assert "2 done" in track("--force")


def test_a_video_goes_on_from_its_checkpoint(track, interrupted, tmp_path):
    assert "resumed at frame" in track()
    track(to="undisturbed")
    assert files_in(tmp_path / "out", hidden=True) == files_in(tmp_path / "undisturbed", hidden=True)


@pytest.mark.parametrize("change", ["settings", "checkpoint.safetensors", "tracks.rows"])
def test_a_checkpoint_that_does_not_fit_is_dropped(track, interrupted, tmp_path, change):
    options = ("--set", "birth_score=0.9") * (change == "settings")
    if not options:
        os.truncate(interrupted.with_name(change), 50)
    with pytest.warns(UserWarning, match="starts again"):
        assert "resumed" not in track(*options)
    track(*options, to="undisturbed")
    assert files_in(tmp_path / "out") == files_in(tmp_path / "undisturbed")


def test_a_video_that_another_run_holds_is_left_to_it(track, interrupted, tmp_path, monkeypatch):
    monkeypatch.setattr(workspace, "_PATIENCE", 0)
    other = workspace.Workspace(interrupted.parent)
    other.path("result.partial").write_text("theirs")
    with pytest.raises(ValueError, match=r"(?s)1 of 2 sources failed.*another run is working on it"):
        track()
    assert other.path("result.partial").read_text() == "theirs"
    other.release(finished=False)
