"""`--post link`: cut and relink -> drop clutter -> extend -> fill -> smooth."""

from functools import partial

import numpy as np

from mpt_torch.offline.evidence import Evidence
from mpt_torch.offline.link.camera import Camera
from mpt_torch.offline.link.completion import extend, fill, spare_detections, without_clutter
from mpt_torch.offline.link.paths import Paths
from mpt_torch.offline.link.relinking import relink
from mpt_torch.offline.link.smoothing import smooth
from mpt_torch.offline.rows import BOX, ID, SOURCE
from mpt_torch.tracking.settings import Settings


def link(rows: np.ndarray, settings: Settings, evidence: Evidence) -> np.ndarray:
    """The whole default post-processing of one video's `rows` from `by_track`."""
    camera = Camera(evidence, rows[:, BOX])
    follow = partial(Paths, camera=camera, stride=evidence.stride, frame_rate=settings.frame_rate)
    embeddings = None
    if len(evidence.detections):
        rows = _as_detected(rows, evidence.detections)
        embeddings = None if settings.appearance_distance == "none" else evidence.embeddings
    rows = relink(follow(rows), embeddings)
    detected = follow(without_clutter(rows, evidence.stride, settings.frame_rate))
    whole = follow(fill(extend(detected, spare_detections(rows, settings, evidence)), detected))
    rows = whole.rows
    rows[:, ID], rows[:, BOX] = whole.track + 1, smooth(whole, detected).T
    return rows


def _as_detected(rows: np.ndarray, detections: np.ndarray) -> np.ndarray:
    """The rows with their detections' own boxes: a filter lags, and carries one person's motion over to the next."""
    source = rows[:, SOURCE].astype(np.int64)
    made_up = (source < 0).nonzero()[0]
    detected = rows.copy()
    detected[:, BOX] = detections.take(source, 0)[:, 1:5]
    detected[made_up] = rows[made_up]
    return detected
