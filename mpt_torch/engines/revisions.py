"""Changes to rows that were already given out, as multi-hypothesis tracking makes them.

A revision is a result row, `[9]` frame, id, x1, y1, x2, y2, score, label, source row. It replaces whatever the track
of that id had in that frame; with a NaN box it only takes that away.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mpt_torch.tracking.columns import Track
from mpt_torch.tracking.state import Revisions


class Listed(NamedTuple):
    """One step's revisions on the host. Where a track loses its detection, the source is -1 and the box NaN."""

    streams: np.ndarray  # [K]
    rows: np.ndarray  # [K, 9] as `Track`; the frame counts steps back, and the source is an index in that step


def list_revisions(revisions: Revisions) -> Listed:
    """Read one step's revisions from the device."""
    stream, slot, back = revisions.valid.nonzero(as_tuple=True)
    if len(stream) == 0:
        return Listed(np.zeros(0, np.int64), np.zeros((0, Track.COLUMNS)))
    index = revisions.detection_index[stream, slot, back]
    boxes = revisions.boxes[stream, slot, back].masked_fill(index[:, None] < 0, torch.nan)
    parts: list[Tensor] = [back + 1, revisions.ids[stream, slot], boxes, revisions.scores[stream, slot, back]]
    rows = np.column_stack([part.numpy(force=True) for part in (*parts, revisions.labels[stream, slot], index)])
    return Listed(stream.numpy(force=True), rows)


def apply_revisions(rows: np.ndarray, revisions: np.ndarray) -> np.ndarray:
    """Result `rows` `[R, 9]` after `revisions` `[K, 9]`, in the order of the frames. A later revision prevails."""
    if len(revisions) == 0:
        return rows
    joined = np.concatenate([rows, revisions])
    order = np.lexsort(
        (joined[:, Track.ID], joined[:, Track.FRAME])
    )  # stable, so the latest of a frame and id comes last
    latest = order[np.append((np.diff(joined[order][:, [Track.FRAME, Track.ID]], axis=0) != 0).any(1), True)]
    joined = joined[np.sort(latest)]
    joined = joined[~np.isnan(joined[:, Track.BOX.start])]
    return joined[np.argsort(joined[:, Track.FRAME], kind="stable")]
