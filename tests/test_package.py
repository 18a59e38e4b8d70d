"""The package as a user installs it."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.commands import combined_scores

ROOT = Path(__file__).resolve().parents[1]


def python(*arguments, **options):
    return subprocess.check_output([sys.executable, *map(str, arguments)], text=True, **options)


@pytest.mark.parametrize(
    ("statement", "unwanted"),
    [
        ("from mpt_torch import *", {"av", "cv2", "yolox", "torchreid", "matplotlib", "distributed", "scipy"}),
        ("import mpt_torch.cli", {"torch", "numpy"}),
    ],
)
def test_imports_stay_light(statement, unwanted):
    assert not unwanted & set(python("-c", f"import sys; {statement}; print(*sys.modules)").split())


def test_an_installed_copy_tracks_a_video_outside_the_checkout(shared, tmp_path):
    python("-m", "pip", "install", "-q", "--no-deps", "--no-build-isolation", "--target", tmp_path / "site", ROOT)
    elsewhere = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(tmp_path / "site"), "OMP_NUM_THREADS": "1"}}
    assert python("-c", "import mpt_torch; print(mpt_torch.__file__)", **elsewhere).startswith(str(tmp_path))
    assert (tmp_path / "site/mpt_torch/offline/aflink/weights.safetensors").exists()
    (tmp_path / "PETS09-S2L1.avi").symlink_to(shared / "data/MOT15/PETS09-S2L1/video.avi")
    weights = ["--detector-weights", shared / "weights/yolox_nano_coco.pth"]
    weights += ["--reid-weights", shared / "weights/osnet_x0_25_msmt17.pth"]
    python("-m", "mpt_torch", "track", "PETS09-S2L1.avi", "-o", "out", "--preset", "imprasso", *weights, **elsewhere)
    scores = combined_scores(shared / "data/MOT15", tmp_path / "out")
    assert scores["HOTA"] >= 49
    assert scores["MOTA"] >= 75
