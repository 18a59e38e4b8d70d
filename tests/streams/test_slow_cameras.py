"""A profile skips a camera's frames only once the camera's rate is known."""

from pathlib import Path

import numpy as np
import pytest

from mpt_torch.io.video.feeds import LiveFrame
from mpt_torch.streams.cameras import pixels_of
from mpt_torch.streams.following import Follower
from mpt_torch.streams.options import TrackOptions, chosen_options
from tests.support.own_detectors import QUICK, detect


@pytest.mark.parametrize(("known", "taken"), [(False, [1, 2, 3, 4]), (True, [1, 4])])
def test_no_stride_is_chosen_for_a_stand_in_rate(known, taken):
    chosen = chosen_options({"detector": detect, "profile": "fast", "device": "cpu", **QUICK}, lasting=False)
    follower = Follower(TrackOptions(output=Path(), **chosen), ["door"])
    frames = [LiveFrame(number, 0, 0, 30, 1, lambda: np.zeros((8, 8, 3), np.uint8), known) for number in (1, 2, 3, 4)]
    assert [frame.number for frame in frames if pixels_of(follower, "door", frame) is not None] == taken
    assert ("stride" in follower.perception.describe()) == known
