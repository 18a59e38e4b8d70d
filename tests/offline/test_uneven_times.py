"""`link` on a video whose frames are unevenly spaced."""

import numpy as np
import pytest
import torch

from mpt_torch.offline.evidence import Evidence
from mpt_torch.offline.pipeline import postprocess
from mpt_torch.tracking.presets import load_preset


def linked(preset, intervals, seen, given=True):
    """A steady walker, who is detected in the frames `seen` and gets a new id after each gap. And the true lefts."""
    lefts = 6 * np.cumsum(intervals)
    detections = np.column_stack(np.broadcast_arrays(seen, lefts[seen - 1], 100, lefts[seen - 1] + 40, 200, 0.9))
    ids = np.cumsum(np.diff(seen, prepend=-1) > 1)
    rows = np.column_stack([seen, ids, detections[:, 1:], 0 * seen, range(len(seen))])
    evidence = Evidence(detections, intervals=intervals if given else None)
    return postprocess(torch.from_numpy(rows), ["link"], load_preset(preset), evidence).numpy(), lefts


@pytest.mark.parametrize("preset", ["default", "upright"])
def test_a_gap_is_joined_and_filled_by_time(preset):
    intervals = np.random.default_rng(0).choice([0.5, 1.0, 2.0], 100)
    intervals[45:48] = 15
    rows, lefts = linked(preset, intervals, np.r_[1:44, 52:101])
    assert set(rows[:, 1]) == {1}
    np.testing.assert_allclose(rows[:, 2], lefts, atol=0.01)
    assert linked(preset, intervals, np.r_[1:44, 52:101], given=False)[0][:, 1].max() > 1


def test_a_pause_in_the_recording_is_a_long_gap():
    intervals = np.ones(100)
    intervals[47] = 600
    assert set(linked("default", intervals, np.r_[1:44, 52:101])[0][:, 1]) == {1, 2}
