"""Filling the gaps of tracks with straight lines."""

import numpy as np

from mpt_torch.offline.interpolation import interpolate
from mpt_torch.offline.link.cuts import DOUBT, TRACKER_ROW
from mpt_torch.offline.link.paths import Paths
from mpt_torch.offline.rows import BOX, FRAME

HORIZON = 10.0  # seconds; the longest gap that is joined or filled on the evidence of motion


def bridged(paths: Paths) -> np.ndarray:
    """The rows, with one for each step of every gap within the horizon. Those have no source."""
    gaps = np.diff(paths.frames) * ~paths.breaks
    is_near = np.diff(paths.times) <= max(HORIZON * paths.frame_rate, 2 * paths.stride)
    rows, new = filled_straight(paths, (gaps > paths.stride) & is_near, paths.stride)
    rows[new, TRACKER_ROW], rows[new, DOUBT] = -1, 0
    return rows


def filled_straight(paths: Paths, wanted: np.ndarray, step: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """The rows with a box every `step` frames in the `wanted` `[R - 1]` gaps, and the places of those among them.

    The line is straight over the ground, not in the image.
    """
    rows = paths.rows
    filled, new, before = interpolate(rows, wanted, paths.evidence.times, step)
    if paths.camera.moves:
        start, now, stop = rows[before, FRAME], filled[new, FRAME], rows[before + 1, FRAME]
        boxes = filled[new, BOX].T
        centres = (boxes[:2] + boxes[2:]) / 2
        shift = paths.camera.shift(start, now, centres)
        since, until = (paths.evidence.times(frames) - paths.evidence.times(start) for frames in (now, stop))
        shift -= paths.camera.shift(start, stop, centres) * (since / until)
        filled[new, BOX] += np.tile(shift.T, 2)
    return filled, new
