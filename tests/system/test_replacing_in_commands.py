"""`mpt tune` and `mpt train` set a user's file aside, and replace their own."""

import json

import numpy as np
import pytest

from tests.support.archives import write_sequence
from tests.support.commands import mpt

pytestmark = pytest.mark.filterwarnings("error:.*set aside")


@pytest.fixture(autouse=True)
def labelled(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    truth = write_sequence(tmp_path / "walk", 1, frames=8).truth
    truth[:, 4:6] -= truth[:, 2:4]
    (tmp_path / "walk/gt").mkdir()
    np.savetxt("walk/gt/gt.txt", truth, "%g", ",")
    (tmp_path / "out").mkdir()


def test_tune(tmp_path):
    # No track of this scene is lost for so long, so no candidate can score higher.
    command = ("tune", "walk", "-o", "out", "--preset", "imprasso", "--no-compile", "--trials", 2, "--range")
    (tmp_path / "out/tuned.yaml").write_text("max_age: 3")
    with pytest.warns(UserWarning, match="set aside"):
        printed = mpt(*command, "max_age=50:60")
    assert "keep the settings that you had" in printed and "use it" not in printed
    assert json.loads(mpt(*command, "max_age=70:80", "--set", "nsa=none", "--json"))["recommended"] is False
    assert (tmp_path / "out/tuned.1.yaml").read_text() == "max_age: 3"
    assert "nsa: none" in (tmp_path / "out/tuned.yaml").read_text()


def test_train(tmp_path):
    command = ("train", "association", "walk", "-o", "out", "--preset", "imprasso", "--length", 3, "--batch", 1)
    (tmp_path / "out/preset.yaml").write_text("max_age: 3")
    with pytest.warns(UserWarning, match="set aside"):
        assert "wrote out/preset.yaml" in mpt(*command, "--steps", 1)
    mpt(*command, "--steps", 2, "--resume")
    assert (tmp_path / "out/preset.1.yaml").read_text() == "max_age: 3"
    assert len(list(tmp_path.glob("out/*.yaml"))) == 2
