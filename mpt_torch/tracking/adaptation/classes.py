"""A track's class is the majority of its detections', counted for the leading class and for one rival."""

from dataclasses import replace

import torch
from torch import Tensor

from mpt_torch.tracking.settings import Values
from mpt_torch.tracking.state import State

_BRIEFLY = 3.0  # in 1/30 s


def may_relabel(values: Values, state: State, labels: Tensor) -> Tensor:
    """`[B, N, M]`: whether a detection with another of `labels` `[B, M]` may still be the track's object.

    It may if the object was there a moment ago, or has been called that before.
    """
    assert state.standing is not None
    recent = state.age - values["elapsed"] <= _BRIEFLY
    known = (state.standing.rival_votes > 0)[:, :, None] & (state.standing.rival[:, :, None] == labels[:, None])
    return recent[:, :, None] | known


def vote(state: State, labels: Tensor, took: Tensor, kept: Tensor) -> State:
    """Count `labels` `[B, N]` in the slots that `took` `[B, N]` a detection. Those not `kept` `[B, N]` start anew."""
    assert state.standing is not None
    standing = state.standing
    leader, votes = torch.where(kept, state.labels, labels * took), standing.votes * kept
    rival, rival_votes = standing.rival * kept, standing.rival_votes * kept
    against = took & (labels != leader)
    votes = votes + (took & ~against)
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
