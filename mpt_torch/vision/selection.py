"""Embedding by need: choosing the few detections whose appearance a tracker would miss.

The tracker runs after the networks, so boxes are followed here by their overlap alone.
"""

from typing import NamedTuple

import numpy as np

from mpt_torch.ops.boxes import array_iou

_SAME = 0.3  # IoU with a box of the last frame, above which a box may be the same person
_RIVAL = 0.25  # IoU with a second one, above which that is in doubt
_PATIENCE = 0.2  # seconds for which a box is remembered; whoever comes back later is embedded
_FAINT = 0.55  # of the video's usual best score; a fainter box is clutter, or shows somebody hidden
_LEVEL_MEMORY = 10.0  # seconds
_BOX, _SEEN, _CAME, _EMBEDDED, _RECORD = slice(0, 4), 4, 5, 6, 7


class Refresh(NamedTuple):
    """The most seconds between two embeddings of somebody, and those for which a newcomer gets one in every frame."""

    alone: float
    among_rivals: float
    newcomer: float = 0.0


class Selection(NamedTuple):
    """What is remembered of a video, in a form that JSON keeps exactly."""

    time: float = 0.0
    level: float = 0.0  # the usual best score of a frame; detectors differ widely in it
    people: tuple[list[float], ...] = ()  # box, when last and first seen, when embedded, best score


def select(
    before: Selection, boxes: np.ndarray, scores: np.ndarray, time: float, refresh: Refresh
) -> tuple[np.ndarray, Selection]:
    """Which of a frame's finite `boxes` `[M, 4]` to embed, as `[M]`, and what to remember for the next frame.

    A box is chosen if it is new or has come back, if its last embedding is too old, or if its score is the best that
    this person has had. A track is born when a score first passes some threshold, so no birth goes without.
    """
    level = before.level
    if len(scores):
        weight = min(abs(time - before.time) / _LEVEL_MEMORY, 1) if level else 1
        level += (float(scores.max()) - level) * weight
    clear = np.flatnonzero(scores >= _FAINT * level)
    known = np.array(before.people).reshape(-1, 8)
    people = np.column_stack([boxes[clear], np.full((len(clear), 3), time), scores[clear]])
    chosen, taken = np.ones(len(clear), bool), np.zeros(len(known), bool)
    if len(known) and len(clear):
        overlap = array_iou(people[:, _BOX].T[:, :, None], known[:, _BOX].T[:, None])
        nearest = overlap.argmax(1)
        followed = (overlap.argmax(0)[nearest] == np.arange(len(clear))) & (overlap.max(1) > _SAME)
        close = overlap > _RIVAL
        contested = (close.sum(1) > 1) | (close.sum(0)[nearest] > 1)
        last = known[nearest]
        # With a margin, so that a period of whole frames does not hang on the rounding of their times.
        due = time - last[:, _EMBEDDED] > np.where(contested, refresh.among_rivals, refresh.alone) - 1e-3
        due |= time - last[:, _CAME] < refresh.newcomer
        chosen = ~followed | due | (people[:, _RECORD] > last[:, _RECORD])
        people[~chosen, _EMBEDDED] = last[~chosen, _EMBEDDED]
        people[followed, _RECORD] = np.maximum(people[:, _RECORD], last[:, _RECORD])[followed]
        people[followed, _CAME] = last[followed, _CAME]
        taken[nearest[followed]] = True
    missed = known[~taken & (np.abs(time - known[:, _SEEN]) < _PATIENCE - 1e-3)]
    mask = np.zeros(len(scores), bool)
    mask[clear[chosen]] = True
    return mask, Selection(time, level, (*people.tolist(), *missed.tolist()))
