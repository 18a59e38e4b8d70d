"""The two engines agree, a conversion is made once, and no NaN passes for an empty scene."""

import os
import subprocess
import sys

import pytest
import torch
from torch import nn
from torchvision.ops import batched_nms

from mpt_torch.io.video.decoding import decode_frames
from mpt_torch.vision.embedder import TorchreidEmbedder, crop_boxes, sample_crops
from mpt_torch.vision.inference import Blueprint, load_network
from mpt_torch.vision.libraries import import_models
from mpt_torch.vision.suppression import suppress_duplicates
from mpt_torch.vision.weights import load_weights
from mpt_torch.vision.yolox import DETECTORS, YoloxDetector, build_yolox, trained_size
from tests.support.footage import texture

CPU = torch.device("cpu")


@pytest.fixture
def blueprint(tmp_path, monkeypatch):
    """Of a small network. Its `build` counts its `calls`."""

    def build():
        builds.append(1)
        network = nn.Conv2d(3, 2, 3)
        network.load_state_dict(torch.load(weights))
        return network.eval()

    monkeypatch.setenv("MPT_CACHE", str(tmp_path / "cache"))
    builds = build.calls = []
    torch.save(nn.Conv2d(3, 2, 3).state_dict(), weights := tmp_path / "small.pth")
    return Blueprint("small", weights, build)


def test_both_engines_find_and_describe_the_same_people(shared):
    frame, found = next(decode_frames(shared / "data/MOT15/PETS09-S2L1/video.avi")), {}
    for engine in ("onnx", "torch"):
        (rows,) = YoloxDetector(None, shared / "weights/yolox_nano_coco.pth", engine=engine)([frame.pixels], 0.3)
        embedder = TorchreidEmbedder(None, shared / "weights/osnet_x0_25_msmt17.pth", engine=engine)
        found[engine] = torch.cat([rows, embedder([torch.from_numpy(frame.image)], [rows[:, :4]])[0]], 1)
    assert len(found["onnx"]) >= 3
    torch.testing.assert_close(found["onnx"], found["torch"], atol=2e-3, rtol=0)


def test_the_rebuilt_yolox_gives_what_the_library_gives(shared):
    configs, path = import_models("yolox.config").YoloxConfig, shared / "weights/yolox_nano_coco.pth"
    theirs = configs.get_named_config("yolox-nano").get_model().eval()
    theirs.load_state_dict(load_weights(path))
    theirs.head.decode_in_inference = False
    image = torch.from_numpy(texture(64, 96)).permute(2, 0, 1)[None].float()
    with torch.no_grad():
        ours = build_yolox("yolox-nano", path, (0, 7))(image)
        torch.testing.assert_close(ours, theirs(image)[..., [0, 1, 2, 3, 4, 5, 12]], atol=1e-3, rtol=0)
    assert all(trained_size(name, "coco") == configs.get_named_config(name).test_size for name in DETECTORS)


def test_a_network_is_converted_once_and_again_if_its_weights_or_the_copy_change(blueprint, tmp_path, capsys):
    def run():
        return load_network(blueprint, CPU)(image)

    image = torch.rand(2, 3, 32, 64)
    first = run()
    assert "Converting small" in capsys.readouterr().err
    assert torch.equal(run(), first)
    assert (len(blueprint.build.calls), capsys.readouterr().err) == (1, "")
    (entry,) = (tmp_path / "cache/networks").iterdir()
    entry.write_bytes(entry.read_bytes().replace(torch.load(blueprint.weights)["bias"].numpy().tobytes(), bytes(8)))
    assert torch.equal(run(), first)
    assert len(blueprint.build.calls) == 2
    torch.save(nn.Conv2d(3, 2, 3).state_dict(), blueprint.weights)
    torch.testing.assert_close(run(), blueprint.build()(image).detach())


def test_a_cache_that_cannot_be_written_costs_only_time(blueprint, tmp_path):
    (tmp_path / "cache").write_text("a file")
    with pytest.warns(UserWarning, match="every run converts anew"):
        assert load_network(blueprint, CPU).engine == "ONNX Runtime"


def test_a_network_that_does_not_convert_runs_on_pytorch(blueprint):
    class BySize(nn.Module):
        def forward(self, images):
            return images * (2 if images.shape[2] > 100 else 1)  # tracing takes one branch for good

    blueprint = blueprint._replace(build=BySize)
    with pytest.warns(UserWarning, match="does not run on ONNX Runtime.*differ"):
        assert load_network(blueprint, CPU)(torch.ones(1, 3, 128, 32)).min() == 2
    with pytest.raises(ValueError, match="use --engine torch"):
        load_network(blueprint, CPU, "onnx")


@pytest.mark.parametrize("engine", ["onnx", "torch"])
def test_nan_in_float32_is_an_error(blueprint, engine):
    with pytest.raises(ValueError, match="small gives NaN or inf even in float32"):
        load_network(blueprint, CPU, engine)(torch.full((1, 3, 32, 32), torch.nan))


def test_a_warm_run_loads_no_model_library_and_has_telemetry_off_before_onnx_runtime(shared, tmp_path):
    weights = [shared / "weights/yolox_nano_coco.pth", shared / "weights/osnet_x0_25_msmt17.pth"]
    YoloxDetector(None, weights[0]), TorchreidEmbedder(None, weights[1])
    code = """
import os, sys

def watch(event, arguments):
    if event == "import" and arguments[0] == "onnxruntime":
        print("telemetry off:", os.environ.get("ORT_DISABLE_TELEMETRY"))
        if os.environ.get("ORT_DISABLE_TELEMETRY") != "1":
            os._exit(1)  # before it can load

sys.addaudithook(watch)
from mpt_torch.cli import app
app(sys.argv[1:], standalone_mode=False)
print("loaded:", *sorted({"yolox", "torchreid", "torchvision", "onnx", "cv2"} & set(sys.modules)))
"""
    command = ["track", shared / "data/files/camera_metadata.mp4", "-o", tmp_path, "--end", "0.2", "--no-compile"]
    command += ["--detector-weights", weights[0], "--reid-weights", weights[1], "--device", "cpu"]
    environment = {name: value for name, value in os.environ.items() if name != "ORT_DISABLE_TELEMETRY"}
    lines = subprocess.check_output([sys.executable, "-c", code, *command], env=environment, text=True).splitlines()
    assert (lines[0], lines[-1]) == ("telemetry off: 1", "loaded:")


@pytest.mark.parametrize("seed", range(8))
def test_suppression_agrees_with_torchvision(seed):
    generator, count = torch.Generator().manual_seed(seed), seed * 30
    corners, sizes = torch.rand(2, count, 2, generator=generator) * 100
    boxes, scores = torch.cat([corners, corners + sizes], 1), torch.rand(count, generator=generator)
    groups = torch.randint(3, (count,), generator=generator)
    assert (
        suppress_duplicates(boxes, scores, groups, 0.45).tolist() == batched_nms(boxes, scores, groups, 0.45).tolist()
    )


def test_crops_cut_together_are_those_cut_one_by_one():
    frames = [torch.from_numpy(texture(*size)) for size in ((300, 400), (90, 70))]
    boxes = [
        torch.tensor([[10.5, 20, 60.2, 150], [-9, -9, 999, 999], [500, 5, 600, 5]]),
        torch.tensor([[3.0, 4, 9, 80]]),
    ]
    one_by_one = torch.cat([crop_boxes(frame, own) for frame, own in zip(frames, boxes, strict=True)])
    torch.testing.assert_close(sample_crops(frames, boxes), one_by_one, atol=0.03, rtol=0)  # bytes are rounded there
