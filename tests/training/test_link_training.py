"""`mpt train link`, and the network's weights."""

import itertools
import re

import numpy as np
import pytest
import torch
from safetensors.torch import save_file

from mpt_torch import track_videos
from mpt_torch.evaluation.hota import FALSE, IGNORED, Truth
from mpt_torch.evaluation.simulator import simulate
from mpt_torch.offline.link.network import Linker, load_linker, serialised
from mpt_torch.training.link import simulation
from mpt_torch.training.link.task import among_rivals
from tests.support.commands import mpt
from tests.support.labelled import write_labelled
from tests.support.training import logs

SCENE = simulate(0, 10, 150, miss_rate=0.2)


def test_rivals_leave_each_link_its_share_of_the_matchings():
    ends, starts = torch.tensor([0, 0, 1, 2]), torch.tensor([3, 4, 4, 5])  # a tree, on which the method is exact
    odds = torch.tensor([0.3, 1.0, -0.5, 0.7])
    chosen = torch.tensor(list(itertools.product([False, True], repeat=4)))
    chosen = torch.stack(
        [own for own in chosen if all(len(side[own].unique()) == own.sum() for side in (ends, starts))]
    )
    exact = (chosen.float() @ odds).softmax(0) @ chosen.float()
    torch.testing.assert_close(among_rivals(odds, ends, starts).sigmoid(), exact, atol=2e-3, rtol=0)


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
    options = ["--steps=60", "--batch=2", "--learning-rate=6e-3", "--holdout=0.4"]
    said = mpt("train", "link", tmp_path / "scenes", "-o", tmp_path / "run", *options)
    before, after = map(float, re.search(r"held-out HOTA: (\S+) before, (\S+) after", said).groups())
    assert min(before, after) > 60
    losses = [event.value for event in logs(tmp_path / "run").Scalars("joins")]
    assert np.mean(losses[-10:]) < 0.8 * np.mean(losses[:10])
    rules, own = (
        track_videos([SCENE.detections], compile=False, link_weights=weights)[0]
        for weights in (None, str(tmp_path / "run/link.safetensors"))
    )
    assert not torch.equal(rules, own)
    assert (tmp_path / "run/link.safetensors").stat().st_size < 500_000
    (tmp_path / "untrained.safetensors").write_bytes(serialised(Linker()))
    untrained = track_videos([SCENE.detections], compile=False, link_weights=str(tmp_path / "untrained.safetensors"))
    torch.testing.assert_close(untrained[0], rules)


def test_labels_that_match_no_track_are_refused(tmp_path):
    folder = write_labelled(tmp_path / "walk", simulate(0, 2, 20))
    (folder / "gt/gt.txt").write_text("1,1,5000,5000,10,10,1,1,1\n")
    with pytest.raises(ValueError, match="nothing to learn from"):
        mpt("train", "link", folder, "-o", tmp_path / "run")


@pytest.mark.parametrize(
    ("change", "version", "message"),
    [
        ({}, "2", "upgrade"),
        ({"other": torch.ones(1)}, "1", "damaged"),
        ({"joins.4.bias": torch.tensor([np.nan])}, "1", "damaged"),
    ],
)
def test_other_weights_are_refused(tmp_path, change, version, message):
    save_file(Linker().state_dict() | change, path := tmp_path / "link.safetensors", {"mpt_torch.link": version})
    with pytest.raises(ValueError, match=message):
        load_linker(path)
    path.write_bytes(serialised(Linker())[:500])
    with pytest.raises(ValueError, match="damaged"):
        load_linker(path)
