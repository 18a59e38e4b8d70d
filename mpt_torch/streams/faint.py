"""Leaving out on the host the detections that the step would drop, so that it does not pad every matrix for them."""

from collections.abc import Hashable

import numpy as np

from mpt_torch.streams.inputs import TickInputs
from mpt_torch.tracking.settings import Settings

_WORTH_A_LOOK = 32  # detections; fewer cost the step less than this costs the host


def drop_faint(given: TickInputs, name: Hashable, settings: Settings) -> np.ndarray | None:
    """Take one stream's faint rows out of `given`. Gives the indices `[K]` of those that stay, if any has gone."""
    rows = given.rows[name]
    if len(rows) <= _WORTH_A_LOOK or not isinstance(rows, np.ndarray):
        return None
    with np.errstate(over="ignore"):
        scores = settings.rescaled(rows[:, 4])
    # A negative score or NaN stays, for the step to report. Revisions name detections of earlier frames.
    kept = np.flatnonzero(~((scores >= 0) & (scores < np.float32(settings.min_score))))
    if len(kept) == len(rows) or settings.postpones:
        return None
    for part in (given.rows, given.embeddings, given.predictions):
        if name in part:
            part[name] = part[name][kept]
    return kept
