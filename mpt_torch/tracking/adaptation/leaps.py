"""What vanishes in the open, just as something of its size turns up nearby, has darted or fallen there.

Nothing could have hidden it, so that explains both events. In a crowd the same two events are mostly two people.
"""

import torch
from torch import Tensor

from mpt_torch.tracking.settings import Values
from mpt_torch.tracking.state import State

REACH = 3.5  # in box sizes, along x and y together
_MAX_COVER = 0.1  # the IoU with another track up to which one is in the open
_RECENTLY = 3.0  # in 1/30 s
_MAX_GROWTH = 0.25  # of width plus height, which a body keeps when it falls or turns
_SURPRISE = 5.0  # in deviations
_DEFORMATION = 2.0  # how much of a shift is put down to each change of shape


def may_leap(values: Values, state: State) -> Tensor:
    """Mark `[B, N]` the predicted tracks that were in the open a moment ago."""
    assert state.course is not None
    return (state.course.cover[:, 0] <= _MAX_COVER) & (state.age - values["elapsed"] <= _RECENTLY)


def leap_costs(sizes: Tensor) -> list[Tensor]:
    """Give three `[B, N]` costs of a pixel for boxes of `sizes` `[B, 4, N]`: along x, along y, and of growth."""
    width, height = sizes[:, 0], sizes[:, 1]
    return [1 / (REACH * width), 1 / (REACH * height), 1 / (_MAX_GROWTH * (width + height))]


def unexplained_shift(residual: Tensor, sizes: Tensor, variance: Tensor) -> Tensor:
    """Give `[B, 4, N]` the square of the centre's `residual` beyond what its `variance` explains; 0 for the size.

    A box that is partly hidden shifts and changes shape at once, so only the shift of the whole box counts.
    """
    deformation = (residual[:, 2:3].abs() / sizes[:, :1] + residual[:, 3:].abs() / sizes[:, 1:2]) * _DEFORMATION
    shift = (residual.abs() - deformation * sizes).relu()
    centre = torch.arange(4, device=residual.device)[:, None] < 2
    return torch.where(centre, (shift.square() - _SURPRISE**2 * variance).relu(), 0)
