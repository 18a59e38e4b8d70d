"""Boxes for the frames in which one camera missed what others saw."""

import numpy as np

from mpt_torch.offline.rows import spread
from mpt_torch.sites.ground import Ground, feet_of
from mpt_torch.sites.paths import Paths
from mpt_torch.sites.sightings import Clock, View
from mpt_torch.tracking.columns import Track

_LONGEST = 5.0  # seconds; whoever is missed for longer is more likely behind a wall than behind somebody


def fill_gaps(view: View, period: float, paths: Paths, clock: Clock) -> tuple[np.ndarray, np.ndarray]:
    """Make rows `[F, as the view's]` and their times `[F]` for the gaps in a view whose ids are the paths' groups.

    A box follows the path on the ground, and meets the camera's own boxes at both ends. A gap stays open unless other
    cameras saw the object all the while, the path stays in the picture, and this camera was recording.
    """
    order = np.lexsort((view.times, view.tracks[:, Track.ID]))
    frames, ids, times = view.tracks[order, Track.FRAME], view.tracks[order, Track.ID], view.times[order]
    stride = max(int(np.gcd.reduce(np.diff(np.unique(frames)).astype(np.int64), initial=0)), 1)
    steps, seconds = (np.diff(frames) // stride).astype(np.int64), np.diff(times)
    recording = np.abs(seconds - steps * period) < 0.1 * seconds
    gaps = np.flatnonzero((np.diff(ids) == 0) & (steps > 1) & (seconds <= _LONGEST) & recording)
    if not len(gaps) or not len(paths.ticks):
        return view.tracks[:0], view.times[:0]
    gap, step = spread(steps[gaps] - 1)
    before, after = view.tracks[order[gaps]][gap], view.tracks[order[gaps + 1]][gap]
    share = ((step + 1) / steps[gaps][gap])[:, None]
    began, ended = times[gaps][gap], times[gaps + 1][gap]
    moments = began + share[:, 0] * (ended - began)

    ground = Ground.of_homography(view.homography)
    first, now, last = (
        _places(paths, before[:, Track.ID], (at - clock.start) / clock.tick) for at in (began, moments, ended)
    )
    boxes = before[:, Track.BOX], after[:, Track.BOX]
    offset = (ground.places(boxes[0]) - first) * (1 - share) + (ground.places(boxes[1]) - last) * share
    feet = ground.to_pixels(now + offset)
    straight = boxes[0] * (1 - share) + boxes[1] * share
    rows = before.copy()
    rows[:, Track.FRAME] += (step + 1) * stride
    rows[:, Track.BOX] = straight + np.tile(feet - feet_of(straight), 2)
    rows[:, Track.SCORE] = np.minimum(before[:, Track.SCORE], after[:, Track.SCORE])
    rows[:, Track.SOURCE : Track.SOURCE + 1] = -1

    centres = (rows[:, Track.BOX][:, :2] + rows[:, Track.BOX][:, 2:]) / 2
    extent = view.size[::-1] if view.size else view.tracks[:, Track.BOX][:, 2:].max(0)
    kept = (np.bincount(gap, ~((centres > 0) & (centres < extent)).all(1)) == 0)[gap]
    return rows[kept], moments[kept]


def _places(paths: Paths, groups: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """`[F, 2]` where `groups` `[F]` are at `moments` `[F]` in ticks, or NaN if no camera sees them then."""
    width = paths.ticks.max() + 3
    keys, wanted = paths.groups * width + paths.ticks, groups * width + moments
    later = keys.searchsorted(wanted).clip(max=len(keys) - 1)
    earlier = (later - 1).clip(0)
    near = [np.abs(keys[side] - wanted) < 1 for side in (earlier, later)]
    share = np.where(near[0] & near[1], wanted - keys[earlier], near[1])[:, None]
    places = paths.places[earlier] * (1 - share) + paths.places[later] * share
    return np.where((near[0] | near[1])[:, None], places, np.nan)
