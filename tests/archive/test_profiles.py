"""Profiles, pieces and damage, through `mpt track`."""

import json
from itertools import islice

import av
import numpy as np
import pytest
import torch

from mpt_torch.archive.display import Display
from mpt_torch.io.tables.mot import read_tracks
from mpt_torch.io.video.decoding import read_frames
from mpt_torch.vision.embedder import TorchreidEmbedder
from tests.support.archives import files_in, write_detections
from tests.support.commands import mpt
from tests.support.footage import encode

FRAMES = 36


@pytest.fixture(scope="module")
def video(shared, tmp_path_factory):
    """A cut of PETS09 around a few people, said to run at 30 frames a second."""
    frames = islice(read_frames(shared / "data/MOT15/PETS09-S2L1/video.avi"), FRAMES // 2)
    images = [image[100:340, 200:520].copy() for _, image in frames for _ in range(2)]
    path = tmp_path_factory.mktemp("quick") / "walk.mp4"
    return encode(path, images, rate=30, preset="veryfast", muxer={"movflags": "+faststart"})


@pytest.fixture
def track(video, networks, tmp_path):
    def run(*options, source=video, output="out"):
        summary = mpt("track", source, "-o", tmp_path / output, *networks, "--no-compile", "--format", "csv", *options)
        return summary, read_tracks(tmp_path / output / "walk.csv")

    return run


def frames_in(tracks):
    return np.unique(tracks[:, 0]).astype(int).tolist()


def times_in(path):
    table = np.genfromtxt(path, delimiter=",", names=True)
    return table["frame"], table["time"]


@pytest.mark.parametrize("options", [(), ("--post", "none"), ("--preset", "imprasso")])
def test_fast_looks_at_every_third_frame_and_gives_boxes_in_all(track, tmp_path, small_rounds, options):
    summary, tracks = track("--profile", "fast", *options)
    assert ("looked at 12 whole frames" if "imprasso" in options else "looked at 12 of 36 frames") in summary
    assert all(words in summary for words in ("profile fast on cpu", "ONNX Runtime"))
    assert frames_in(tracks) == list(range(1, FRAMES + 1))
    assert len(np.unique(tracks[:, :2], axis=0)) == len(tracks)
    frames, times = times_in(tmp_path / "out/walk.csv")
    np.testing.assert_allclose(times, (frames - 1) / 30, atol=1e-5)


def test_fast_embeds_only_on_request(track):
    cases = [(), ("--embed", "needed"), ("--set", "return_window=5")]
    summaries = [track("--profile", "fast", "--end", 0.2, *options)[0] for options in cases]
    assert ["appearance by osnet" in own for own in summaries] == [False, True, True]
    assert "appearance not used" in summaries[0]


def test_a_stride_of_the_users_overrides_the_profiles(track):
    assert f"{FRAMES} frames" in track("--profile", "fast", "--stride", 1, "--reid", "none")[0]
    assert frames_in(track("--profile", "fast", "--stride", 9, "--post", "none")[1]) == [1, 10, 19, 28]


def test_only_default_embeds_by_need_unless_asked(track, monkeypatch):
    def embed(self, frames, boxes):
        counts[-1] += sum(map(len, boxes))
        return real(self, frames, boxes)

    counts, real = [], TorchreidEmbedder.__call__
    monkeypatch.setattr(TorchreidEmbedder, "__call__", embed)
    for options in ((), ("--embed", "all"), ("--preset", "imprasso", "--embed", "needed"), ("--preset", "imprasso")):
        counts.append(0)
        track(*options, "--end", 0.8)
    assert 0 < counts[0] < counts[1] / 2
    assert 0 < counts[2] < counts[3]


@pytest.mark.parametrize("options", [(), ("--profile", "fast", "--start", 0.1, "--post", "none", "--embed", "needed")])
def test_neither_threads_nor_batch_nor_an_interruption_change_a_byte(track, tmp_path, monkeypatch, options):
    def interrupt(self, name, progress):
        if progress.frames >= 5:
            raise KeyboardInterrupt

    track(*options, output="plain")
    torch.set_num_threads(3)
    try:
        track(*options, output="threads")
    finally:
        torch.set_num_threads(1)
    piecemeal = (*options, "--batch", 2, "--checkpoint-every", 0)
    with monkeypatch.context() as patch:
        patch.setattr(Display, "advance", interrupt)
        for _ in range(2):
            with pytest.raises(AssertionError, match="interrupted"):
                track(*piecemeal, output="resumed")
    summary, _ = track(*piecemeal, output="resumed")
    assert "resumed" in summary
    assert files_in(tmp_path / "plain") == files_in(tmp_path / "threads") == files_in(tmp_path / "resumed")


@pytest.mark.parametrize("profile", ["balanced", "fast"])
def test_a_piece_keeps_the_videos_numbers_and_times(track, tmp_path, profile):
    _, tracks = track("--start", 0.45, "--end", "0:01", "--profile", profile, "--reid", "none")
    assert frames_in(tracks) == list(range(15, 31))
    frames, times = times_in(tmp_path / "out/walk.csv")
    np.testing.assert_allclose(times, (frames - 1) / 30, atol=1e-5)
    with pytest.raises(ValueError, match="no frame between --start and --end"):
        track("--start", 60, "--reid", "none")


def test_a_piece_of_a_video_with_stored_detections(shared, video, tmp_path):
    write_detections(tmp_path / "walk.txt", np.array([[n, 50 + n, 50, 90 + n, 150, 0.9] for n in range(1, FRAMES + 1)]))
    options = ("--detections", tmp_path / "walk.txt", "--reid-weights", shared / "weights/osnet_x0_25_msmt17.pth")
    mpt("track", video, "-o", tmp_path / "out", *options, "--start", 0.5, "--end", 1, "--no-compile")
    tracks = read_tracks(tmp_path / "out/walk.txt")
    assert frames_in(tracks) == list(range(16, 31))
    np.testing.assert_allclose(tracks[:, 2], 50 + tracks[:, 0], atol=0.5)


def test_a_damaged_video_is_tracked_on_request_and_its_gaps_are_listed(track, video, tmp_path):
    with av.open(str(video)) as container:
        (twelfth,) = (own.pos for own in container.demux() if own.size and own.pts * own.time_base * 30 == 11)
    data = bytearray(video.read_bytes())
    data[twelfth : twelfth + 8] = b"\xff" * 8
    (holed := tmp_path / "walk.mp4").write_bytes(data)
    with pytest.raises(ValueError, match="--skip-damaged"):
        track("--post", "none", source=holed)
    summary, tracks = track("--post", "none", "--skip-damaged", source=holed)
    gap = "frame 12 (0:00:00.37) is damaged and was skipped"
    (record,) = (tmp_path / "out/.mpt/records").iterdir()
    assert gap in summary
    assert gap in json.loads(record.read_text())["notes"]
    assert frames_in(tracks) == [number for number in range(1, FRAMES + 1) if number != 12]
    frames, times = times_in(tmp_path / "out/walk.csv")
    np.testing.assert_allclose(times, (frames - 1) / 30, atol=1e-5)
