"""Online tracking of many clips: the runner under `track_videos` and `mpt track`."""

import sys
from collections.abc import Sequence

import torch

from mpt_torch.ops.threads import each_alone
from mpt_torch.runtime.batch import Tracked, run_batch, variant_of
from mpt_torch.runtime.buckets import compiling_pays, make_buckets
from mpt_torch.runtime.clips import Plan
from mpt_torch.runtime.compiled import compiled_step, package_path
from mpt_torch.runtime.packages import Stepper
from mpt_torch.runtime.ragged import RaggedStep
from mpt_torch.runtime.unlocked import UnlockedStep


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
    settings, variant = plans[0].settings, variant_of(plans, device)
    if compile is None:
        compile = package_path(settings, variant).exists() or compiling_pays(plans, batch, variant.device.type)
    compiled = compiled_step(settings, variant) if compile else None
    # Only compiled steps gain from a thread each: eager ones spend their time in Python.
    cores = torch.get_num_threads() if compiled and variant.device.type == "cpu" and sys.platform != "win32" else 1
    buckets = make_buckets(plans, compiled is not None, batch, variant.device.type, cores)

    def run(bucket: list[int], stepper: Stepper) -> None:
        with torch.no_grad(), torch.autocast(variant.device.type, enabled=False):
            tracked = run_batch([plans[index] for index in bucket], stepper, variant, keep_states)
        for index, result in zip(bucket, tracked, strict=True):
            results[index] = result

    def run_unlocked(bucket: list[int]) -> None:
        with UnlockedStep(package_path(settings, variant)) as stepper:
            run(bucket, stepper)

    if cores > 1 and len(buckets) > 1 and package_path(settings, variant).exists():
        each_alone(run_unlocked, buckets)
    else:
        stepper = compiled or RaggedStep(settings, variant).forward
        for bucket in buckets:
            run(bucket, stepper)
    return results
