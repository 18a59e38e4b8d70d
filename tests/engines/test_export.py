import json
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch
from torch.nn.utils.rnn import pad_sequence

from mpt_torch import Detections, Tracker, export_step, track_videos
from mpt_torch.engines import export
from mpt_torch.engines.export import ExportStep, manifest_of
from mpt_torch.engines.flat_step import OptionalInputs
from mpt_torch.evaluation.simulator import simulate
from mpt_torch.io.saved_state import named_tensors
from mpt_torch.io.tables.mot import read_detections
from mpt_torch.tracking.presets import load_preset, preset_names
from tests.support.commands import mpt
from tests.support.manual import ROOT, blocks
from tests.support.stepping import frame_of

RUN_CASES = """
import sys
results = []
for frames in torch.load("frames.pt"):
    tracker = ExportedTracker("exported", batch=len(frames[0][0]))
    results.append(torch.stack([(tracks := tracker(*frame))["ids"] * tracks["valid"] for frame in frames]))
torch.save(results, "ids.pt")
assert "mpt_torch" not in sys.modules
"""
RUN_WITHOUT_TORCH = """
results = {}
for name, rows in np.load("videos.npz").items():
    tracker, found = OnnxTracker("onnx", capacity=4), []
    for frame in range(1, int(rows[:, 0].max()) + 1):
        ids, index = tracker(rows[rows[:, 0] == frame, 1:])
        found += [(frame, *pair) for pair in zip(ids, np.flatnonzero(rows[:, 0] == frame)[index])]
    results[name] = np.array(sorted(found))
np.savez("found.npz", **results)
"""


@pytest.fixture
def exported(tmp_path):
    """A folder with the export of docs/reference/export.md, which the cache lets all tests share."""
    mpt("export", "-o", tmp_path / "exported", "--preset", "imprasso", "--device", "cpu")
    return tmp_path


def example(mark):
    return next(block.code for block in blocks(ROOT / "docs/reference/export.md") if mark in block.code)


def real_frames(shared, names, length):
    tables = [read_detections(next(shared.glob(f"data/MOT17-val/{name}*/det/det.txt"))) for name in names]
    for frame in range(1, length + 1):
        rows = pad_sequence([torch.tensor(t[t[:, 0] == frame, 1:6]).float() for t in tables], True, torch.nan)
        yield rows[..., :4].contiguous(), rows[..., 4].contiguous(), ~rows[..., 4].isnan()


def eager_ids(frames):
    tracker, ids = Tracker.from_preset("imprasso"), []
    state = tracker.init_state(len(frames[0][0]), 64)
    for frame in frames:
        state, tracks = tracker(state, Detections(*frame))
        ids.append(tracks.ids * tracks.valid)
    return torch.stack(ids)


def test_the_package_gives_the_eager_ids_in_a_process_without_mpt_torch(exported, shared):
    cases = [list(real_frames(shared, names, 260)) for names in (["MOT17-09"], ["MOT17-02", "MOT17-09", "MOT17-13"])]
    torch.save(cases, exported / "frames.pt")
    subprocess.run([sys.executable, "-c", example("class ExportedTracker") + RUN_CASES], cwd=exported, check=True)
    for ids, frames in zip(torch.load(exported / "ids.pt"), cases, strict=True):
        assert ids.max() > 10
        assert torch.equal(ids, eager_ids(frames))


def test_the_package_runs_without_python(exported):
    home = Path(torch.__file__).parent
    (exported / "main.cpp").write_text(example("int main"))
    link = [f"-L{home}/lib", f"-Wl,-rpath,{home}/lib", "-ltorch", "-ltorch_cpu", "-lc10"]
    subprocess.run(
        ["c++", "-std=c++20", f"-I{home}/include", "main.cpp", *link, "-o", "main"], cwd=exported, check=True
    )
    assert subprocess.check_output(["./main"], cwd=exported, text=True).split() == ["1"] * 5


def test_the_program_takes_every_optional_input_at_any_size(tmp_path):
    options = ["--embedding-dim", 32, "--labels", "--warps", "--per-stream", "birth_score", "--set", "max_age=2"]
    mpt("export", "-o", tmp_path, "--preset", "imprasso", "--device", "cpu", "--no-package", *options)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["program.pt2", "step.json"]
    with zipfile.ZipFile(tmp_path / "program.pt2") as archive:
        assert not any(entry.file_size for entry in archive.infolist() if "sample_inputs" in entry.filename)
    layout, program = (
        json.loads((tmp_path / "step.json").read_text()),
        torch.export.load(tmp_path / "program.pt2").module(),
    )
    for batch, capacity in ((1, 20), (3, 24)):
        scenes, birth_score = [simulate(seed, 8, 8) for seed in range(batch)], torch.linspace(0.9, 0.7, batch)
        tracker = Tracker.from_preset("imprasso", max_age=2, birth_score=birth_score)
        state = tracker.init_state(batch, capacity, 32)
        outputs = named_tensors({"state": state.clone()})
        for frame in range(1, 9):
            detections, warp = frame_of(scenes, frame)
            detections.labels = torch.full(detections.scores.shape, 3)
            timing = {"warp": warp, "dt": torch.full((batch,), 2.0), "active": torch.full((batch,), frame != 4)}
            given = outputs | named_tensors(detections) | timing | {"birth_score": birth_score}
            results = program(*(given[entry["name"]] for entry in layout["inputs"]))
            outputs = {entry["name"]: result for entry, result in zip(layout["outputs"], results, strict=True)}
            state, tracks = tracker(state, detections, **timing)
            torch.testing.assert_close(outputs, named_tensors({"state": state}) | named_tensors(tracks))
        sizes = {"batch": batch, "capacity": capacity}
        assert tracks.valid.any()
        assert [[sizes.get(size, size) for size in entry["shape"]] for entry in layout["outputs"]] == [
            list(result.shape) for result in results
        ]


def test_the_onnx_model_gives_the_eager_ids_on_mot17_in_a_process_without_torch(tmp_path, shared):
    mpt("export", "-o", tmp_path / "onnx", "--format", "onnx")
    videos = {path.parts[-3]: read_detections(path)[:, :6] for path in shared.glob("data/MOT17-val/*/det/det.txt")}
    np.savez(tmp_path / "videos.npz", **videos)
    script = "import sys; sys.modules['torch'] = None\n" + example("class OnnxTracker") + RUN_WITHOUT_TORCH
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    found = np.load(tmp_path / "found.npz")
    assert len(found) == 7
    for name, rows in zip(videos, track_videos(list(videos.values()), post="none", compile=False), strict=True):
        assert found[name].tolist() == sorted(rows[:, [0, 1, 8]].long().tolist())


def test_the_onnx_model_is_valid_and_declares_what_the_manifest_lists(tmp_path):
    options = {"embedding_dim": 8, "labels": True, "warps": True, "per_stream": ["birth_score"]}
    assert export_step(tmp_path, "imprasso", format="onnx", **options) == [
        tmp_path / "step.onnx",
        tmp_path / "step.json",
    ]
    model, layout = onnx.load(tmp_path / "step.onnx"), json.loads((tmp_path / "step.json").read_text())
    onnx.checker.check_model(model, full_check=True)
    for declared, listed, prefix in ((model.graph.input, "inputs", ""), (model.graph.output, "outputs", "out.")):
        assert [
            {
                "name": entry.name.removeprefix(prefix),
                "dtype": onnx.helper.tensor_dtype_to_np_dtype(entry.type.tensor_type.elem_type).name,
                "shape": [size.dim_param or size.dim_value for size in entry.type.tensor_type.shape.dim],
            }
            for entry in declared
        ] == layout[listed]


def test_an_export_replaces_an_earlier_one_and_sets_other_files_aside(tmp_path):
    (tmp_path / "step.json").write_text("my notes")
    with pytest.warns(UserWarning, match=r"set aside as step\.1\.json"):
        export_step(tmp_path, "sort", format="onnx")
    export_step(tmp_path, "sort", format="onnx", max_age=5)
    (tmp_path / "step.onnx").write_text("quantised")
    with pytest.warns(UserWarning, match=r"set aside as step\.1\.onnx"):
        export_step(tmp_path, "sort", format="onnx")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["step.1.json", "step.1.onnx", "step.json", "step.onnx"]
    assert [path.read_text() for path in sorted(tmp_path.glob("step.1.*"))] == ["my notes", "quantised"]


def test_without_a_compiler_the_package_is_left_out_with_a_warning(tmp_path, monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    monkeypatch.setenv("MPT_CACHE", str(tmp_path))
    monkeypatch.setattr(export, "trace", lambda *_, **__: "a program")
    monkeypatch.setattr(export, "_save_program", lambda program, path: path.write_text(program))
    with pytest.warns(UserWarning, match=r"left out, because there is no C\+\+ compiler \(no-such-compiler\)"):
        assert [path.name for path in export_step(tmp_path, "sort")] == ["program.pt2", "step.json"]
    export_step(tmp_path, "sort", format="onnx")
    assert (tmp_path / "program.pt2").exists()
    export_step(tmp_path, "bytetrack", format="onnx")
    assert not (tmp_path / "program.pt2").exists()


@pytest.mark.parametrize("preset", preset_names())
def test_every_preset_s_state_comes_out_as_it_goes_in(preset):
    layout = manifest_of(ExportStep(load_preset(preset), OptionalInputs(False, False, None, torch.device("cpu")), []))
    count = layout["state_tensors"]
    assert layout["inputs"][:count] == layout["outputs"][:count]
    assert layout["inputs"][count] == {"name": "boxes", "dtype": "float32", "shape": ["batch", "detections", 4]}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"per_stream": ["birth_scor"]}, "did you mean 'birth_score'"),
        ({"format": "tflite"}, "format must be"),
        ({"per_stream": ["matching"]}, "only numeric settings"),
        ({"embedding_dim": 8, "appearance_distance": "none"}, "needs an appearance_distance"),
    ],
)
def test_bad_options_are_refused_before_any_work(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        export_step(tmp_path / "out", "imprasso", **options)
    assert not list(tmp_path.iterdir())
