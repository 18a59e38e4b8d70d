"""Giving tracks the detections that the tracker left, where those go on from their ends or into their gaps."""

import numpy as np

from mpt_torch.offline.link.cuts import DOUBT, TRACKER_ROW
from mpt_torch.offline.link.ends import ends_of
from mpt_torch.offline.link.habits import Habits
from mpt_torch.offline.link.overlaps import BoxIndex
from mpt_torch.offline.link.paths import BOTTOM, TOP, Paths, X
from mpt_torch.offline.rows import BOX, FRAME, ID, LABEL, SCORE, SOURCE, by_track, run_lengths, spread
from mpt_torch.tracking.columns import Stored
from mpt_torch.tracking.detections import MAX_COORDINATE, MIN_SIZE
from mpt_torch.tracking.settings import is_auto

_SPARE = 0.4  # times `high_score`; fainter detections are nearly all wrong
_USUAL_SCORE = 0.85  # the mean score of tracks for which the usual `high_score` is right
_DOUBLE = 0.65  # IoU from which a detection shows what a track already does
_ON_LINE = 0.45  # IoU
_REACH = 0.5  # seconds that an end is extended by, and at least two steps
_PATIENCE = 0.1  # seconds without a detection that end an extension


def extended(paths: Paths, habits: Habits) -> np.ndarray:
    """The rows by track, with the spare detections on their lines. The network may drop those again."""
    spare = _spare_detections(paths)
    spare = np.delete(spare, habits.index.overlaps(spare[:, FRAME], spare[:, BOX].T.copy(), _DOUBLE)[0], 0)
    if not len(spare):
        return paths.rows
    firsts, lengths = run_lengths(~paths.unbroken)
    room = np.pad(np.where(paths.breaks, np.inf, np.diff(paths.frames) / paths.stride), 1, constant_values=np.inf)
    reach = habits.steps(_REACH, 2)
    # The two sides of a gap share it.
    sides = (firsts, -1, room[firsts] / 2), (firsts + lengths - 1, 1, (room[firsts + lengths] - 1) / 2)
    lines = [_line(paths, habits, at, way, steps.clip(max=reach).astype(np.int64)) for at, way, steps in sides]
    at, step, frames, boxes = (np.concatenate(part, -1) for part in zip(*lines, strict=True))
    query, found, overlap = BoxIndex(spare[:, FRAME], spare[:, BOX].T.copy()).overlaps(frames, boxes, _ON_LINE)

    order = np.lexsort((found, query, -overlap))
    order = order[(spare[found, LABEL] == paths.rows[at[query], LABEL])[order]]
    order = order[np.sort(np.unique(found[order], return_index=True)[1])]  # each detection's best place
    order = order[np.unique(query[order], return_index=True)[1]]  # each place's best detection
    query, found = query[order], found[order]
    missed = np.minimum(np.diff(query, prepend=-1) - 1, step[query])
    line = query - step[query]  # names each line by its first place
    is_unbroken = np.maximum.accumulate(np.where(missed * habits.step > _PATIENCE, line, -1)) < line
    added = spare[found[is_unbroken]]
    added[:, ID], added[:, TRACKER_ROW], added[:, DOUBT] = paths.rows[at[query[is_unbroken]], ID], -1, 0
    return by_track(np.concatenate([paths.rows, added]))


def _line(paths: Paths, habits: Habits, at: np.ndarray, way: int, steps: np.ndarray) -> tuple[np.ndarray, ...]:
    """So many `steps` `[N]` back (-1) or on (1) from the rows `at`: the row, step from 0, frame and box of each."""
    own, step = spread(steps)
    velocity = ends_of(paths, habits, at, -way).velocity[1][:, own]
    at, frames = at[own], paths.frames[at[own]] + way * (step + 1) * paths.stride
    seconds = (paths.evidence.times(frames) - paths.times[at]) / paths.frame_rate
    moved = np.array([velocity[X], (velocity[TOP] + velocity[BOTTOM]) / 2]) * seconds
    moved += paths.camera.shift(paths.frames[at], frames, paths.centres(at))
    return at, step, frames, paths.boxes[:, at] + moved[[0, 1, 0, 1]]


def _spare_detections(paths: Paths) -> np.ndarray:
    """The sound detections that no track has taken, as rows without an id."""
    rows, settings, detections = paths.rows, paths.settings, paths.evidence.detections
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
