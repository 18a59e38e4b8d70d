"""CUDA against the CPU. Run them with `pytest -m cuda`."""

import json

import numpy as np
import pytest
import torch

from mpt_torch import MultiStreamTracker, assign, export_step, track_videos
from mpt_torch.evaluation.simulator import simulate
from mpt_torch.tracking.presets import preset_names
from tests.support.stepping import assert_same_tracks
from tests.support.streaming import assert_same_rows, embeddings_of, rows_of

pytestmark = [pytest.mark.cuda, pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")]
DEVICE = "cuda"


@pytest.fixture(scope="module")
def scenes():
    return [simulate(seed, people=people, frames=30) for seed, people in enumerate((4, 12, 25))]


def test_assignment():
    cost = torch.randint(5, (16, 30, 25), generator=torch.Generator().manual_seed(0)).float()
    assert torch.equal(assign(cost.to(DEVICE), 3.5).cpu(), assign(cost, 3.5))


@pytest.mark.parametrize(("preset", "compile"), [*((name, False) for name in preset_names()), ("default", True)])
def test_whole_videos(scenes, preset, compile):
    videos = [scene.detections for scene in scenes]
    options = {"preset": preset, "post": "none", "embeddings": [scene.embeddings for scene in scenes]}
    expected = track_videos(videos, compile=False, **options)
    for theirs, ours in zip(track_videos(videos, device=DEVICE, compile=compile, **options), expected, strict=True):
        assert_same_tracks(theirs, ours)


@pytest.mark.filterwarnings("error:the step")  # a graph that was not captured, or a compile that failed
@pytest.mark.parametrize(("preset", "compile"), [*((name, False) for name in preset_names()), ("default", True)])
def test_live_streams_in_a_cuda_graph(scenes, preset, compile):
    cpu = MultiStreamTracker(preset, compile=False)
    gpu = MultiStreamTracker(preset, device=DEVICE, compile=compile)
    for frame in range(1, 31):
        due = {name: scene for name, scene in enumerate(scenes) if frame % 5 != name}
        rows = {name: rows_of(scene, frame) for name, scene in due.items()}
        options = {
            "embeddings": {name: embeddings_of(scene, frame) for name, scene in due.items()},
            "warps": {name: scene.warps[frame - 1] for name, scene in due.items()},
        }
        actual = gpu.update({name: torch.tensor(own, device=DEVICE) for name, own in rows.items()}, **options)
        for name, expected in cpu.update(rows, **options).items():
            assert_same_rows(actual[name].numpy(), expected)
        assert gpu.ended == cpu.ended


def test_an_exported_package(tmp_path):
    export_step(tmp_path, "imprasso", device=DEVICE)
    sizes, inputs = {"batch": 2, "capacity": 8, "detections": 1}, {}
    for entry in json.loads((tmp_path / "step.json").read_text())["inputs"]:
        shape = [sizes.get(size, size) for size in entry["shape"]]
        inputs[entry["name"]] = torch.zeros(shape, dtype=getattr(torch, entry["dtype"]), device=DEVICE)
    inputs["boxes"][:, :, 2:] = 50
    for name in ("scores", "valid", "dt", "active"):
        inputs[name].fill_(1)
    ids = torch._inductor.aoti_load_package(tmp_path / "package.pt2")(*inputs.values())[0]
    assert ids[:, :2].tolist() == [[1, 0], [1, 0]]


def test_the_networks_in_half_precision(shared):
    from mpt_torch.io.video.decoding import read_frames
    from mpt_torch.vision.embedder import TorchreidEmbedder
    from mpt_torch.vision.yolox import YoloxDetector

    images = [torch.from_numpy(next(read_frames(shared / "data/MOT15/PETS09-S2L1/video.avi"))[1])]
    found = [
        YoloxDetector(None, shared / "weights/yolox_nano_coco.pth", device)(images, 0.6)[0]
        for device in (DEVICE, "cpu")
    ]
    assert len(found[1]) > 0
    np.testing.assert_allclose(*(rows[rows[:, 0].argsort(), :4].cpu() for rows in found), atol=2)
    weights, boxes = shared / "weights/osnet_x0_25_msmt17.pth", [found[1][:, :4]]
    features = [TorchreidEmbedder(None, weights, device)(images, boxes)[0].cpu().float() for device in (DEVICE, "cpu")]
    assert torch.cosine_similarity(*features).min() > 0.99
