import math

import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment, minimize
from torch._subclasses import FakeTensorMode

from mpt_torch.ops.sinkhorn import soft_assign


def random_cost(seed, *shape):
    generator = torch.Generator().manual_seed(seed)
    cost = torch.rand(shape, generator=generator, dtype=torch.float64)
    return cost.masked_fill(torch.rand(shape, generator=generator) < 0.3, math.inf)


@pytest.mark.parametrize("seed", range(3))
def test_it_is_the_entropic_optimum_that_scipy_finds(seed):
    cost = random_cost(seed, 1, 4, 5)
    gain = (0.7 - cost[0].numpy()) / 0.2

    def dual(potentials):
        pairs = np.exp(gain + potentials[:4, None] + potentials[4:])
        return pairs.sum() + np.exp(potentials).sum() - potentials.sum()

    best = minimize(dual, np.zeros(9), tol=1e-10).x
    matching = soft_assign(cost, 0.7, 0.2, iterations=300)[0].exp()
    np.testing.assert_allclose(matching[:4, :5], np.exp(gain + best[:4, None] + best[4:]), atol=1e-5)
    np.testing.assert_allclose(matching[:4].sum(1), 1, atol=1e-6)
    np.testing.assert_allclose(matching[:, :5].sum(0), 1)


def test_when_cold_it_gains_as_much_as_the_hungarian_method():
    cost = random_cost(0, 20, 6, 5)
    gain = (0.6 - cost).clamp(min=0)
    matching = soft_assign(cost, 0.6, 0.005, iterations=1500)[:, :6, :5].exp()
    best = [float(one[linear_sum_assignment(one, maximize=True)].sum()) for one in gain]
    np.testing.assert_allclose((matching * gain).sum((1, 2)), best, atol=0.015)


def test_padding_and_batch_mates_change_nothing_and_get_no_gradient():
    cost = random_cost(1, 2, 4, 3)
    padded = torch.nn.functional.pad(cost, (0, 2, 0, 3), value=math.nan).requires_grad_()
    together = soft_assign(padded, torch.tensor([0.5, 0.75]))
    alone = soft_assign(cost[1:], 0.75)
    torch.testing.assert_close(together[1][[0, 1, 2, 3, -1]][:, [0, 1, 2, -1]], alone[0])
    together.exp().square().sum().backward()
    assert padded.grad.isfinite().all() and torch.equal(padded.grad != 0, padded.isfinite())


def test_gradients_reach_the_cost_the_limit_and_the_temperature():
    inputs = [random_cost(2, 2, 3, 4), torch.tensor([0.5, 0.8]).double(), torch.tensor(0.2).double()]
    assert torch.autograd.gradcheck(lambda *given: soft_assign(*given).exp(), [x.requires_grad_() for x in inputs])


@pytest.mark.parametrize(("rows", "columns"), [(0, 3), (3, 0), (0, 0)])
def test_without_pairs_all_are_unmatched(rows, columns):
    matching = soft_assign(torch.zeros(2, rows, columns, dtype=torch.bfloat16), 1.0).exp()
    assert matching.dtype == torch.float32 and matching.sum() == 2 * (rows + columns)


def test_it_reads_nothing_back_from_a_gpu():
    with FakeTensorMode():
        assert soft_assign(torch.zeros(2, 3, 4, device="cuda"), 1.0, iterations=1).shape == (2, 4, 5)


@pytest.mark.parametrize(
    ("arguments", "name"), [((math.inf,), "max_cost"), ((torch.ones(3),), "max_cost"), ((1.0, 0), "temperature")]
)
def test_bad_arguments_are_named(arguments, name):
    with pytest.raises(ValueError, match=name):
        soft_assign(torch.zeros(2, 3, 3), *arguments)
