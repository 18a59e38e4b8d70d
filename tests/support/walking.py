"""Live frames of somebody who walks through a gate, for pipelines that a test ticks by itself."""

import time

import numpy as np

from mpt_torch.io.video.frames import LiveFrame
from mpt_torch.streams.options import TrackOptions
from tests.support.own_detectors import QUICK
from tests.support.streaming import Scripted
from tools.mock_cameras import detect

LEFTS = [*range(3, 136, 6), *[None] * 7]  # of the walker's box, in the 30 frames of a passage


def image_of(left):
    image = np.full((96, 160, 3), 60, np.uint8)
    if left is not None:
        image[24:80, left : left + 24] = (230, 30, 30)
        image[30:70:2, left + 4 : left + 20] = (230, 230, 230)  # stripes, for blurring to remove
    return image


def passages(count=1, start=None, first=1, connection=1):
    """Frames at 10 a second, from the Unix time `start`."""
    start = time.time() if start is None else start
    return [
        LiveFrame(first + at, (first + at - 1) / 10, start + at / 10, 10, connection, image_of(left).copy)
        for at, left in enumerate(LEFTS * count)
    ]


def options_for(output, **more):
    given = {"detector": detect, "device": "cpu", "look": "all", **QUICK, "max_age": 3, **more}
    return TrackOptions.of(given, output, lasting=False)


class ScriptedFeed(Scripted):
    """A camera that never ends. The test appends its frames."""

    failure, dropped, is_complete, finished = None, 0, False, False
