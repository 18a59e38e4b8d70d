"""`track_frames`, and cameras with a detector of the user's own."""

import csv
import sys
import threading

import numpy as np
import psutil
import pytest

from mpt_torch import track_files, track_frames
from mpt_torch.io.video import feeds
from mpt_torch.io.video.decoding import read_frames
from tests.support.commands import mpt
from tests.support.own_detectors import QUICK, QUICK_FLAGS, SOURCE, detect, embed, true_boxes, write_blocks
from tests.support.serving import Camera, motion_jpeg, wait_for, whole_file


@pytest.fixture
def video(tmp_path):
    return write_blocks(tmp_path / "a.mp4")


@pytest.mark.parametrize(
    "more",
    [
        {},
        {"preset": "default", "reid": embed},
        {"stride": 3},
        {"preset": "imprasso", "reid": embed},
        {"frame_rate": 20},
        {"start": 0.3, "end": 0.8},
    ],
)
def test_frames_come_with_the_tracks_that_the_whole_file_gives(video, more):
    options = {**QUICK, "detector": detect, **more}
    frames, images = list(track_frames(video, **options)), dict(read_frames(video))
    rows = [[own.number, own.time, *track[[4, 6, 0, 1, 2, 3, 5]]] for own in frames for track in own.tracks]
    table = track_files(video, post="none", **options)["a"].to_pylist()
    np.testing.assert_allclose(sorted(rows), sorted(list(row.values()) for row in table), atol=1e-3)
    assert len(rows) == 2 * len(frames) > 0
    assert all(np.array_equal(own.image, images[own.number]) for own in frames)


def test_it_looks_no_further_than_the_loop_and_lets_go_of_the_file(video):
    def is_open():
        return str(video) in [file.path for file in psutil.Process().open_files()]

    seen = []
    frames = track_frames(str(video), detector=lambda images: seen.extend(images) or detect(images), **QUICK)
    assert not seen
    for frame in frames:
        if frame.number == 3:
            assert is_open()
            break
    del frames
    assert (len(seen), is_open()) == (3, False)


def test_a_camera_is_followed_and_released(video):
    with Camera(motion_jpeg([next(read_frames(video))[1]], 0.02)) as camera:
        for frame in track_frames(f"door=http://127.0.0.1:{camera.port}/", detector=detect, **QUICK):
            if frame.number >= 3:
                break
        np.testing.assert_allclose(frame.tracks[:, :4], true_boxes(1), atol=2)
        wait_for(lambda: "feed door" not in [thread.name for thread in threading.enumerate()], 10)


def test_the_fast_profile_skips_a_quick_cameras_frames_and_none_of_a_file(tmp_path):
    video, options = write_blocks(tmp_path / "a.mp4", rate=30), {"detector": detect, "profile": "fast", **QUICK}
    assert [frame.number for frame in track_frames(video, **options)] == list(range(1, 13))
    with Camera(whole_file(video.read_bytes())) as camera:
        assert [own.number for own in track_frames(f"http://127.0.0.1:{camera.port}/", **options)] == [1, 4, 7, 10]


def test_a_camera_that_never_gives_a_frame_is_an_error(monkeypatch):
    monkeypatch.setattr(feeds.Timeouts.__new__, "__defaults__", (0.3, *feeds.Timeouts()[1:]))
    with Camera(lambda *_: None) as camera, pytest.raises(OSError, match="no frame came from door"):
        next(track_frames(f"door=http://127.0.0.1:{camera.port}/", detector=detect, **QUICK))


def test_a_failure_on_one_camera_spares_the_other_whose_result_has_names(video, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    more = (
        "def choosy(frames):\n    assert all(len(own) == 96 for own in frames), 'too tall'\n    return detect(frames)"
    )
    (code := tmp_path / "mine.py").write_text(SOURCE + more)
    options = ["--detector", f"{code}:choosy", "--class-names", "red,green,blue", "--format", "csv", *QUICK_FLAGS]
    tall = write_blocks(tmp_path / "b.mp4", size=(128, 160))
    with Camera(whole_file(video.read_bytes())) as good, Camera(whole_file(tall.read_bytes())) as bad:
        sources = [f"{name}=http://127.0.0.1:{own.port}/a.mp4" for name, own in (("good", good), ("bad", bad))]
        with pytest.raises(ValueError, match=r"failed for bad \(.*AssertionError: too tall"):
            mpt("track", *sources, "-o", tmp_path / "out", *options)
    rows = list(csv.DictReader((tmp_path / "out/good.csv").read_text().splitlines()))
    assert [row["class_name"] for row in rows] == ["red", "blue"] * 12


def test_wrong_arguments_are_refused_at_the_call(video):
    write_blocks(video.with_name("b.mp4"))
    for source, options, message in [
        (video, {"post": "gsi"}, "track_files"),
        ([video], {}, "one path"),
        (video.parent, {}, "holds 2 sources"),
        (video.with_name("gone.mp4"), {}, "does not exist"),
        ("http://127.0.0.1:1/", {"start": 3}, "need stored sources"),
    ]:
        with pytest.raises((TypeError, ValueError, OSError), match=message):
            track_frames(source, **options)
