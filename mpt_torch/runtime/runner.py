"""Online tracking of many clips: the runner under `track_videos` and `mpt track`."""

from collections.abc import Sequence

import torch

from mpt_torch.runtime.batch import Tracked, run_batch
from mpt_torch.runtime.buckets import compiling_pays, make_buckets
from mpt_torch.runtime.clips import Plan
from mpt_torch.runtime.compiled import compiled_step, package_path
from mpt_torch.runtime.ragged import RaggedStep, Variant


def variant_of(plans: Sequence[Plan], device: torch.device | str) -> Variant:
    """The optional inputs that any of `plans` has."""
    widths = {plan.clip.embeddings.shape[1]: plan.clip.name for plan in plans if plan.clip.embeddings is not None}
    for plan in plans:
        if plan.clip.state is not None and plan.clip.state.memory is not None:
            widths.setdefault(plan.clip.state.memory.total.shape[2], f"the state of {plan.clip.name}")
    if plans[0].settings.appearance_distance == "none":
        widths = {}
    if len(widths) > 1:
        found = ", ".join(f"{width} in {name}" for width, name in widths.items())
        raise ValueError(f"the embeddings of a batch must have one length, not {found}")
    return Variant(
        warps=any(plan.warps is not None for plan in plans),
        labels=any(plan.clip.rows.shape[1] == 7 for plan in plans),
        embedding_dim=next(iter(widths), None),
        device=torch.device(device),
    )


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
