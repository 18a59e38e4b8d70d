"""`--post link`: cut -> join -> untangle -> extend -> smooth, fill and drop."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import torch

from mpt_torch.offline.evidence import Evidence, with_majority_labels
from mpt_torch.offline.link.completion import complete
from mpt_torch.offline.link.extension import extended
from mpt_torch.offline.link.habits import Habits
from mpt_torch.offline.link.network import Judge, linker_of
from mpt_torch.offline.link.paths import Camera, Paths
from mpt_torch.offline.link.relinking import relink
from mpt_torch.offline.link.returns import join_returns
from mpt_torch.offline.link.standing import join_standing, without_fixtures
from mpt_torch.offline.link.untangling import untangled
from mpt_torch.offline.rows import BOX, ID, SOURCE, new_track
from mpt_torch.ops.threads import one_thread
from mpt_torch.tracking.columns import Stored
from mpt_torch.tracking.settings import Settings, is_auto

_TURNED = [1, 0, 3, 2]  # a box with x and y swapped


def link(rows: np.ndarray, settings: Settings, evidence: Evidence, judge: Judge | None = None) -> np.ndarray:
    """The whole default post-processing of one video's `rows` from `by_track`. It gives each track one class.

    By default the `judge` asks the networks that the settings name, or the shipped ones.
    """
    judge = judge or Judge(linker_of(settings.link_weights))
    rows = with_majority_labels(as_detected(rows, evidence.detections), evidence.detections)
    paths = Paths(rows, Camera(evidence, rows[:, BOX]), evidence, settings)
    # On one thread, so that no rounding depends on their number.
    with torch.no_grad(), one_thread() if torch.get_num_threads() > 1 else nullcontext():
        if paths.moves_vertically:
            rows, sideways = turned(rows), _turned_evidence(evidence)
            rows = turned(_mend(Paths(rows, Camera(sideways, rows[:, BOX]), sideways, settings), judge, True))
        else:
            rows = _mend(paths, judge, False)
    if is_auto(settings.birth_score):
        rows = without_fixtures(paths.of(rows))
        rows[:, ID] = np.append(1, 1 + new_track(rows).cumsum())
    return with_majority_labels(rows, evidence.detections)


def _mend(paths: Paths, judge: Judge, is_turned: bool) -> np.ndarray:
    settings, evidence = paths.settings, paths.evidence
    embeddings = evidence.embeddings if len(evidence.detections) and settings.appearance_distance != "none" else None
    habits = Habits(paths, embeddings, is_turned)
    linked = untangled(relink(paths, habits, judge), habits, judge)
    linked = linked.of(join_standing(linked, habits.appearance))
    rows = complete(linked.of(extended(linked, habits)), habits, judge)
    return (
        join_returns(paths.of(rows), embeddings, settings)
        if settings.return_window and embeddings is not None
        else rows
    )


def as_detected(rows: np.ndarray, detections: np.ndarray) -> np.ndarray:
    """The rows with their detections' own boxes: a filter lags, and carries one person's motion over to the next."""
    if not len(detections):
        return rows
    source = rows[:, SOURCE].astype(np.int64)
    made_up = (source < 0).nonzero()[0]
    detected = rows.copy()
    detected[:, BOX] = detections.take(source, 0)[:, Stored.BOX]
    detected[made_up] = rows[made_up]
    return detected


def turned(rows: np.ndarray) -> np.ndarray:
    """The rows with x and y swapped. Every video is linked with x as the axis along which more of its motion runs."""
    swapped = rows.copy()
    swapped[:, BOX] = rows[:, BOX][:, _TURNED]
    return swapped


def _turned_evidence(evidence: Evidence) -> Evidence:
    detections = np.array(evidence.detections)
    detections[:, Stored.BOX] = detections[:, Stored.BOX][:, _TURNED]
    warps = None if evidence.warps is None else evidence.warps[:, [1, 0, 2]][:, :, [1, 0, 2]]
    return replace(evidence, detections=detections, warps=warps)
