"""Online tracking of many clips: the runner under `track_videos` and `mpt track`."""

import sys
from collections.abc import Sequence

import torch

from mpt_torch.batch.buckets import compiling_pays, make_buckets
from mpt_torch.batch.clips import Plan
from mpt_torch.batch.loop import Tracked, optional_inputs_of, run_batch
from mpt_torch.engines.aoti import cache_path, compiled_engine
from mpt_torch.engines.aoti_threads import ThreadEngine
from mpt_torch.engines.flat_step import Engine
from mpt_torch.engines.table_step import TableStep
from mpt_torch.ops.threads import each_alone


def run_plans(
    plans: Sequence[Plan],
    *,
    compile: bool | None = None,
    device: torch.device | str = "cpu",
    batch: int | None = None,
    keep_states: bool = False,
) -> list[Tracked]:
    """Track plans that share their structural settings, at most `batch` at a time.

    With `compile=None` the compiled step runs if it is cached, or if the job is large enough to pay for it.
    """
    if batch is not None and batch < 1:
        raise ValueError(f"batch must be at least 1, not {batch}")
    results = [Tracked(torch.zeros(0, 9, dtype=torch.float64), state=plan.clip.state) for plan in plans]
    if not any(plan.steps for plan in plans):
        return results
    optional = optional_inputs_of(plans, device)
    step = TableStep(plans[0].settings, optional)
    if compile is None:
        compile = cache_path(step).exists() or compiling_pays(plans, batch, optional.device.type)
    compiled = compiled_engine(step) if compile else None
    # Only compiled steps gain from a thread each: eager ones spend their time in Python.
    cores = torch.get_num_threads() if compiled and optional.device.type == "cpu" and sys.platform != "win32" else 1
    buckets = make_buckets(plans, compiled is not None, batch, optional.device.type, cores)

    def run(bucket: list[int], engine: Engine) -> None:
        tracked = run_batch([plans[index] for index in bucket], engine, optional, keep_states)
        for index, result in zip(bucket, tracked, strict=True):
            results[index] = result

    def run_unlocked(bucket: list[int]) -> None:
        with ThreadEngine(cache_path(step)) as engine:
            run(bucket, engine)

    if cores > 1 and len(buckets) > 1 and cache_path(step).exists():
        each_alone(run_unlocked, buckets)
    else:
        for bucket in buckets:
            run(bucket, compiled or step.eager)
    return results
