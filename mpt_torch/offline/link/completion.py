"""Dropping the tracks that are nobody, and adding the boxes that the others lack."""

import numpy as np

from mpt_torch.offline.evidence import Evidence
from mpt_torch.offline.interpolation import interpolate
from mpt_torch.offline.link.overlaps import BoxIndex
from mpt_torch.offline.link.paths import Paths, X
from mpt_torch.offline.rows import BOX, FRAME, ID, LABEL, SCORE, SOURCE, new_track, run_lengths
from mpt_torch.tracking.detections import MAX_COORDINATE, MIN_SIZE
from mpt_torch.tracking.settings import Settings

BRIEF = 0.5
FAINT = 0.1
REACH = 1.0
EXTEND_MEMORY = 0.4
EXTEND_IOU = 0.5
PATIENCE = 0.1
LEAST = 1.0
FILL = 1.5
FILL_POWER = 1.0
FILL_CAMERA = 1.0
FORWARD = False
INSIDE = True


def without_clutter(rows: np.ndarray, stride: int, frame_rate: float) -> np.ndarray:
    """Drop the tracks that are both brief and fainter than this video's usual box."""
    starts, lengths = run_lengths(new_track(rows))
    scores = np.add.reduceat(rows[:, SCORE], starts)
    clutter = (lengths * stride < BRIEF * frame_rate) & (scores / lengths < scores.sum() / len(rows) * (1 - FAINT))
    return rows.compress(np.repeat(~clutter, lengths), 0) if clutter.any() else rows


def spare_detections(rows: np.ndarray, settings: Settings, evidence: Evidence) -> np.ndarray:
    """The sound detections that no track has taken, as rows without an id."""
    detections = evidence.detections
    scores = detections[:, 5] * settings.score_scale + settings.score_offset
    spare = (scores >= settings.min_score * LEAST) & (scores < np.inf)
    taken = rows[:, SOURCE].astype(np.int64)
    spare[taken[taken >= 0]] = False
    source = np.flatnonzero(spare)
    found = np.zeros((len(source), rows.shape[1]))
    chosen = detections.take(source, 0)
    found[:, FRAME], found[:, BOX] = chosen[:, 0], chosen[:, 1:5]
    found[:, SCORE], found[:, SOURCE] = scores[source].clip(0, 1), source
    if chosen.shape[1] > 6:
        found[:, LABEL] = chosen[:, 6]
    x1, y1, x2, y2 = found[:, BOX].T
    sound = (np.minimum(x1, y1) > -MAX_COORDINATE) & (np.maximum(x2, y2) < MAX_COORDINATE)  # false for NaN
    return found.compress(sound & (x2 > x1 + MIN_SIZE) & (y2 > y1 + MIN_SIZE), 0)


def extend(paths: Paths, spare: np.ndarray) -> np.ndarray:
    """Continue each track from both its ends over the `spare` detections that lie on its line."""
    rows, stride, rate = paths.rows, paths.stride, paths.frame_rate
    if REACH == 0:
        return rows
    steps = np.arange(1, max(round(REACH * rate / stride), 1) + 1)
    at = np.concatenate([paths.starts, paths.starts + paths.lengths - 1])
    direction = np.repeat([-1, 1], len(paths.starts))
    heading = paths.heading(at, -direction, max(EXTEND_MEMORY * rate, 2 * stride))
    end, step = np.repeat(np.arange(len(at)), len(steps)), np.tile(steps, len(at))
    offset = direction[end] * step * stride
    origin = paths.frames[at][end]
    moved = heading.velocity[:, end] * (offset - heading.time[end])
    centres = np.stack([heading.place[0], (heading.place[1] + heading.place[2]) / 2])[:, end]
    centres += [moved[0], (moved[1] + moved[2]) / 2 * 0.5]
    centres += paths.camera.shift(origin, origin + offset, centres)
    half = np.stack([heading.place[3], heading.place[2] - heading.place[1]])[:, end] / 2
    index = BoxIndex(spare[:, FRAME], spare[:, BOX].T.copy())
    query, found, overlap = index.overlaps(
        origin + offset, np.concatenate([centres - half, centres + half]), EXTEND_IOU
    )
    alike = spare[found, LABEL] == rows[at[end[query]], LABEL]
    if not FORWARD:
        alike &= direction[end[query]] < 0
    order = np.lexsort((found, query, -overlap))
    order = order[alike[order]]
    query, found = query[order], found[order]
    best = np.sort(np.unique(found, return_index=True)[1])
    query, best_of = np.unique(query[best], return_index=True)
    found = found[best][best_of]
    hit = np.zeros((len(at), len(steps)), bool)
    hit.flat[query] = True
    lost = steps - np.maximum.accumulate(hit * steps, 1) > PATIENCE * rate / stride
    keep = ~np.logical_or.accumulate(lost, 1).flat[query]
    query, added = query[keep], spare[found[keep]]
    added[:, ID] = rows[at[end[query]], ID]
    order = np.lexsort((added[:, FRAME], added[:, ID]))
    return np.insert(rows, (at + (direction > 0))[end[query[order]]], added[order], 0)


def fill(rows: np.ndarray, paths: Paths) -> np.ndarray:
    """Fill the gaps in which a straight line over the ground is likely to stay on the person."""
    longest = max(FILL * paths.frame_rate * (0.05 / paths.bend[X]) ** FILL_POWER, 2 * paths.stride)
    filled, new, before = interpolate(rows, ~new_track(rows) & (np.diff(rows[:, FRAME]) <= longest))
    if paths.camera.sums is not None:
        start, now, stop = rows[before, FRAME], filled[new, FRAME], rows[before + 1, FRAME]
        boxes = filled[new, BOX].T
        centres = (boxes[:2] + boxes[2:]) / 2
        shift = paths.camera.shift(start, now, centres)
        shift -= paths.camera.shift(start, stop, centres) * ((now - start) / (stop - start))
        filled[new, BOX] += np.tile(shift.T, 2) * FILL_CAMERA
    return filled
