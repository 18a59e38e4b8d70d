"""A smoothing spline whose weights and stiffness may differ in every row, and which passes gradients to them."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad


class _BandedSolve(torch.autograd.Function):
    """x `[N]` with A x = b, for a positive definite A with the lower `bands` `[N, 3]`. It is solved on the CPU."""

    @staticmethod
    def forward(context: Any, bands: Tensor, right: Tensor) -> Tensor:
        from scipy.linalg import cholesky_banded

        context.factor = cholesky_banded(bands.detach().cpu().numpy().T, lower=True, check_finite=False)
        solution = _solved(context.factor, right)
        context.save_for_backward(solution)
        return solution

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, Tensor]:
        (x,), y = context.saved_tensors, _solved(context.factor, gradients[0])
        sides = [pad(x[:-band] * y[band:] + x[band:] * y[:-band], (0, band)) for band in (1, 2)]
        return -torch.stack([x * y, *sides], 1), y


def _solved(factor: Any, right: Tensor) -> Tensor:
    from scipy.linalg import cho_solve_banded

    solution = cho_solve_banded((factor, True), right.detach().cpu().numpy(), check_finite=False)
    return torch.from_numpy(solution).to(right.device)


def smoothing_shifts(moves: Tensor, rates: Tensor, weights: Tensor, stiffness: Tensor, tension: Tensor) -> Tensor:
    """`[C, R]` what to add to C coordinates of R rows, so that they lie on their splines.

    The shifts' squares times `weights` are traded against those of the second differences times `stiffness`, and of
    the first differences times `tension`; all three are `[C, R]`. `moves` `[C, R]` lead from each row to the next, and
    `rates` `[R]` are 1 over the steps that they take, or 0 at the end of a track. A straight line without tension stays
    exactly as it is.
    """
    after, moves = rates.double(), moves.double()
    before = _from_previous(after)
    stiffness, tension = stiffness.double() * (before * after > 0), tension.double() * after
    # A row's second difference is before * previous - (before + after) * own + after * next.
    middle, low, high = before + after, stiffness * before, stiffness * after
    diagonal = weights + stiffness * middle**2 + _from_next(low * before) + _from_previous(high * after + tension)
    bands = diagonal + tension, -high * middle - _from_next(low * middle) - tension, _from_next(low * after)
    speeds = moves * after
    bending = stiffness * (speeds - _from_previous(speeds))
    pull = tension * moves + after * (bending - _from_next(bending))
    right = pull - _from_previous(pull)
    return _BandedSolve.apply(torch.stack(bands, 2).flatten(0, 1), right.flatten()).view_as(right)


def _from_previous(values: Tensor) -> Tensor:
    return pad(values[..., :-1], (1, 0))


def _from_next(values: Tensor) -> Tensor:
    return pad(values[..., 1:], (0, 1))
