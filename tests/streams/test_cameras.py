"""`mpt track` on cameras served from 127.0.0.1."""

import itertools
import signal
import subprocess
import sys

import numpy as np
import pytest

from mpt_torch.io.tables.mot import read_tracks
from mpt_torch.io.video.decoding import read_frames
from mpt_torch.io.video.encoding import write_video
from tests.support.commands import mpt
from tests.support.serving import Camera, motion_jpeg, stalled, wait_for, whole_file


@pytest.fixture
def images(shared):
    return [image for _, image in itertools.islice(read_frames(shared / "data/MOT15/PETS09-S2L1/video.avi"), 12)]


@pytest.fixture
def options(shared):
    weights = shared / "weights/yolox_nano_coco.pth"
    return ["--preset", "imprasso", "--detector-weights", weights, "--reid", "none", "--no-compile"]


def frames_in(path):
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    return sorted({int(line.split(",")[0]) for line in lines})


def test_a_camera_is_tracked_across_a_restart_beside_a_stalled_one(images, options, tmp_path):
    answer = motion_jpeg(images[:2], 0.1, login="admin:SECRET")
    first, result, log = Camera(answer), tmp_path / "out/door.txt", tmp_path / "log"
    with Camera(stalled) as silent, log.open("w") as messages:
        sources = [f"door=http://admin:SECRET@127.0.0.1:{first.port}/", f"rtsp://a:SECRET@127.0.0.1:{silent.port}/"]
        command = [sys.executable, "-m", "mpt_torch", "track", *sources, "-o", result.parent, *options]
        # People who stay put and no motion model, so that the ids do not depend on how long the outage takes.
        command += ["--set", "max_age=5000", "--set", "filter=none"]
        process = subprocess.Popen(command, stdout=messages, stderr=messages)
        try:
            with first:
                wait_for(lambda: len(frames_in(result)) >= 5 or process.poll() is not None)
            wait_for(lambda: "door: Connection refused; reconnecting" in log.read_text() or process.poll() is not None)
            before = frames_in(result)
            with Camera(answer, first.port):
                wait_for(lambda: len(frames_in(result)) >= len(before) + 8 or process.poll() is not None)
                wait_for(lambda: log.read_text().count("door: connected") > 1 or process.poll() is not None)
                process.send_signal(signal.SIGTERM)
                status = process.wait(60)
        finally:
            process.kill()

    assert status == 1, log.read_text()
    assert log.read_text().count("door: connected") == 2
    assert f"error: no frame came from 127.0.0.1_{silent.port}" in log.read_text()
    assert "SECRET" not in log.read_text()
    assert sorted(path.name for path in result.parent.iterdir()) == [".mpt", "door.txt"]
    tracks, frames = read_tracks(result), frames_in(result)
    assert np.diff(frames).max() > 10  # the outage counts
    assert len(set(tracks[tracks[:, 0] <= before[-1], 1]) & set(tracks[tracks[:, 0] > frames[-5], 1])) >= 2


def test_a_served_recording_gives_the_result_of_its_file_and_keeps_an_earlier_one(images, options, tmp_path):
    write_video(tmp_path / "door.mp4", images, 7)
    mpt("track", tmp_path / "door.mp4", "-o", tmp_path / "stored", "--post", "none", *options)
    (tmp_path / "live").mkdir()
    (tmp_path / "live/door.txt").write_text("earlier")
    with Camera(whole_file((tmp_path / "door.mp4").read_bytes())) as camera, pytest.warns(match="set aside"):
        mpt("track", f"door=http://127.0.0.1:{camera.port}/door.mp4", "-o", tmp_path / "live", *options)
    live, stored = (read_tracks(tmp_path / kind / "door.txt") for kind in ("live", "stored"))
    assert len(stored) > 20
    np.testing.assert_allclose(*(rows[np.lexsort(rows.T[1::-1])] for rows in (live, stored)), atol=0.1)
    assert (tmp_path / "live/door.1.txt").read_text() == "earlier"


def test_a_run_ends_after_its_duration(options, tmp_path):
    with Camera(stalled) as camera, pytest.raises(OSError, match=r"no frame came from door \(no answer\)"):
        mpt("track", f"door=http://127.0.0.1:{camera.port}/", "-o", tmp_path, "--duration", 0.2, *options)
