"""Online tracking of many clips: the runner under `track_videos` and `mpt track`."""

import sys
from collections.abc import Sequence
from contextlib import nullcontext

import torch

from mpt_torch.batch.buckets import compiling_pays, make_buckets
from mpt_torch.batch.clips import Plan
from mpt_torch.batch.loop import Tracked, optional_inputs_of, run_batch
from mpt_torch.engines.aoti import ThreadEngine, cache_path
from mpt_torch.engines.choice import choose_engine
from mpt_torch.engines.cuda_graphs import graphed_table_engine
from mpt_torch.engines.flat_step import Engine, OptionalInputs
from mpt_torch.engines.table_step import TableStep
from mpt_torch.ops.threads import each_alone
from mpt_torch.system.devices import usable_device
from mpt_torch.tracking.crowds import LARGE_CROWD, can_tile

STEPS_FOR_A_GRAPH = 100  # a capture runs the step four times at its whole budget, and a batch needs a few


def run_plans(
    plans: Sequence[Plan],
    *,
    compile: bool | None = None,
    device: torch.device | str = "cpu",
    batch: int | None = None,
    keep_states: bool = False,
) -> list[Tracked]:
    """Track plans that share their structural settings, at most `batch` at a time.

    With `compile=None` the compiled step runs if it is cached, or if the job is large enough to pay for it. Otherwise
    `default`, and any preset on a machine that cannot compile, runs in ONNX Runtime, or on a GPU as a CUDA graph.
    `compile=False` is always eager.
    """
    if batch is not None and batch < 1:
        raise ValueError(f"batch must be at least 1, not {batch}")
    results = [Tracked(torch.zeros(0, 9, dtype=torch.float64), state=plan.clip.state) for plan in plans]
    if not any(plan.steps for plan in plans):
        return results
    optional = optional_inputs_of(plans, usable_device(device))
    crowded = [plan.crowd >= LARGE_CROWD and can_tile(plan.settings) for plan in plans]
    for tiled in set(crowded):
        chosen = [index for index, own in enumerate(crowded) if own == tiled and plans[index].steps]
        alike = [plans[index] for index in chosen]
        if alike:
            tracked = _run_alike(alike, optional._replace(tiled=tiled), compile, batch, keep_states)
            for index, result in zip(chosen, tracked, strict=True):
                results[index] = result
    return results


def _run_alike(
    plans: Sequence[Plan], optional: OptionalInputs, compile: bool | None, batch: int | None, keep_states: bool
) -> list[Tracked]:
    """Run plans that have steps and share one step's code."""
    results: dict[int, Tracked] = {}
    step, kind = TableStep(plans[0].settings, optional), optional.device.type
    chosen, fast = choose_engine(
        step, compile, compiling_pays=lambda: compiling_pays(plans, batch, kind), repeatable=True
    )
    package, compiled = cache_path(step), chosen == "compiled"
    # Eager steps gain nothing from a thread each: they spend their time in Python.
    threaded = chosen == "onnx" or (compiled and sys.platform != "win32" and package.exists())
    cores = torch.get_num_threads() if kind == "cpu" and threaded else 1
    buckets = make_buckets(plans, compiled, batch, kind, cores, optional.embedding_dim or 0, optional.tiled)

    def run(bucket: list[int], engine: Engine, steady: bool = False) -> None:
        tracked = run_batch([plans[index] for index in bucket], step, engine, keep_states, steady)
        for index, result in zip(bucket, tracked, strict=True):
            results[index] = result

    def run_without_gil(bucket: list[int]) -> None:
        with ThreadEngine(package) if compiled else nullcontext(fast) as engine:
            run(bucket, engine)

    if cores > 1 and len(buckets) > 1:
        each_alone(run_without_gil, buckets)
    else:
        graphs = kind == "cuda" and not compiled and compile is not False and not optional.tiled
        for bucket in buckets:
            if graphs and plans[bucket[0]].steps >= STEPS_FOR_A_GRAPH:
                run(bucket, graphed_table_engine(step), steady=True)
            else:
                run(bucket, fast)
    return [results[index] for index in range(len(plans))]
