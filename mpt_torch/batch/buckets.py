"""Which clips share a batch, and whether compiling pays. Times are rough CPU figures, in microseconds."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby

from mpt_torch.batch.clips import Plan
from mpt_torch.engines.table_step import LANES
from mpt_torch.engines.toolchain import recent_failure
from mpt_torch.tracking.crowds import LARGE_CROWD

_STEP_COST = {True: 150.0, False: 2500.0}  # by whether the step is compiled
_PAIR_COST = {True: 0.003, False: 0.05}
_COMPILE_COST = 60e6
_MAX_PAIRS = {"cpu": 3 * 2**16, "other": 2**26}  # in a batch: a core's own cache of 1 MB, or the device's memory
_TILED_WIDTH = 48  # a tiled step is quickest in batches of this many pairs a detection
MAX_BYTES = 2**30  # of a batch's table and feature banks
_ROW_BYTES = 88  # of the table, without an embedding


def padded(size: int) -> int:
    """The next multiple of `LANES`, and at least one."""
    return max(-(-size // LANES), 1) * LANES


def _frame_cost(crowd: int, compiled: bool) -> float:
    return _PAIR_COST[compiled] * crowd * (min(crowd, LARGE_CROWD) + 32)


def _bucket_cost(plans: Sequence[Plan], compiled: bool) -> float:
    steps = [plan.steps for plan in plans]
    return max(steps) * _STEP_COST[compiled] + sum(steps) * _frame_cost(max(plan.crowd for plan in plans), compiled)


def _within_memory(plans: Sequence[Plan], members: list[int], crowd: int, dim: int) -> Iterator[list[int]]:
    """`members` in runs of at most `MAX_BYTES`, with embeddings of length `dim`. A larger clip runs alone."""
    settings = plans[members[0]].settings
    features = 2 * crowd * (1 if settings.appearance_memory == "ema" else settings.bank_size + 2)  # with lost tracks
    run: list[int] = []
    total = 0
    for index in members:
        rows = len(plans[index].source_rows)
        size = rows * _ROW_BYTES + 4 * dim * (rows + features)
        if run and total + size > MAX_BYTES:
            yield run
            run, total = [], 0
        run.append(index)
        total += size
    yield run


def make_buckets(
    plans: Sequence[Plan],
    compiled: bool,
    batch: int | None,
    device_type: str,
    cores: int = 1,
    dim: int = 0,
    tiled: bool = False,
) -> list[list[int]]:
    """Indices of the plans in batches of like crowds, the costliest first, each with its longest plan first.

    No batch is much more than a core's share of the work, or outgrows `MAX_BYTES` with embeddings of length `dim`.
    Clips with no step are left out.
    """
    crowds = {index: padded(plan.crowd) for index, plan in enumerate(plans) if plan.steps}
    groups: list[list[int]] = []
    for crowd, same in groupby(sorted(crowds, key=lambda index: -crowds[index]), crowds.__getitem__):
        members = list(same)
        steps = [plans[index].steps for index in members]
        padding = _frame_cost(crowds[groups[-1][0]], compiled) - _frame_cost(crowd, compiled) if groups else 0
        # Padding is nearly free on an accelerator, and steps are not.
        if groups and (device_type != "cpu" or sum(steps) * padding < max(steps) * _STEP_COST[compiled]):
            groups[-1] += members
        else:
            groups.append(members)

    def cost(members: list[int]) -> float:
        return _bucket_cost([plans[index] for index in members], compiled)

    buckets: list[list[int]] = []
    share = sum(map(cost, groups)) / cores
    for group in groups:
        crowd = crowds[group[0]]
        size = batch or max(
            _MAX_PAIRS.get(device_type, _MAX_PAIRS["other"]) // (crowd * (_TILED_WIDTH if tiled else crowd)), 1
        )
        parts = max(math.ceil(len(group) / size), math.ceil(cost(group) / share - 0.1))
        size = math.ceil(len(group) / parts)
        group.sort(key=lambda index: -plans[index].steps)
        for start in range(0, len(group), size):
            buckets += _within_memory(plans, group[start : start + size], crowd, dim)
    return sorted(buckets, key=cost, reverse=True)


def compiling_pays(plans: Sequence[Plan], batch: int | None, device_type: str, repeats: float = 1) -> bool:
    """Whether the eager run would take longer than a compile and the compiled run, for `repeats` such jobs.

    A compile that has just failed is not worth another try.
    """

    def cost(compiled: bool) -> float:
        buckets = make_buckets(plans, compiled, batch, device_type)
        return sum(_bucket_cost([plans[index] for index in bucket], compiled) for bucket in buckets)

    return repeats * (cost(False) - cost(True)) > _COMPILE_COST and not recent_failure(device_type)
