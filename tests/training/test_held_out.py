"""Every training command scores what it did not train on."""

import re

import numpy as np
import pytest

from mpt_torch.evaluation.simulator import simulate
from mpt_torch.evaluation.trials import load_labelled
from mpt_torch.tracking.presets import Config, load_preset
from mpt_torch.training.clips import ClipDataset
from mpt_torch.training.held_out import HeldOut, split
from mpt_torch.training.loop import train
from tests.support.commands import mpt
from tests.support.labelled import write_labelled
from tests.support.toy_training import Points, Toy, toy_run
from tests.support.training import logs

SCENE = simulate(0, 3, 50, size=(192, 320))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = write_labelled(tmp_path_factory.mktemp("held") / "walk", SCENE, frames=True)
    (folder / "seqinfo.ini").write_text("[Sequence]\nframeRate=30\n")
    return folder


def test_what_is_scored_is_not_trained_on(folder):
    clips = ClipDataset(folder, 5, holdout=0.2)
    seen = np.concatenate(
        [SCENE.detections[clip.rows[clip.valid], 0] for clip in (clips[i] for i in range(len(clips)))]
    )
    (trained,), (held,) = split(load_labelled([folder], Config(load_preset("default"))), 0.2)
    assert set(seen) == set(trained.clip.rows[:, 0]) == set(trained.truth.rows[:, 0]) == set(range(1, 41))
    assert set(clips.held_out()[0][0].clip.rows[:, 0]) == set(held.truth.rows[:, 0]) == set(range(41, 51))
    np.testing.assert_allclose(held.clip.embeddings, SCENE.embeddings[SCENE.detections[:, 0] > 40])


@pytest.mark.parametrize("higher_is_better", [False, True])
def test_only_a_worse_score_is_warned_of(tmp_path, capsys, recwarn, higher_is_better):
    scores = iter([70.0, 69.4])
    train(Toy, Points(), toy_run(tmp_path, steps=2), HeldOut("HOTA", lambda task: next(scores), higher_is_better))
    assert "held-out HOTA: 70.00 before, 69.40 after" in capsys.readouterr().out
    assert any("worse, from 70.00 to 69.40" in str(said.message) for said in recwarn) == higher_is_better
    assert [event.step for event in logs(tmp_path).Scalars("held_out/HOTA")] == [0, 2]


@pytest.mark.filterwarnings("ignore:training made", "ignore:no gradient")
@pytest.mark.parametrize("kind", ["association", "aflink", "centertrack", "reid"])
def test_each_command_reports_it(kind, folder, tmp_path, request):
    options = {
        "association": ["--preset=imprasso", "--length=3"],
        "aflink": ["--width=2"],
        "centertrack": ["--backbone=small", "--size=96x160", "--crop=64x64"],
        "reid": ["--preset=imprasso", "--length=2", "--layers=fc"],
    }[kind]
    if kind == "reid":
        options += ["--reid-weights", request.getfixturevalue("shared") / "weights/osnet_x0_25_msmt17.pth"]
    said = mpt("train", kind, folder, "-o", tmp_path, "--steps=1", "--batch=1", *options)
    before, after = map(float, re.search(r"held-out \w+: (\S+) before, (\S+) after", said).groups())
    assert min(before, after) > (50 if kind in ("association", "reid") else 0)
