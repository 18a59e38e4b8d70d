"""Adding the boxes that tracks lack."""

from functools import partial

import numpy as np

from mpt_torch.offline.evidence import Evidence
from mpt_torch.offline.interpolation import interpolate
from mpt_torch.offline.link.features import Habits, link_features
from mpt_torch.offline.link.judge import Judge
from mpt_torch.offline.link.overlaps import BoxIndex
from mpt_torch.offline.link.paths import AXES, BOTTOM, TOP, WIDTH, Paths, X, to_boxes
from mpt_torch.offline.link.relinking import HORIZON
from mpt_torch.offline.link.standing import stood_through
from mpt_torch.offline.rows import BOX, FRAME, ID, LABEL, SCORE, SOURCE, spread
from mpt_torch.tracking.columns import Stored, Track
from mpt_torch.tracking.detections import MAX_COORDINATE, MIN_SIZE
from mpt_torch.tracking.settings import Settings, is_auto

_SPARE = 0.6  # times `high_score`; fainter detections are more often wrong than right
_USUAL_SCORE = 0.85  # the mean score of tracks for which the usual `high_score` is right
_REACH = 0.5  # seconds that a track is extended by
_PATIENCE = 0.1  # seconds without a detection that end an extension
_ON_LINE = 0.5  # IoU
_STRAY = 0.055  # over the video's bend: the seconds of gap that a second of track on either side bridges


def spare_detections(rows: np.ndarray, settings: Settings, evidence: Evidence) -> np.ndarray:
    """The sound detections that no track has taken, as rows without an id."""
    detections = evidence.detections
    scores = detections[:, Stored.SCORE] * settings.score_scale + settings.score_offset
    high = settings.high_score * (rows[:, SCORE].mean() / _USUAL_SCORE if is_auto(settings.high_score) else 1)
    spare = (scores >= max(settings.min_score, _SPARE * high)) & (scores < np.inf)
    taken = rows[:, SOURCE].astype(np.int64)
    spare[taken[taken >= 0]] = False
    source = np.flatnonzero(spare)
    found = np.zeros((len(source), rows.shape[1]))
    chosen = detections.take(source, 0)
    found[:, FRAME], found[:, BOX] = chosen[:, Stored.FRAME], chosen[:, Stored.BOX]
    found[:, SCORE], found[:, SOURCE] = scores[source].clip(0, 1), source
    if chosen.shape[1] > Stored.LABEL:
        found[:, LABEL] = chosen[:, Stored.LABEL]
    x1, y1, x2, y2 = found[:, BOX].T
    sound = (np.minimum(x1, y1) > -MAX_COORDINATE) & (np.maximum(x2, y2) < MAX_COORDINATE)  # false for NaN
    return found.compress(sound & (x2 > x1 + MIN_SIZE) & (y2 > y1 + MIN_SIZE), 0)


def extend(paths: Paths, spare: np.ndarray) -> np.ndarray:
    """The rows of `paths`, and before each track the `spare` detections that lie on its line."""
    rows, rate = paths.rows, paths.frame_rate / paths.stride
    steps = np.arange(1, min(max(round(_REACH * rate), 1), 1000) + 1)
    track, step = spread(np.full(len(paths.starts), len(steps)))
    first, back = paths.starts[track], steps[step] * paths.stride
    place, time, velocity = (part.take(track, -1) for part in paths.heading(paths.starts, 1))
    frames = paths.frames[first] - back
    place -= velocity * (paths.times[first] - paths.evidence.times(frames) + time)
    place[:WIDTH] += paths.camera.shift(paths.frames[first], frames, paths.centres(first))[AXES]
    place[BOTTOM] = np.maximum(place[BOTTOM], place[TOP])  # a line may run on beyond its vanishing point
    index = BoxIndex(spare[:, FRAME], spare[:, BOX].T.copy())
    query, found, overlap = index.overlaps(frames, to_boxes(place), _ON_LINE)

    order = np.lexsort((found, query, -overlap))
    order = order[(spare[found, LABEL] == rows[first[query], LABEL])[order]]
    order = order[np.sort(np.unique(found[order], return_index=True)[1])]  # each detection's best place
    order = order[np.unique(query[order], return_index=True)[1]]  # each place's best detection
    order = order[np.lexsort((-step[query[order]], track[query[order]]))]
    query, found = query[order], found[order]

    hit = np.zeros((len(paths.starts), len(steps)), bool)
    hit.flat[query] = True
    missed = steps - np.maximum.accumulate(hit * steps, 1)
    unbroken = ~np.logical_or.accumulate(missed > _PATIENCE * rate, 1).flat[query]
    first, added = first[query[unbroken]], spare[found[unbroken]]
    added[:, ID] = rows[first, ID]
    extended = rows.repeat(np.bincount(first, minlength=len(rows)) + 1, 0)
    extended[first + np.arange(len(first))] = added
    return extended


def fill(paths: Paths, habits: Habits, judge: Judge) -> np.ndarray:
    """The rows `[R, 9]`, with the gaps filled in which a straight line is likely to stay on the object."""
    gaps = np.diff(paths.frames) * ~paths.breaks
    wanted, at = (gaps > 1) & (gaps <= paths.stride), np.flatnonzero(gaps > paths.stride)
    near = at[paths.times[at + 1] - paths.times[at] <= max(HORIZON * paths.frame_rate, 2 * paths.stride)]
    if len(near):
        prior = _fill_prior(paths, habits, near)
        features = partial(link_features, paths, habits, near, near + 1, prior, paths)
        wanted[near] = judge.fills(paths, habits, near, prior, features) > 0
    if len(at := at[~wanted[at]]):
        wanted[at] = stood_through(paths, at)
    return filled_straight(paths, wanted)[0]


def _fill_prior(paths: Paths, habits: Habits, at: np.ndarray) -> np.ndarray:
    """`[G]` rough log odds for the gaps after the rows `at`: higher for straight walkers, and beside long pieces."""
    track = paths.track[at]
    support = np.minimum(at + 1 - paths.starts[track], paths.lasts[track] - at) * habits.step
    longest = np.clip(
        _STRAY / habits.bend[X] * np.sqrt(np.minimum(support, 4)), 2.5 * habits.step, max(3, 2.5 * habits.step)
    )
    return 1.5 * np.log(longest * paths.frame_rate / (paths.times[at + 1] - paths.times[at]))


def filled_straight(paths: Paths, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`interpolate` the `wanted` `[R - 1]` gaps along a line that is straight over the ground, not in the image."""
    rows = paths.rows[:, : Track.COLUMNS]
    filled, new, before = interpolate(rows, wanted, paths.evidence.times)
    if paths.camera.moves:
        start, now, stop = rows[before, FRAME], filled[new, FRAME], rows[before + 1, FRAME]
        boxes = filled[new, BOX].T
        centres = (boxes[:2] + boxes[2:]) / 2
        shift = paths.camera.shift(start, now, centres)
        since, until = (paths.evidence.times(frames) - paths.evidence.times(start) for frames in (now, stop))
        shift -= paths.camera.shift(start, stop, centres) * (since / until)
        filled[new, BOX] += np.tile(shift.T, 2)
    return filled, new, before
