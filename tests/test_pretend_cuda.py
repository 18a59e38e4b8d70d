"""Every command and Python interface on the pretend CUDA device, with real values, against the CPU."""

import json
import warnings

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

from mpt_torch import (
    Detections,
    MultiStreamTracker,
    StreamTracker,
    Tracker,
    load_state,
    save_state,
    soft_assign,
    track_files,
    track_frames,
    track_videos,
)
from mpt_torch.batch import runner
from mpt_torch.engines import aoti, export, toolchain
from mpt_torch.engines.flat_step import OptionalInputs
from mpt_torch.engines.stream_step import StreamStep
from mpt_torch.evaluation import device_checks
from mpt_torch.evaluation.simulator import simulate
from mpt_torch.io.video.decoding import read_frames
from tests.support.commands import mpt
from tests.support.labelled import write_labelled
from tests.support.miniature import shrink_sequence
from tests.support.pretend_cuda import counting, on_pretend_cuda
from tests.support.serving import Camera, motion_jpeg
from tests.support.streaming import assert_same_rows, embeddings_of, rows_of

SCENE = simulate(1, people=6, frames=24)
pytestmark = pytest.mark.filterwarnings("ignore:the step runs without a CUDA graph")


@pytest.fixture(scope="module")
def footage(shared, tmp_path_factory):
    shrink_sequence(shared / "data/MOT15/PETS09-S2L1", folder := tmp_path_factory.mktemp("footage") / "pets")
    return folder / "video.avi"


@pytest.fixture(scope="module")
def weights(shared):
    files = {"detector": "yolox_nano_coco.pth", "reid": "osnet_x0_25_msmt17.pth"}
    return [f"--{network}-weights={shared / 'weights' / name}" for network, name in files.items()]


def run_counting(*arguments):
    with counting() as traffic:
        return mpt(*arguments), traffic


def on_gpu(*arguments, device="cuda"):
    """A command's output, and the modules that launched kernels for it."""
    output, traffic = on_pretend_cuda(run_counting, *arguments, f"--device={device}")
    return output, {line.partition(":")[0].removeprefix("mpt_torch.") for line in traffic.kernels}


def table(path):
    return np.loadtxt(path, delimiter=",", ndmin=2)


def short_doctor(*arguments):
    with pytest.MonkeyPatch.context() as patch:
        for module in (device_checks, runner):
            patch.setattr(module, "STEPS_FOR_A_GRAPH", 8)
        return mpt("doctor", *arguments)


def test_the_doctor_finds_every_preset_and_both_networks_equal_to_the_cpu(footage, weights):
    report = on_pretend_cuda(short_doctor, footage, *weights)
    assert "device: cuda, because Pretend GPU ran a test kernel" in report
    assert "ok      networks" in report and "checks passed on cuda" in report


def test_the_doctor_names_a_wrong_result_and_goes_on(monkeypatch):
    monkeypatch.setattr(device_checks, "track_videos", lambda *args, **_: [torch.full((1, 9), float(args[3] is None))])
    checks = {name: check for name, check in device_checks.step_checks(False).items() if name[0] in "wl"}
    videos, streams = device_checks.run_checks(checks, "cpu")
    assert not videos.passed and "the ids differ" in videos.detail
    assert streams.passed


def test_track_and_detect_from_video(footage, weights, tmp_path):
    mpt("track", footage, "-o", tmp_path / "cpu", *weights, "--device=cpu")
    _, modules = on_gpu("track", footage, "-o", tmp_path / "gpu", *weights, "--render")
    assert {"tracking.kalman", "vision.embedder", "vision.camera"} <= modules
    expected, actual = (table(tmp_path / name / "video.txt") for name in ("cpu", "gpu"))
    assert len(expected) > 6
    np.testing.assert_allclose(actual, expected, atol=3)
    on_gpu("detect", footage, "-o", tmp_path / "found", *weights)
    assert len(table(tmp_path / "found/video/det/det.txt")) >= len(expected)


def test_under_auto_a_small_step_stays_on_the_cpu_beside_the_networks(footage, weights, tmp_path):
    _, modules = on_gpu("track", footage, "-o", tmp_path, weights[0], "--reid=none", device="auto")
    assert any(module.startswith("vision") for module in modules)
    assert not any(module.startswith("tracking") for module in modules)


@pytest.mark.parametrize("cmc", ["--cmc=flow --cmc-model=homography", "--cmc=ecc"])
def test_onnx_networks_and_the_other_camera_motions(cmc, footage, shared, tmp_path):
    options = ["--detector-weights", shared / "weights/yolox_nano.onnx", *cmc.split(), "--stride=2"]
    options += ["--reid-weights", shared / "weights/person-reidentification-retail-0287.onnx"]
    mpt("track", footage, "-o", tmp_path / "cpu", *options, "--device=cpu")
    on_gpu("track", footage, "-o", tmp_path / "gpu", *options)
    np.testing.assert_allclose(*(table(tmp_path / name / "video.txt") for name in ("gpu", "cpu")), atol=3)


def test_a_camera(footage, weights, tmp_path):
    with Camera(motion_jpeg([image for _, image in read_frames(footage)], 0.1)) as camera:
        address = f"door=http://127.0.0.1:{camera.port}/"
        _, modules = on_gpu("track", address, "-o", tmp_path, *weights, "--preset=imprasso", "--duration=3")
    assert "tracking.kalman" in modules
    assert len(table(tmp_path / "door.txt")) > 0


def test_tune_and_bench(tmp_path):
    folder = write_labelled(tmp_path / "walk", simulate(1, people=4, frames=8))
    options = ["tune", folder, "--trials=2", "--no-compile", "--json", "-o", tmp_path / "tuned.yaml"]
    output, modules = on_gpu(*options)
    assert "tracking.kalman" in modules and json.loads(output)
    output, modules = on_gpu("bench", folder, "--repeat=1", "--runs=1", "--no-eager")
    assert "tracking.kalman" in modules and "imprasso on cuda" in output


@pytest.mark.parametrize("kind", ["association", "aflink", "reid", "centertrack"])
def test_training_steps_change_the_weights_as_on_the_cpu(kind, weights, tmp_path):
    folder = write_labelled(tmp_path / "walk", simulate(3, 3, 3, size=(192, 320)), kind == "association", frames=True)
    (folder / "seqinfo.ini").write_text("[Sequence]\nframeRate=30\n")
    options = {
        "association": [folder, "--length=3", "--stride=1"],
        "aflink": ["--width=4", "--scenes=1"],
        "reid": [folder, "--preset=imprasso", "--length=2", "--stride=1", "--layers=fc", weights[1]],
        "centertrack": [folder, "--backbone=small", "--size=96x160", "--crop=64x64"],
    }[kind]
    command = ["train", kind, *options, "--steps=2", "--batch=2", "--learning-rate=1e-3"]
    mpt(*command, "-o", tmp_path / "cpu", "--device=cpu")
    on_gpu(*command, "-o", tmp_path / "gpu")
    expected, actual = (torch.load(tmp_path / name / "checkpoint.pt")["optimiser"]["state"] for name in ("cpu", "gpu"))
    # Adam's running mean of the gradients.
    theirs, ours = (torch.cat([own["exp_avg"].flatten() for own in state.values()]) for state in (expected, actual))
    assert torch.cosine_similarity(ours, theirs, 0, eps=1e-30) > 0.95
    if kind == "centertrack":
        network = ["--preset=centertrack++", "--detector-weights", tmp_path / "gpu/centertrack.safetensors"]
        _, modules = on_gpu("track", folder, "-o", tmp_path / "tracks", *network)
        assert "vision.centertrack.detector" in modules


def export_without_the_toolkit(folder):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torch.utils.cpp_extension.CUDA_HOME", None)
        patch.setattr(aoti, "trace", None)
        assert "no CUDA toolkit" in toolchain.missing_tool("cuda")
        patch.setenv("MPT_CACHE", str(folder))
        patch.setattr(export, "trace", lambda step, spread: str(step.optional.device))
        patch.setattr(export, "_save_program", lambda program, path: path.write_text(program))
        patch.setattr(export, "build_package", lambda path, *_: path.write_text("a package"))
        for device, warning, expected in (("cuda", "left out", "cuda"), ("auto", "for the CPU", "cpu")):
            with pytest.warns(UserWarning, match=f"{warning}, because there is no CUDA toolkit"):
                mpt("export", "-o", folder, "--preset=sort", "--device", device)
            assert (folder / "program.pt2").read_text() == expected
            assert (folder / "package.pt2").exists() == (expected == "cpu")
        with pytest.warns(UserWarning, match="could not be compiled.*no CUDA toolkit"):
            assert len(StreamTracker("sort", device="cuda", compile=True).update([[0, 0, 9, 20, 0.9]])) == 1
        step = StreamStep(Tracker.from_preset().settings, OptionalInputs(False, True, None, torch.device("cuda")))
        before = aoti.cache_path(step)
        patch.setattr(aoti, "_cpu_features", lambda: "another processor")
        assert aoti.cache_path(step) != before
    mpt("export", "-o", folder, "--format=onnx", "--preset=sort", "--device=cuda")


def test_without_the_toolkit_nothing_is_compiled(tmp_path):
    on_pretend_cuda(export_without_the_toolkit, tmp_path)
    assert (tmp_path / "step.onnx").exists()


def bare_step(device, folder):
    tracker = Tracker.from_preset().to(device)
    state, boxes = tracker.init_state(1, 16), []
    for frame in range(1, 4):
        boxes.append(torch.tensor(rows_of(SCENE, frame), dtype=torch.float32, device=device, requires_grad=True))
        state, tracks = tracker(state, Detections(boxes[-1][None, :, :4], boxes[-1][None, :, 4]), return_affinity=True)
    (tracks.boxes.sum() + soft_assign(1 - tracks.affinity, 1.0).exp().square().sum()).backward()
    save_state(folder / f"{device}.safetensors", state.detach(), tracker)
    assert torch.equal(load_state(folder / f"{device}.safetensors", tracker).ids.cpu(), state.ids.cpu())
    return [own.grad for own in boxes], load_file(folder / f"{device}.safetensors")


def test_the_bare_step_its_gradients_and_its_saved_state(tmp_path):
    actual = on_pretend_cuda(bare_step, "cuda", tmp_path)
    torch.testing.assert_close(actual, bare_step("cpu", tmp_path))
    assert actual[0][0].any()


def streams_between_devices(folder):
    gpu, cpu, plain = (MultiStreamTracker(device=device, compile=False) for device in ("cuda", "cpu", "cpu"))
    for frame in range(1, 10):
        tracker, given = gpu if frame not in (4, 5, 6) else cpu, {"a": rows_of(SCENE, frame)}
        looks = {"a": torch.tensor(embeddings_of(SCENE, frame), device="cuda")}
        assert_same_rows(tracker.update(given, embeddings=looks)["a"], plain.update(given, embeddings=looks)["a"])
        if frame == 3:
            gpu.move("a", cpu)
        if frame == 6:
            cpu.save(folder / "a.safetensors")
            gpu.load(folder / "a.safetensors")
    assert gpu.reset("a") == plain.reset("a") != []


def test_a_stream_moves_between_devices(tmp_path):
    on_pretend_cuda(streams_between_devices, tmp_path)


def own_networks(video, device):
    def detector(frames):
        return [torch.tensor([[20.0, 30, 60, 130, 0.9]], device=device) for _ in frames]

    options = {"detector": detector, "reid": lambda crops: torch.ones(len(crops), 4, device=device), "device": device}
    online = np.concatenate([frame.tracks for frame in track_frames(video, **options)])
    return online, track_files(video, **options)["video"].to_pydict()["id"]


def test_track_files_and_track_frames_with_a_detector_that_answers_on_the_device(footage):
    (online, ids), expected = on_pretend_cuda(own_networks, footage, "cuda"), own_networks(footage, "cpu")
    assert_same_rows(online, expected[0])
    assert ids == expected[1] == [1] * 6


def traffic_of_ticks(streams):
    """With a budget, as in a CUDA graph. The exact solver also waits once for each pass of its loop."""
    tracker = MultiStreamTracker(device="cuda", solver_budget=1, cuda_graphs=False)
    for frame in (1, 2):
        rows, looks = (dict.fromkeys(range(streams), read(SCENE, frame)) for read in (rows_of, embeddings_of))
        with counting() as traffic, warnings.catch_warnings(action="error"):
            tracker.update(rows, embeddings=looks)
    return traffic


def test_a_tick_makes_three_uploads_and_two_waits_however_many_streams_it_has():
    one, many = (on_pretend_cuda(traffic_of_ticks, streams) for streams in (1, 40))
    assert (one.uploads.total(), one.waits.total()) == (many.uploads.total(), many.waits.total()) == (3, 2)
    assert one.kernels == many.kernels


def traffic_of_videos(count, frames):
    with counting() as traffic:
        rows = SCENE.detections[SCENE.detections[:, 0] <= frames]
        track_videos([rows] * count, post="none", device="cuda", solver_budget=1)
    return traffic


def test_a_step_of_whole_videos_makes_one_wait_and_no_upload():
    short, long = (on_pretend_cuda(traffic_of_videos, *size) for size in ((1, 8), (20, 16)))
    assert long.uploads == short.uploads
    assert 8 <= long.waits.total() - short.waits.total() <= 8 + 2  # a step that overflows is repeated


def traffic_of_frames(video, options):
    frames = track_frames(video, device="cuda", set={"solver_budget": 1}, **options)
    next(frames), next(frames)
    with counting() as traffic:
        return traffic, next(frames).image.nbytes


def test_a_frame_of_video_is_uploaded_once_and_makes_nine_waits_at_most(footage, weights):
    options = {name[2:].replace("-", "_"): path for name, _, path in (own.partition("=") for own in weights)}
    traffic, frame_bytes = on_pretend_cuda(traffic_of_frames, footage, options)
    assert frame_bytes <= traffic.uploaded_bytes.total() < 1.05 * frame_bytes
    assert traffic.waits.total() <= 9, traffic.waits
    assert traffic.uploads.total() <= 9, traffic.uploads
