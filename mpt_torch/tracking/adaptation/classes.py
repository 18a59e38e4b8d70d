"""A track's class is the majority of its detections', counted for the leading class and for one rival."""

from dataclasses import replace

import torch
from torch import Tensor

from mpt_torch.tracking.detections import Observed
from mpt_torch.tracking.lifecycle import take_latest_label
from mpt_torch.tracking.settings import Values
from mpt_torch.tracking.state import State, taken

_RECENTLY = 3.0  # in 1/30 s


def may_relabel(values: Values, state: State, labels: Tensor) -> Tensor:
    """Mark `[B, N, M]` where a detection with another of `labels` `[B, M]` may still be the track's object.

    It may if the object was there a moment ago, or has been called that before.
    """
    assert state.standing is not None
    recent = state.age - values["elapsed"] <= _RECENTLY
    known = (state.standing.rival_votes > 0)[:, :, None] & (state.standing.rival[:, :, None] == labels[:, None])
    return recent[:, :, None] | known


def vote(state: State, seen: Observed, index: Tensor, born: Tensor) -> State:
    """Count the class of each track's detection, `index` `[B, N]`. The `born` `[B, N]` tracks start anew."""
    if seen.labels is None:
        return take_latest_label(state, seen, index, born)
    assert state.standing is not None
    standing, labels, matched, kept = state.standing, taken(seen.labels, index), index >= 0, (state.ids != 0) & ~born
    leader, votes = torch.where(kept, state.labels, labels * matched), standing.votes * kept
    rival, rival_votes = standing.rival * kept, standing.rival_votes * kept
    against = matched & (labels != leader)
    votes = votes + (matched & ~against)
    rival_votes = torch.where(against, rival_votes * (labels == rival) + 1, rival_votes)
    rival = torch.where(against, labels, rival)
    swap = rival_votes > votes
    standing = replace(
        standing,
        votes=torch.maximum(votes, rival_votes),
        rival=torch.where(swap, leader, rival),
        rival_votes=torch.minimum(votes, rival_votes),
    )
    return replace(state, labels=torch.where(swap, rival, leader), standing=standing)
