"""The association loss: how unlikely the true matching is under the tracker's own matrix."""

import math
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from mpt_torch.ops.sinkhorn import soft_assign
from mpt_torch.tracking.state import Tracks

TEMPERATURE = 0.1
_ITERATIONS = 10


def soft_matching(affinity: Tensor, temperature: float | Tensor = TEMPERATURE) -> Tensor:
    """`soft_assign` `[B, N + 1, M + 1]` over `Tracks.affinity` `[B, N, M]`."""
    return soft_assign(-affinity, 0.0, temperature, _ITERATIONS)


def right_choices(affinity: Tensor, owners: Tensor, identities: Tensor) -> Tensor:
    """`[B, N + 1, M]`: the tracks that each detection should go to, with the unmatched bin last.

    These are its person's tracks. If it can reach none, they are the bin and the tracks of nobody known.
    """
    allowed, known = affinity.isfinite(), owners[:, :, None] >= 0
    own = allowed & known & (owners[:, :, None] == identities[:, None])
    alone = ~own.any(1, keepdim=True)
    return torch.cat([own | (alone & allowed & ~known), alone], 1)


def association_loss(
    affinity: Tensor | None,
    owners: Tensor,
    identities: Tensor,
    temperature: float | Tensor = TEMPERATURE,
    reduction: Literal["mean", "none"] = "mean",
) -> Tensor:
    """The negative log-probability that a detection goes to its person's track, or to none if it has none.

    Args:
        affinity: `[B, N, M]` from a step with `return_affinity=True`.
        owners: `[B, N]` the true id behind each track before that step, or -1; see `follow_identities`.
        identities: `[B, M]` the true id behind each detection; -1 for false ones and padding.
        temperature: of `soft_assign`. An affinity is 1 at distance 0, and 0 at the limit.
        reduction: the `mean` over the detections that any track may take, or `none` for `[B, M]`, 0 at the others.
    """
    if affinity is None:
        raise ValueError("affinity is None: call the tracker with return_affinity=True")
    if affinity.shape != (*owners.shape, *identities.shape[1:]) or len(owners) != len(identities):
        raise ValueError(
            f"affinity, owners and identities must have shapes [B, N, M], [B, N] and [B, M], not "
            f"{list(affinity.shape)}, {list(owners.shape)} and {list(identities.shape)}"
        )
    if reduction not in ("mean", "none"):
        raise ValueError(f"reduction must be 'mean' or 'none', not {reduction!r}")
    right = right_choices(affinity, owners, identities)
    losses = -torch.where(right, soft_matching(affinity, temperature)[:, :, :-1], -math.inf).logsumexp(1)
    return losses if reduction == "none" else losses.sum() / affinity.isfinite().any(1).sum().clamp(min=1)


def follow_identities(owners: Tensor, tracks: Tracks, identities: Tensor) -> Tensor:
    """`owners` `[B, N]` after a step: a track belongs to the person of its last detection, `identities` `[B, M]`."""
    taken = pad(identities, (1, 0), value=-1).gather(1, tracks.detection_index + 1)
    return torch.where((tracks.detection_index < 0) & (tracks.ids > 0), owners, taken)
