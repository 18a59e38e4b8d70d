"""The ONNX translation and its engine, against PyTorch."""

import math

import numpy as np
import onnx
import pytest
import torch
from torch.nn.functional import pad

from mpt_torch import MultiStreamTracker, StreamTracker, export_step, track_videos
from mpt_torch.engines.onnx import engine
from mpt_torch.engines.onnx.model import to_model
from mpt_torch.engines.onnx.recording import UntranslatableError, record
from mpt_torch.engines.stream_step import StreamStep
from mpt_torch.evaluation.simulator import simulate
from mpt_torch.ops.assignment import maximise_gain
from mpt_torch.system.onnx_runtime import open_session
from mpt_torch.tracking.presets import preset_names
from tests.support.stepping import assert_same_tracks
from tests.support.streaming import assert_same_rows, embeddings_of, rows_of

pytestmark = pytest.mark.filterwarnings("error:the step")  # falling back to eager would hide a fault
# Each takes floats `[N, M]` with ties, and indices `[N, M]` under both N and M.
FUNCTIONS = {
    "unary": lambda x, i: [f(x) for f in (torch.atan, torch.ceil, torch.floor, torch.round, torch.sign, torch.tanh)],
    "exponentials": lambda x, i: [x.exp(), x.abs().log(), x.sigmoid(), x.abs().rsqrt(), x.abs() ** 0.3, 2**x, -(x**3)],
    "infinities": lambda x, i: [(x / 0).nan_to_num(1.0), (1 / x).clamp(min=0), (-1 / x.abs()).amax(0), (x / 0).isnan()],
    "bounds": lambda x, i: [(x / 0).clamp(0, 1), (x / 0).relu(), x.clamp(min=i), torch.where(x != 0, x, 9)],
    "nothing but -inf": lambda x, i: [torch.full_like(x, -math.inf).amax(axis) for axis in (0, 1)],
    "promotion": lambda x, i: [i / 2, i * 0.5, (x > 0) + i, i < 0.5, x.double() - x, (x > 0) != (i > 0), 1 - i],
    "integers": lambda x, i: [(i - 2) % 3, (i - 2) // 3, i.clamp_max(1), i.relu(), i.amin(1), i & 1, i.cumsum(0)],
    "masks": lambda x, i: [torch.where(x > 0, i > 0, x < -1), (x > 0).all(1), (x > 9).any(), (x > 0) ^ (i > 0)],
    "reductions": lambda x, i: [x.mean(0), x.sum(), x.max(), *x.min(1, True), x.argmax(1), x.cumsum(1), x @ x.mT],
    "order": lambda x, i: [*x.sort(dim=1, descending=True, stable=True), x.topk(1, 0).values, x.roll(1, 1)],
    "sizes": lambda x, i: [x.flatten(), x[:, x.shape[1] - 1], x / len(x), torch.arange(2 * x.numel() + 1), x[1:]],
    "shapes": lambda x, i: [pad(x, (1, 2), value=7), x.repeat(2, 1, 3), x[:1].squeeze(0), x.masked_fill(x > 0, 5)],
    "gathers": lambda x, i: [x.gather(1, i), x[i], x[:, i[0]], x[i, i[:1]], x.index_select(0, i[0])],
    "scatters": lambda x, i: [x.scatter_reduce(1, i, x, "amin"), x.scatter_add(0, i, x), x.scatter(1, i, 3)],
    "writes": lambda x, i: [x.index_put((i[0], i[0]), x[0], accumulate=True), x.clone().mul_(torch.tensor([2.0]))],
    "loops": lambda x, i: maximise_gain(x[None]),
}


def operands(rows, columns):
    generator = torch.Generator().manual_seed(rows)
    floats = torch.randint(-8, 9, (rows, columns), generator=generator) / 4
    return [floats, torch.randint(min(rows, columns), (rows, columns), generator=generator)]


def translated(function):
    block = record(lambda inputs: function(*inputs), [operands(*sizes) for sizes in ((2, 5), (3, 11), (37, 31))])
    return open_session(to_model(block, {}))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_operators_give_pytorchs_results_at_sizes_that_were_not_recorded(name):
    session = translated(FUNCTIONS[name])
    for inputs in (operands(1, 1), operands(4, 9), operands(50, 40)):
        actual = session.run(None, {"input0": inputs[0].numpy(), "input1": inputs[1].numpy()})
        expected = list(FUNCTIONS[name](*inputs))
        torch.testing.assert_close(list(map(torch.from_numpy, actual)), expected, equal_nan=True)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, i: [x + 1 if len(x) > 20 else x - 1], "another course"),
        (lambda x, i: [x * min(len(x), 20)], "follows no axis"),
        (lambda x, i: [x * x.sum().item()], "on the host"),
        (lambda x, i: [x[0].add_(1), x], "through a view"),
        (lambda x, i: [x.lgamma()], "lgamma"),
        (lambda x, i: [x.add(x, alpha=2)], "alpha"),
    ],
)
def test_what_would_be_mistranslated_is_refused(function, message):
    with pytest.raises(UntranslatableError, match=message):
        translated(function)


@pytest.fixture
def no_compiler(monkeypatch, tmp_path):
    monkeypatch.setenv("MPT_CACHE", str(tmp_path))
    monkeypatch.setenv("CXX", "no-such-compiler")


@pytest.mark.parametrize(
    "options",
    [
        *({"preset": name} for name in preset_names()),
        {"preset": "imprasso", "motion_distance": "ciou", "low_distance": "l2", "appearance_memory": "min"},
        {"preset": "imprasso", "motion_distance": "giou", "solver": "greedy", "clock": "seconds", "solver_budget": 1},
    ],
    ids=lambda options: "-".join(map(str, options.values())),
)
def test_live_streams_get_the_eager_tracks_without_a_compiler(options, no_compiler):
    scenes = [simulate(seed, people=people, frames=16, duplicate_rate=0.2) for seed, people in enumerate((3, 20))]
    dim = scenes[0].embeddings.shape[1]
    ours, eager = (MultiStreamTracker(**options, compile=mode, embedding_dim=dim, warps=True) for mode in (None, False))
    garbage = [[np.nan, 0, 5, 5, 0.9], [0, 0, np.inf, 5, 0.9], [9, 9, 9, 9, 0.9], [0, 0, 5, 5, np.nan]]
    for frame in range(1, 17):
        due = {name: scene for name, scene in enumerate(scenes) if frame % 5 != name}
        rows = {name: np.vstack([rows_of(scene, frame), garbage]) for name, scene in due.items()}
        looks = {name: np.vstack([embeddings_of(own, frame), np.full((4, dim), np.nan)]) for name, own in due.items()}
        warps = {name: scene.warps[frame - 1] * (np.nan if frame == 7 else 1) for name, scene in due.items()}
        actual, expected = (tracker.update(rows, embeddings=looks, warps=warps) for tracker in (ours, eager))
        for name in due:
            assert_same_rows(actual[name], expected[name])
            assert_same_rows(ours.lost(name), eager.lost(name))
        assert ours.ended == eager.ended
    assert len(actual[0])
    assert ours.ignored(1) == eager.ignored(1) > 0


@pytest.mark.parametrize("preset", ["default", "imprasso", "multi-hypothesis"])
def test_whole_videos_get_the_eager_tracks_without_a_compiler(preset, no_compiler, monkeypatch):
    scenes = [simulate(seed, people=4 + 9 * seed, frames=20 + seed) for seed in range(3)]
    videos, embeddings = [scene.detections for scene in scenes], [scene.embeddings for scene in scenes]
    monkeypatch.setattr(engine, "_opened", {})
    actual, expected = (track_videos(videos, preset, "none", mode, embeddings=embeddings) for mode in (None, False))
    assert len(engine._opened) == 1
    for ours, theirs in zip(actual, expected, strict=True):
        assert_same_tracks(ours, theirs)
        assert preset != "default" or torch.equal(ours, theirs)  # so a resumed job may change its engine


def test_a_plain_stream_tracker_runs_no_eager_step_after_its_first_frame(no_compiler, monkeypatch, tmp_path):
    tracker = StreamTracker()
    with torch.inference_mode():
        tracker.update(None)
    monkeypatch.setattr(StreamStep, "advance", None)
    assert [tracker.update([[0, 0, 9, 20, 0.9]]) for _ in range(5)][-1][:, 4].tolist() == [1]
    assert not list(tmp_path.iterdir())


def test_a_stream_goes_on_eagerly_where_onnx_runtime_does_not_load(no_compiler, monkeypatch):
    def refuse(*_, **__):
        raise ImportError("DLL load failed")

    monkeypatch.setattr(engine, "_opened", {})
    monkeypatch.setattr(engine, "open_session", refuse)
    with pytest.warns(UserWarning, match="runs eagerly.*DLL load failed"):
        assert StreamTracker("imprasso").update([[0, 0, 9, 20, 0.9]])[:, 4].tolist() == [1]


def test_masks_are_reduced_without_uint8_which_tensorrt_refuses(tmp_path):
    nodes = list(onnx.load(export_step(tmp_path, "bytetrack", format="onnx")[0]).graph.node)
    for node in nodes:
        nodes += [inner for attribute in node.attribute for inner in attribute.g.node]
    casts = {node.attribute[0].i for node in nodes if node.op_type == "Cast"}
    assert onnx.TensorProto.BOOL in casts
    assert onnx.TensorProto.UINT8 not in casts
