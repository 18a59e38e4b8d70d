"""`--post link`: cut and relink -> drop clutter -> extend -> fill -> smooth."""

from dataclasses import replace
from functools import partial

import numpy as np

from mpt_torch.offline.evidence import Evidence, with_majority_labels
from mpt_torch.offline.link.clutter import without_clutter, without_flashes
from mpt_torch.offline.link.completion import extend, fill, spare_detections
from mpt_torch.offline.link.paths import Camera, Paths
from mpt_torch.offline.link.relinking import relink
from mpt_torch.offline.link.returns import join_returns
from mpt_torch.offline.link.smoothing import smooth
from mpt_torch.offline.link.standing import join_standing, without_fixtures
from mpt_torch.offline.rows import BOX, ID, SOURCE, new_track
from mpt_torch.tracking.columns import Stored
from mpt_torch.tracking.settings import Settings, is_auto

_TURNED = [1, 0, 3, 2]  # a box with x and y swapped


def link(rows: np.ndarray, settings: Settings, evidence: Evidence) -> np.ndarray:
    """The whole default post-processing of one video's `rows` from `by_track`. It gives each track one class."""
    if len(evidence.detections):
        rows = _as_detected(rows, evidence.detections)
    rows = with_majority_labels(rows, evidence.detections)
    paths = Paths(rows, Camera(evidence, rows[:, BOX]), evidence, settings)
    if paths.moves_vertically:
        rows = _turned(_mend(_turned(rows), settings, _turned_evidence(evidence)))
    else:
        rows = _mend(rows, settings, evidence)
    if is_auto(settings.birth_score):
        rows = without_fixtures(paths.of(rows))
        rows[:, ID] = np.append(1, 1 + new_track(rows).cumsum())
    return with_majority_labels(rows, evidence.detections)


def _mend(rows: np.ndarray, settings: Settings, evidence: Evidence) -> np.ndarray:
    follow = partial(Paths, camera=Camera(evidence, rows[:, BOX]), evidence=evidence, settings=settings)
    embeddings = evidence.embeddings if len(evidence.detections) and settings.appearance_distance != "none" else None
    rows = relink(follow(rows), embeddings)
    kept = without_clutter(rows, evidence.stride, settings.frame_rate)
    kept = without_flashes(kept, evidence.stride, settings.frame_rate)
    detected = follow(kept)
    detected = detected.of(join_standing(detected, embeddings))
    whole = follow(fill(extend(detected, spare_detections(rows, settings, evidence)), detected))
    rows = whole.rows
    rows[:, ID], rows[:, BOX] = whole.track + 1, smooth(whole, detected).T
    return (
        join_returns(follow(rows), embeddings, settings) if settings.return_window and embeddings is not None else rows
    )


def _as_detected(rows: np.ndarray, detections: np.ndarray) -> np.ndarray:
    """The rows with their detections' own boxes: a filter lags, and carries one person's motion over to the next."""
    source = rows[:, SOURCE].astype(np.int64)
    made_up = (source < 0).nonzero()[0]
    detected = rows.copy()
    detected[:, BOX] = detections.take(source, 0)[:, Stored.BOX]
    detected[made_up] = rows[made_up]
    return detected


def _turned(rows: np.ndarray) -> np.ndarray:
    """The stages take x for the direction in which things travel, so other videos go through them on their side."""
    turned = rows.copy()
    turned[:, BOX] = rows[:, BOX][:, _TURNED]
    return turned


def _turned_evidence(evidence: Evidence) -> Evidence:
    detections = np.array(evidence.detections)
    detections[:, Stored.BOX] = detections[:, Stored.BOX][:, _TURNED]
    warps = None if evidence.warps is None else evidence.warps[:, [1, 0, 2]][:, :, [1, 0, 2]]
    return replace(evidence, detections=detections, warps=warps)
