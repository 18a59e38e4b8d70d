"""Changes to rows that were already given out, as multi-hypothesis tracking makes them.

A revision is a result row, `[9]` frame, id, x1, y1, x2, y2, score, label, source row. It replaces whatever the track
of that id had in that frame; with a NaN box it only takes that away.
"""

import numpy as np
import torch
from torch import Tensor

from mpt_torch.tracking.state import Revisions


def list_revisions(revisions: Revisions) -> np.ndarray:
    """One step's revisions as `[K, 10]` stream, steps ago, id, box (4), score, label, detection index in that step.

    Where a track loses its detection, the index is -1 and the box NaN. Reads from the device.
    """
    stream, slot, back = revisions.valid.nonzero(as_tuple=True)
    if len(stream) == 0:
        return np.zeros((0, 10))
    index = revisions.detection_index[stream, slot, back]
    boxes = revisions.boxes[stream, slot, back].masked_fill(index[:, None] < 0, torch.nan)
    parts: list[Tensor] = [stream, back + 1, revisions.ids[stream, slot], boxes, revisions.scores[stream, slot, back]]
    return np.column_stack([part.numpy(force=True) for part in (*parts, revisions.labels[stream, slot], index)])


def apply_revisions(rows: np.ndarray, revisions: np.ndarray) -> np.ndarray:
    """Result `rows` `[R, 9]` after `revisions` `[K, 9]`, in the order of the frames. A later revision prevails."""
    if len(revisions) == 0:
        return rows
    joined = np.concatenate([rows, revisions])
    order = np.lexsort((joined[:, 1], joined[:, 0]))  # stable, so the latest of a frame and id comes last
    latest = order[np.append((np.diff(joined[order, :2], axis=0) != 0).any(1), True)]
    joined = joined[np.sort(latest)]
    joined = joined[~np.isnan(joined[:, 2])]
    return joined[np.argsort(joined[:, 0], kind="stable")]
