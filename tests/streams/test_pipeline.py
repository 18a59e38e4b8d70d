"""Sources join and leave a live pipeline, and what a detector gives beside its boxes rides along."""

import json

import numpy as np
import pytest
import torch

from mpt_torch import track_files, track_frames
from mpt_torch.io.video.decoding import decode_frames
from mpt_torch.io.video.frames import LiveFrame
from mpt_torch.streams.options import TrackOptions
from mpt_torch.streams.pipeline import LivePipeline
from mpt_torch.vision.external.callables import CallableDetector
from mpt_torch.vision.observations import Observation
from tests.support.own_detectors import QUICK, detect, true_boxes, write_blocks
from tests.support.streaming import Collected, Scripted


@pytest.fixture
def video(tmp_path):
    return write_blocks(tmp_path / "a.mp4")


def test_a_source_does_not_notice_others_come_and_go(video):
    frames = [LiveFrame(own.number, own.time, 0, 10, 1, own.pixels.rgb) for own in decode_frames(video)]
    options = TrackOptions.of({"detector": detect, "device": "cpu", **QUICK}, lasting=False)
    with LivePipeline(options, [results := Collected()]) as pipeline:
        pipeline.add(Scripted("early", frames[2:]), Scripted("door", frames))
        for tick in range(len(frames)):
            pipeline.tick()
            if tick == 3:
                pipeline.add(Scripted("late", frames))
            elif tick == 6:
                pipeline.remove("early")
        assert results.closed == ["early"]
    assert sorted(results.closed) == ["door", "early", "late"]
    assert [len(results[name]) for name in ("early", "door", "late")] == [7, 12, 8]
    for ours, alone in zip(results["door"], track_frames(video, detector=detect, **QUICK), strict=True):
        np.testing.assert_allclose(ours.tracks, alone.tracks, atol=1e-4)


@pytest.fixture
def with_corners(monkeypatch):
    """The detector also gives each box's two corners, and lists its boxes backwards."""

    def detect_more(self, frames, min_score):
        found = [rows.flip(0) for rows in self([frame.on_cpu() for frame in frames], min_score)]
        return [Observation.of(rows, corners=rows[:, :4].view(-1, 2, 2).to(torch.float32)) for rows in found]

    monkeypatch.setattr(CallableDetector, "detect", detect_more)


def assert_own_corners(frame, label, corners):
    np.testing.assert_allclose(np.ravel(corners), true_boxes(frame)[int(label) // 2], atol=1)


def test_an_extra_follows_its_track_online(video, with_corners):
    frames = list(track_frames(video, detector=detect, **QUICK))
    assert sum(len(frame.tracks) for frame in frames) == 24
    for frame in frames:
        for track, corners in zip(frame.tracks, frame.extras["corners"], strict=True):
            assert_own_corners(frame.number, track[6], corners)


def test_an_extra_reaches_parquet_and_json_lines(video, with_corners, tmp_path):
    rows = track_files(video, detector=detect, **QUICK)["a"].to_pylist()
    track_files(video, detector=detect, output=tmp_path / "out", format="jsonl", **QUICK)
    rows += map(json.loads, (tmp_path / "out/a.jsonl").read_text().splitlines())
    assert len(rows) == 48
    for row in rows:
        assert_own_corners(row["frame"], row["class"], row["corners"])
