"""Online tracking of many clips: the runner under `track_videos` and `mpt track`."""

from collections.abc import Sequence

import torch

from mpt_torch.runtime.batch import Tracked, run_batch, variant_of
from mpt_torch.runtime.buckets import compiling_pays, make_buckets
from mpt_torch.runtime.clips import Plan
from mpt_torch.runtime.compiled import compiled_step, package_path
from mpt_torch.runtime.ragged import RaggedStep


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
    stepper = compiled or RaggedStep(settings, variant).forward
    with torch.no_grad(), torch.autocast(variant.device.type, enabled=False):
        for bucket in make_buckets(plans, compiled is not None, batch, variant.device.type):
            tracked = run_batch([plans[index] for index in bucket], stepper, variant, keep_states)
            for index, result in zip(bucket, tracked, strict=True):
                results[index] = result
    return results
