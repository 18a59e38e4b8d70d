"""What can be shown of the GPU path without a GPU."""

import math

import numpy as np
import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils import _pytree as pytree

from mpt_torch import MultiStreamTracker, Tracker
from mpt_torch.batch.clips import Clip, plan_clip
from mpt_torch.batch.loop import optional_inputs_of, run_batch
from mpt_torch.engines import choice, cuda_graphs
from mpt_torch.engines.cuda_graphs import SOLVER_BUDGET, CudaGraphEngine
from mpt_torch.engines.flat_step import OptionalInputs
from mpt_torch.engines.stream_step import StreamStep
from mpt_torch.engines.table_step import TableStep
from mpt_torch.evaluation.simulator import simulate
from mpt_torch.streams import state_pool
from mpt_torch.tracking.presets import preset_names
from tests.support.streaming import assert_same_rows, embeddings_of, rows_of
from tools.step_costs import compare_budgets, count_operators, full_frame, read_video, state_bytes


@pytest.mark.parametrize("preset", preset_names())
def test_the_step_runs_on_fake_cuda_tensors(preset):
    """They raise on any read from the device, on a shape that depends on data, and on a stray CPU tensor."""
    tracker = Tracker.from_preset(preset, solver_budget=1)
    inputs = tracker.init_state(3, 8, embedding_dim=4), full_frame(3, 6, 4, "cpu"), dict(tracker.named_buffers())
    with FakeTensorMode(), torch.no_grad():
        state, frame, buffers = pytree.tree_map_only(
            torch.Tensor, lambda like: torch.empty(like.shape, dtype=like.dtype, device="cuda"), inputs
        )
        after, tracks = torch.func.functional_call(tracker, buffers, (state,), frame)
    assert tracks.optimal.is_cuda and tracks.boxes.shape == (3, 8, 4)
    assert [(t.shape, t.dtype, t.device) for t in pytree.tree_leaves(after) if t is not None] == [
        (t.shape, t.dtype, t.device) for t in pytree.tree_leaves(state) if t is not None
    ]


@pytest.mark.parametrize("budget", [1, None])
def test_the_graphed_step_needs_a_budget_to_run_on_fake_cuda_tensors(budget):
    settings, optional = (
        Tracker.from_preset(solver_budget=budget).settings,
        OptionalInputs(True, True, 4, torch.device("cpu")),
    )
    step = StreamStep(settings, optional)
    examples = step.example(3, 8, 6)
    with FakeTensorMode(), torch.no_grad():
        inputs = [torch.empty(like.shape, dtype=like.dtype, device="cuda") for like in examples]
        if budget is None:
            with pytest.raises(RuntimeError, match="local_scalar_dense"):
                step(inputs)
        else:
            assert all(output.is_cuda for output in step(inputs))


@pytest.mark.parametrize("preset", preset_names())
def test_256_streams_take_the_operators_of_one(preset):
    tracker = Tracker.from_preset(preset, solver_budget=SOLVER_BUDGET)
    assert count_operators(tracker, 256) == count_operators(tracker, 1) != {}


def test_the_budget_gives_the_exact_matching_on_real_data_and_flags_the_rest(shared):
    folders = [*sorted((shared / "data/MOT17-val").glob("MOT17-*")), shared / "data/MOT20/MOT20-01"]
    totals = compare_budgets("default", [read_video(folder, 0.1) for folder in folders], [0, SOLVER_BUDGET])
    assert totals[0]["different"] > 0
    assert totals[0]["unflagged"] == totals[SOLVER_BUDGET]["unflagged"] == 0
    assert totals[SOLVER_BUDGET]["different"] <= 0.001 * totals[SOLVER_BUDGET]["frames"]


@pytest.mark.parametrize(("capacity", "dim", "bank"), [(64, None, 15), (64, 512, 15), (40, 128, 3)])
def test_memory_follows_the_formula_of_the_docs(capacity, dim, bank):
    formula = 16 + capacity * (108 + (12 + 4 * dim * (bank + 2) if dim else 0))
    assert state_bytes(Tracker.from_preset("imprasso", bank_size=bank), capacity, dim) == formula


def replaying(captures):
    """Acts as a CUDA graph does: a replay reads the same memory, and overwrites the same results."""

    def capture(engine, inputs):
        outputs = [t if any(t is given for given in inputs) else t.clone() for t in engine(inputs)]
        captures.append(inputs)

        def replay():
            for fixed, new in zip(outputs, engine(inputs), strict=True):
                fixed.copy_(new)

        return replay, outputs

    return capture


def graphed(monkeypatch, capture, **options):
    monkeypatch.setattr(state_pool, "CudaGraphEngine", lambda engine: CudaGraphEngine(engine, capture))
    monkeypatch.setattr(state_pool, "SOLVER_BUDGET", 0)
    tracker = MultiStreamTracker("imprasso", compile=False, **options)
    tracker._pool.graphs = True
    return tracker


def test_replays_stay_exact_through_growth_resets_and_a_spent_budget(monkeypatch):
    scenes, captures = [simulate(seed, people=30, frames=30, duplicate_rate=0.3) for seed in range(2)], []
    plain, limited = (MultiStreamTracker("imprasso", compile=False, solver_budget=budget) for budget in (None, 0))
    tracker, unproven = graphed(monkeypatch, replaying(captures)), 0
    for frame in range(1, 31):
        rows = {name: rows_of(scenes[name], frame) for name in range(1 + (frame > 3))}
        looks = {1: embeddings_of(scenes[1], frame)} if frame > 6 else None
        actual, expected, _ = (one.update(rows, embeddings=looks) for one in (tracker, plain, limited))
        assert_same_rows(*(np.concatenate(list(results.values())) for results in (actual, expected)))
        assert not tracker.unproven
        unproven += len(limited.unproven)
        if frame == 20:
            assert tracker.reset(1) == plain.reset(1)
    assert unproven
    assert len(captures) <= 3 + math.log2(tracker._pool.state.capacity)
    bank = tracker._pool.state.memory.bank
    assert any(fixed.data_ptr() == bank.data_ptr() for fixed in captures[-1])


def test_the_batch_runner_s_replays_stay_exact_as_videos_end_and_budgets_run_out(monkeypatch):
    monkeypatch.setattr(cuda_graphs, "SOLVER_BUDGET", 0)
    scenes = [simulate(seed, people=30, frames=36 - 8 * seed, duplicate_rate=0.3) for seed in range(4)]
    settings, captures = Tracker.from_preset("imprasso").settings, []
    plans = [plan_clip(Clip(scene.detections, scene.embeddings), settings) for scene in scenes]
    optional = optional_inputs_of(plans, "cpu")
    step, limited = (TableStep(own, optional) for own in (settings, settings.changed({"solver_budget": 0})))
    actual = run_batch(plans, step, cuda_graphs.graphed_table_engine(step, replaying(captures)), True, steady=True)
    exact, inexact = (run_batch(plans, own, own.eager, True) for own in (step, limited))
    assert not torch.equal(exact[0].rows, inexact[0].rows)
    for ours, theirs in zip(actual, exact, strict=True):
        torch.testing.assert_close(ours.rows, theirs.rows)
        assert torch.equal(ours.state.ids, theirs.state.ids)
    assert len(captures) <= 5


def test_a_live_run_opens_its_exact_fallback_with_its_first_tick(monkeypatch):
    opened = []
    monkeypatch.setattr(choice, "compiled_engine", lambda step, for_graphs: opened.append(step) or step.eager)
    tracker = graphed(monkeypatch, replaying([]))
    tracker._pool.compile = True
    tracker.update({0: None})
    assert [step.settings.solver_budget for step in opened] == [0, None]


def test_a_failed_capture_warns_and_goes_on(monkeypatch):
    def refuse(*_):
        raise RuntimeError("operation not permitted when stream is capturing")

    tracker = graphed(monkeypatch, refuse)
    with pytest.warns(UserWarning, match="without a CUDA graph: operation not permitted"):
        assert [tracker.update({0: [[0, 0, 9, 20, 0.9]]})[0][0, 4] for _ in range(2)] == [1, 1]
