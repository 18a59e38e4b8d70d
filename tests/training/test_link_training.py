"""`mpt train link`, and the network's weights."""

import re

import numpy as np
import pytest
import torch
from safetensors.torch import save_file

from mpt_torch import track_videos
from mpt_torch.batch.clips import Clip
from mpt_torch.evaluation.hota import FALSE, IGNORED, Truth
from mpt_torch.evaluation.simulator import simulate
from mpt_torch.evaluation.trials import Labelled
from mpt_torch.offline.link.network import SHIPPED_WEIGHTS, Linker, load_linker, serialised
from mpt_torch.tracking.presets import load_preset
from mpt_torch.training.link import simulation
from mpt_torch.training.link.videos import varied
from tests.support.commands import mpt
from tests.support.labelled import write_labelled
from tests.support.training import logs

SCENE = simulate(0, 10, 150, miss_rate=0.2)


def test_the_shipped_weights_are_small():
    assert SHIPPED_WEIGHTS.stat().st_size < 500_000


def test_a_varied_copy_keeps_its_truth_and_its_camera():
    """Backwards and at other rates, a still point must follow the warps, and the boxes must stay on their objects."""
    frames = np.arange(1, 61)
    warps = np.tile(np.eye(3), (60, 1, 1))
    warps[1:, 0, 2] = np.random.default_rng(0).uniform(-3, 3, 59)
    left = 100 + warps[:, 0, 2].cumsum()
    truth = np.column_stack(np.broadcast_arrays(frames, 1, left, 50, left + 40, 150, 1, 1))
    clip = Clip(np.column_stack([frames, truth[:, 2:6], np.full(60, 0.9)]), warps=warps, name="post")
    videos = varied([Labelled(clip, Truth("post", truth), "post")], load_preset("default"), 24, 0)
    assert sum(video.evidence.warps is not None for video in videos) > 3
    for video in videos:
        detections, warps = video.evidence.detections, video.evidence.warps
        assert (video.truth.identify(np.insert(detections, 1, 0, 1), 0.99) == 0).all()
        if warps is not None:
            moved = warps[:, 0, 2].cumsum()[detections[:, 0].astype(int) - 1]
            assert np.ptp(detections[:, 1] - moved) < 1e-6


def test_the_truth_names_each_box():
    truth = np.array([[1, 7, 0, 0, 10, 20, 1, 1], [1, 9, 50, 0, 60, 20, 1, 1], [1, 3, 90, 0, 99, 20, 0, 8]], float)
    boxes = np.array([[1, 1, x, 0, x + 10, 20] for x in (51, 1, 2, 90, 200)], float)
    assert Truth("walk", truth).identify(boxes).tolist() == [2, 1, FALSE, IGNORED, FALSE]


@pytest.mark.parametrize("seed", range(8))
def test_a_simulated_detector_finds_most_of_its_excerpt(seed):
    scene = simulation.simulate(SCENE.truth[:, :6], 30, np.random.default_rng(seed))
    found = Truth("scene", scene.truth).identify(np.insert(scene.detections, 1, 0, 1))
    assert 0.4 < (found >= 0).sum() / len(scene.truth) <= 1 and (found >= 0).mean() > 0.7
    assert scene.embeddings is None or len(scene.embeddings) == len(found)


@pytest.mark.filterwarnings("ignore:training made")
def test_training_gives_weights_that_track_uses(tmp_path):
    write_labelled(tmp_path / "scenes/detected", SCENE)
    (write_labelled(tmp_path / "scenes/only-truth", simulate(1, 8, 100)) / "det/det.txt").unlink()

    def scores(folder, *options):
        said = mpt("train", "link", tmp_path / "scenes", "-o", tmp_path / folder, "--holdout=0.4", *options)
        return map(float, re.search(r"held-out HOTA: (\S+) before, (\S+) after", said).groups())

    before, after = scores("run", "--fresh", "--steps=150", "--batch=2", "--learning-rate=6e-3", "--simulations=1")
    assert after > max(before, 60)
    losses = [event.value for event in logs(tmp_path / "run").Scalars("joins")]
    assert np.mean(losses[-10:]) < 0.6 * np.mean(losses[:10])
    shipped, own = (
        track_videos([SCENE.detections], compile=False, link_weights=weights)[0]
        for weights in (None, str(tmp_path / "run/link.safetensors"))
    )
    assert not torch.equal(shipped, own)
    assert min(scores("tuned", "--steps=5", "--simulations=0")) > after - 2, "it starts from the shipped weights"


def test_labels_that_match_no_track_are_refused(tmp_path):
    folder = write_labelled(tmp_path / "walk", simulate(0, 2, 20))
    (folder / "gt/gt.txt").write_text("1,1,5000,5000,10,10,1,1,1\n")
    with pytest.raises(ValueError, match="nothing to learn from"):
        mpt("train", "link", folder, "-o", tmp_path / "run")


@pytest.mark.parametrize(
    ("change", "version", "message"),
    [
        ({}, "4", "upgrade"),
        ({"other": torch.ones(1)}, "3", "damaged"),
        ({"joins.answer.bias": torch.tensor([np.nan])}, "3", "damaged"),
    ],
)
def test_other_weights_are_refused(tmp_path, change, version, message):
    save_file(Linker().state_dict() | change, path := tmp_path / "link.safetensors", {"mpt_torch.link": version})
    with pytest.raises(ValueError, match=message):
        load_linker(path)
    path.write_bytes(serialised(Linker())[:500])
    with pytest.raises(ValueError, match="damaged"):
        load_linker(path)
