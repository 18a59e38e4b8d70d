"""Where the frame's size is known and a detection lies inside it, its result does too."""

import numpy as np
import pytest

from mpt_torch.archive.frame_edges import kept_inside
from mpt_torch.io.tables.mot import read_tracks
from tests.support.archives import write_detections
from tests.support.commands import mpt


@pytest.mark.parametrize("post", ["none", "gsi", "link"])
def test_somebody_who_stops_at_the_edge_stays_inside(tmp_path, post):
    frames = np.delete(np.arange(1, 51), [27, 28])
    left = np.minimum(8.0 * frames + 60, 260)
    stops = np.column_stack([frames, left, 0 * left, left + 60, 0 * left + 100, 0 * left + 0.9])
    half_out = np.column_stack([frames, np.tile([-20, 120, 30, 230, 0.9], (len(frames), 1))])
    write_detections(tmp_path / "cam/det/det.txt", np.concatenate([stops, half_out]))
    command = ("track", tmp_path / "cam", "-o", tmp_path / "out", "--preset", "bytetrack", "--no-compile")
    mpt(*command, "--post", post)
    free = read_tracks(tmp_path / "out/cam.txt")
    (tmp_path / "cam/seqinfo.ini").write_text("[Sequence]\nimWidth=320\nimHeight=240\n")
    mpt(*command, "--post", post)
    kept = read_tracks(tmp_path / "out/cam.txt")
    upper = kept[:, 3] < 60
    assert post == "link" or free[upper, 4].max() > 321
    np.testing.assert_allclose(kept[upper, 2:6], free[upper, 2:6].clip(0, [320, 240] * 2), atol=0.02)
    np.testing.assert_allclose(kept[~upper, 2], -20, atol=0.5)


@pytest.mark.parametrize("seed", range(5))
def test_against_a_plain_version(seed):
    chance = np.random.default_rng(seed)
    corners = chance.uniform(-15, 70, (60, 2))
    detections = np.column_stack([np.arange(60) // 3, corners, corners + 40, np.ones(60)])
    sources = np.where(chance.random(60) < 0.6, np.arange(60), -1)
    boxes = detections[:, 1:5] + chance.uniform(-10, 10, (60, 4))
    rows = np.column_stack([detections[:, 0], np.arange(60) % 3, boxes, np.ones((60, 2)), sources])
    for index, row in enumerate(kept_inside(rows, detections, (90, 100))):
        before = [other for other in range(index, -1, -3) if sources[other] >= 0][:1]
        after = [other for other in range(index, 60, 3) if sources[other] >= 0][:1]
        theirs = detections[before + after, 1:5]
        inside = (theirs >= 0).all() and (theirs <= [100, 90] * 2).all()
        assert row[2:6].tolist() == (boxes[index].clip(0, [100, 90] * 2) if inside else boxes[index]).tolist()
