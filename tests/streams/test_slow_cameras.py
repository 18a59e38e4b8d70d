"""A profile skips a camera's frames only once the camera's rate is known."""

import numpy as np
import pytest

from mpt_torch.io.video.frames import LiveFrame
from mpt_torch.streams.options import TrackOptions
from mpt_torch.streams.pipeline import LivePipeline
from tests.support.own_detectors import QUICK, detect
from tests.support.streaming import Collected, Scripted


@pytest.mark.parametrize(("known", "taken"), [(False, [1, 2, 3, 4]), (True, [1, 4])])
def test_no_stride_is_chosen_for_a_stand_in_rate(known, taken):
    options = TrackOptions.of({"detector": detect, "profile": "fast", "device": "cpu", **QUICK}, lasting=False)
    frames = [LiveFrame(number, 0, 0, 30, 1, lambda: np.zeros((8, 8, 3), np.uint8), known) for number in (1, 2, 3, 4)]
    with LivePipeline(options, [results := Collected()]) as pipeline:
        pipeline.add(Scripted("door", frames))
        while not pipeline.finished:
            pipeline.tick()
    assert [result.frame.number for result in results["door"]] == taken
    assert ("one frame in" in pipeline.perception.describe()) == known
