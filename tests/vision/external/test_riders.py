"""Keypoints, corners and masks on their whole way, from a function to the results."""

import numpy as np
import pytest

from mpt_torch import track_files, track_frames
from mpt_torch.io.tables.mot import read_extras, read_result
from tests.support.own_detectors import QUICK, detect, write_blocks


def with_riders(frames):
    """The blocks, in an order that changes, with their top left corner as a keypoint."""
    results = []
    for frame, rows in zip(frames, detect(frames), strict=True):
        rows = rows[:: 1 if len(rows) and rows[0, 0] % 4 else -1]
        parts = {"boxes": rows[:, :4], "scores": rows[:, 4], "labels": rows[:, 5], "keypoints": rows[:, None, :2]}
        masks = [frame[:, :, int(channel)] > 150 for channel in rows[:, 5]]
        results.append(parts | {"corners": rows[:, [[0, 1], [2, 1], [2, 3], [0, 3]]], "masks": masks})
    return results


@pytest.mark.parametrize("format", ["parquet", "jsonl"])
def test_keypoints_and_corners_reach_the_files_with_their_ids(tmp_path, format):
    video = write_blocks(tmp_path / "cam.mp4")
    track_files(video, output=tmp_path / "out", detector=with_riders, format=format, post="none", **QUICK)
    tracks = read_result(path := tmp_path / f"out/cam.{format}").tracks
    extras = read_extras(path, ["keypoints", "corners", "masks"])
    assert (len(tracks), list(extras)) == (24, ["keypoints", "corners"])
    np.testing.assert_allclose(extras["keypoints"][:, 0, :2], tracks[:, 2:4], atol=3)
    np.testing.assert_allclose(extras["corners"][:, 2], tracks[:, 4:6], atol=3)


def test_masks_reach_track_frames(tmp_path):
    frames = list(track_frames(write_blocks(tmp_path / "cam.mp4"), detector=with_riders, **QUICK))
    assert [len(frame.tracks) for frame in frames] == [2] * 12
    for frame in frames:
        np.testing.assert_array_equal(
            frame.extras["masks"], (frame.image[..., frame.tracks[:, 6].astype(int)] > 150).transpose(2, 0, 1)
        )
