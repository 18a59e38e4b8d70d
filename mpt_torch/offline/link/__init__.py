"""`--post link`: cut and relink -> drop clutter -> extend -> fill -> smooth."""

from functools import partial

import numpy as np

from mpt_torch.offline.evidence import Evidence
from mpt_torch.offline.link.camera import Camera
from mpt_torch.offline.link.completion import extend, fill, spare_detections, without_clutter
from mpt_torch.offline.link.paths import Paths
from mpt_torch.offline.link.relinking import relink
from mpt_torch.offline.link.smoothing import smooth
from mpt_torch.offline.rows import BOX, FRAME, ID, SOURCE, new_track, run_lengths, spread
from mpt_torch.tracking.settings import Settings

ROUNDS = 2


def link(rows: np.ndarray, settings: Settings, evidence: Evidence) -> np.ndarray:
    """The whole default post-processing of one video's `rows` from `by_track`."""
    follow = partial(Paths, camera=Camera(evidence), stride=evidence.stride, frame_rate=settings.frame_rate)
    rows = _as_detected(rows, evidence.detections)
    embeddings = evidence.embeddings if len(evidence.detections) and settings.appearance_distance != "none" else None
    for _ in range(ROUNDS):
        rows = relink(follow(rows), embeddings)
    paths = follow(without_clutter(rows, evidence.stride, settings.frame_rate))
    rows = extend(paths, spare_detections(rows, settings, evidence))
    return _renumbered(smooth(follow(fill(rows, paths)), paths))


def _as_detected(rows: np.ndarray, detections: np.ndarray) -> np.ndarray:
    """The rows with their detections' own boxes: a filter lags, and carries one person's motion over to the next."""
    rows = rows.copy()
    if len(detections):
        source = rows[:, SOURCE].astype(np.int64)
        np.copyto(rows[:, BOX], detections.take(source, 0)[:, 1:5], where=source[:, None] >= 0)
    return rows


def _renumbered(rows: np.ndarray) -> np.ndarray:
    """Ids from 1, in the order in which the tracks begin."""
    starts, lengths = run_lengths(new_track(rows))
    order = np.argsort(rows[starts, FRAME], kind="stable")
    track, place = spread(lengths[order])
    rows = rows.take(starts[order][track] + place, 0)
    rows[:, ID] = track + 1
    return rows
