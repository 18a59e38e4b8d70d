"""The size of batches, and the layout of what the engine gets."""

import numpy as np

from mpt_torch.batch.buckets import MAX_BYTES, make_buckets
from mpt_torch.batch.clips import Clip, plan_clip
from mpt_torch.batch.loop import optional_inputs_of, run_batch
from mpt_torch.engines.table_step import TableStep
from mpt_torch.evaluation.simulator import simulate
from mpt_torch.tracking.presets import load_preset


def test_a_thousand_crowded_videos_with_embeddings_are_cut_into_batches_that_fit():
    rows = np.column_stack([np.repeat(np.arange(1, 401), 50), np.tile([0, 0, 9, 20, 0.9], (20_000, 1))])
    plan = plan_clip(Clip(rows), load_preset("imprasso"))
    for device in ("cpu", "cuda"):
        buckets = make_buckets([plan] * 1000, True, None, device, dim=512)
        assert sorted(index for bucket in buckets for index in bucket) == list(range(1000))
        assert MAX_BYTES / 2 < max(map(len, buckets)) * len(rows) * 512 * 4 <= MAX_BYTES
    assert make_buckets([plan] * 2, True, None, "cuda", dim=2**20) == [[0], [1]]


def test_every_input_is_contiguous_and_aligned_as_compiled_cuda_code_needs():
    scenes = [simulate(seed, people=5, frames=9 - seed) for seed in range(3)]
    plans = [plan_clip(Clip(s.detections, s.embeddings, s.warps), load_preset("imprasso")) for s in scenes]
    optional = optional_inputs_of(plans, "cpu")
    step, layouts = TableStep(plans[0].settings, optional), set()

    def engine(inputs):
        layouts.update((tensor.is_contiguous(), tensor.data_ptr() % 16) for tensor in inputs)
        return step.eager(inputs)

    run_batch(plans, step, engine, False)
    assert layouts == {(True, 0)}
