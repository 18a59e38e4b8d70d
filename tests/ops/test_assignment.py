import math

import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment

from mpt_torch import assign
from mpt_torch.ops.assignment import maximise_gain


def random_costs(kind, seed):
    generator = torch.Generator().manual_seed(seed)
    rows, columns = torch.randint(1, 24, (2,), generator=generator).tolist()
    cost, other = torch.rand(2, 12, rows, columns, generator=generator)
    return {
        "dense": cost,
        "double": cost.double() - 0.5,
        "ties": (cost * 3).floor() / 4,
        "all tied": torch.full_like(cost, 0.3),
        "near ties": 0.3 + cost * 1e-6,
        "duplicate columns": cost[:, :, torch.arange(columns) // 2],
        "product": cost[:, :, :1] * other[:, :1],
        "forbidden": torch.where(other < 0.3, math.inf, torch.where(other < 0.6, math.nan, cost)),
    }[kind]


def total_gain(gain, columns):
    rows = np.flatnonzero(columns >= 0)
    assert len(set(columns[rows])) == len(rows)
    assert (gain[rows, columns[rows]] > 0).all()
    return gain[rows, columns[rows]].sum()


@pytest.mark.parametrize(
    "kind", ["dense", "double", "ties", "all tied", "near ties", "duplicate columns", "product", "forbidden"]
)
@pytest.mark.parametrize("seed", range(8))
def test_reaches_scipys_optimum(kind, seed):
    cost = random_costs(kind, seed)
    for gain, columns in zip((0.8 - cost).nan_to_num(0).relu().numpy(), assign(cost, 0.8).numpy(), strict=True):
        assert total_gain(gain, columns) == pytest.approx(gain[linear_sum_assignment(-gain)].sum(), abs=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_ties_break_the_same_alone_and_padded_in_a_batch(seed):
    cost = random_costs("ties", seed)
    padded = assign(torch.nn.functional.pad(cost, (0, 5, 0, 3), value=math.inf), 0.8)
    assert torch.equal(torch.cat([assign(one[None], 0.8) for one in cost]), padded[:, :-3])


@pytest.mark.parametrize("shape", [(0, 3, 3), (2, 0, 3), (2, 3, 0)])
def test_empty(shape):
    assert torch.equal(assign(torch.zeros(shape), 1.0), torch.full(shape[:2], -1))


def test_a_limit_for_each_stream_and_no_limit():
    assert assign(torch.full((2, 1, 1), 0.5), torch.tensor([0.4, 0.6])).tolist() == [[-1], [0]]
    assert assign(torch.tensor([[[0, 90], [70, math.inf]]]), math.inf).tolist() == [[1, 0]]


def test_work_on_ties_is_bounded_by_the_size():
    assert maximise_gain(torch.ones(1, 50, 64), budget=3 * 64)[1].all()


@pytest.mark.parametrize("budget", [0, 1, 3, 10, 30])
def test_a_spent_budget_leaves_a_valid_matching_and_says_so(budget):
    gain = 0.8 - random_costs("product", 3)
    exact = maximise_gain(gain)[0]
    columns, optimal = maximise_gain(gain, budget)
    assert torch.equal(columns[optimal], exact[optimal])
    for one, found, best in zip(gain.numpy(), columns.numpy(), exact.numpy(), strict=True):
        assert total_gain(one, found) <= total_gain(one, best) + 1e-5


def test_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"cost must have shape \[B, N, M\]"):
        assign(torch.zeros(3, 3), 1.0)
