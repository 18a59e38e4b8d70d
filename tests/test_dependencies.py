"""One short way through every command, and so through every library. `tools/lowest_versions.py` runs it too."""

import ast
import re
import sys
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

from mpt_torch.cli import app
from tests.support.commands import combined_scores, mpt
from tests.support.miniature import shrink_sequence
from tools.lowest_versions import lowest_requirements

PACKAGE = Path(__file__).resolve().parents[1] / "mpt_torch"
COME_WITH_DISTRIBUTED = {"dask", "cloudpickle"}


def test_every_library_that_is_imported_has_a_lower_bound():
    declared = {re.fullmatch(r"([\w-]+)==[\d.]+(;.*)?", line)[1] for line in lowest_requirements()}
    nodes = [node for path in PACKAGE.rglob("*.py") for node in ast.walk(ast.parse(path.read_bytes()))]
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    modules |= {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    libraries = {module.partition(".")[0] for module in modules} - sys.stdlib_module_names - {"mpt_torch"}
    owners = packages_distributions()
    undeclared = {
        name for name in libraries if declared.isdisjoint(own.lower().replace("_", "-") for own in owners.get(name, []))
    }
    assert "torch" in libraries
    assert undeclared <= COME_WITH_DISTRIBUTED


def test_every_command_has_help():
    training = [["train", own.name] for own in app.registered_groups[0].typer_instance.registered_commands]
    for words in [[], *([own.name] for own in app.registered_commands), *training]:
        assert "--help" in mpt(*words, "--help")


def test_from_a_video_to_scores_counts_and_pictures(shared, tmp_path):
    shrink_sequence(shared / "data/MOT15/PETS09-S2L1", folder := tmp_path / "pets")
    weights = ["--detector-weights", shared / "weights/yolox_nano_coco.pth"]
    weights += ["--reid-weights", shared / "weights/osnet_x0_25_msmt17.pth"]
    summary = mpt("track", folder, "-o", tmp_path / "out", *weights, "--format=parquet", "--render", "--device=cpu")
    assert "ONNX Runtime" in summary
    assert combined_scores(folder, tmp_path / "out")["HOTA"] > 40
    mpt("count", tmp_path / "out", "-o", tmp_path / "counts", "--line", "gate=400,0,400,576")
    assert (tmp_path / "counts/report.html").stat().st_size and list((tmp_path / "out").glob("*.mp4"))


@pytest.mark.parametrize(
    ("words", "written"),
    [
        ("tune {} -o out/tuned.yaml --trials=2 --no-compile", "tuned.yaml"),
        ("train association {} -o out --steps=1 --batch=1 --length=3 --stride=1", "preset.yaml"),
        ("track {} -o out --cmc=ecc --reid=none --no-compile", "pets.txt"),
        ("export -o out --format=onnx", "step.onnx"),
    ],
)
def test_a_command_on_stored_detections(words, written, shared, tmp_path, monkeypatch):
    shrink_sequence(shared / "data/MOT15/PETS09-S2L1", tmp_path / "pets")
    monkeypatch.chdir(tmp_path)
    mpt(*words.format("pets").split(), "--device=cpu")
    assert Path("out", written).stat().st_size
