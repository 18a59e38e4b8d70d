import numpy as np
import pytest
import torch
from PIL import Image

from mpt_torch.evaluation.simulator import paint_frame, simulate
from mpt_torch.vision.centertrack.network import load_network
from tests.support.commands import combined_scores, mpt
from tests.support.training import logs, torchrun
from tools import centertrack_tables

SMALL = ["--backbone", "small", "--size", "96x160", "--crop", "64x64", "--learning-rate", "4e-3"]


def write_scene(folder, seed, frames):
    scene = simulate(seed, people=4, frames=frames, size=(192, 320))
    for name in ("gt", "img1"):
        (folder / name).mkdir(parents=True)
    (folder / "seqinfo.ini").write_text("[Sequence]\nframeRate=30\n")
    for frame in range(1, frames + 1):
        Image.fromarray(paint_frame(scene, frame)).save(folder / f"img1/{frame}.jpg", quality=90)
    truth = scene.truth.copy()
    truth[:, 4:6] -= truth[:, 2:4]
    np.savetxt(folder / "gt/gt.txt", truth, "%g", ",")
    return folder


@pytest.fixture
def scenes(tmp_path, monkeypatch):
    monkeypatch.setenv("MPT_CACHE", str(tmp_path / "cache"))
    for seed in range(8):
        write_scene(tmp_path / f"scenes/{seed}", seed, 6)
    return tmp_path / "scenes"


def test_a_brief_run_learns_to_track_a_scene_that_it_has_not_seen(scenes, tmp_path, capsys):
    run, unseen = tmp_path / "run", write_scene(tmp_path / "unseen", 100, 30)
    mpt("train", "centertrack", scenes, "-o", run, *SMALL, "--steps", 150, "--batch", 8, "--save-every", 150)
    record = logs(run)
    assert set(record.Tags()["images"]) == {"targets", "predictions"}
    for name in ("heatmap", "size", "offset", "displacement", "tracked_wh", "tracked_ltrb", "iou"):
        curve = [event.value for event in record.Scalars(name)]
        assert np.mean(curve[-20:]) < 0.7 * np.mean(curve[:20]), name

    weights = run / "centertrack.safetensors"
    mpt("track", unseen, "-o", tmp_path / "tracks", "--preset", "centertrack++", "--detector-weights", weights)
    scores = combined_scores(unseen, tmp_path / "tracks")
    assert scores["MOTA"] > 50 and scores["IDF1"] > 50

    centertrack_tables.main(weights, [unseen])
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines() if line.startswith("| IOU |")]
    assert len(rows) == 2 and float(rows[1][2]) == pytest.approx(scores["MOTA"], abs=0.06)


def test_two_processes_train_to_the_same_weights_as_one(scenes, tmp_path):
    options = ["train", "centertrack", scenes, *SMALL, "--steps", 2, "--batch", 4, "--learning-rate", 1e-4]
    torchrun("-m", "mpt_torch", *options, "-o", tmp_path / "two")
    mpt(*options, "-o", tmp_path / "one")
    one, two = (load_network(tmp_path / name / "centertrack.safetensors").state_dict() for name in ("one", "two"))
    # Adam makes a whole step out of a gradient that is mere rounding, so a few weights may differ by that much.
    gaps = torch.cat([(one[name] - two[name]).abs().flatten() for name in one])
    assert (gaps > 1e-6).float().mean() < 1e-3 and gaps.max() < 5e-4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--size", "big"], "--size takes HEIGHTxWIDTH"),
        (["--crop", "8x8"], "must have sides"),
        (["--backbone", "dla"], "did you mean 'dla34'"),
        (["--holdout", "1"], "--holdout"),
        (["--false-negatives", "40"], "--false-negatives"),
        (["--max-gap", "-1"], "--max-gap"),
    ],
)
def test_bad_options_are_named(tmp_path, monkeypatch, options, message):
    monkeypatch.setenv("MPT_CACHE", str(tmp_path / "cache"))
    with pytest.raises(ValueError, match=message):
        mpt("train", "centertrack", write_scene(tmp_path / "scene", 0, 2), "-o", tmp_path / "run", *SMALL, *options)
