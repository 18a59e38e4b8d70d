"""`mpt eval` across cameras, against TrackEval on files that are laid end to end here."""

import json

import numpy as np
import pytest
import trackeval

from mpt_torch.evaluation.demo import write_truth
from mpt_torch.evaluation.site_simulator import walkers
from mpt_torch.io.tables.results import write_tracks
from tests.support.commands import mpt
from tests.support.sites import OWNER, views_of


def test_the_cameras_are_scored_as_one_sequence(tmp_path):
    truths, results = [], []
    for number, (name, view) in enumerate(views_of(walkers(0, 14, 5), 6).items()):
        truth = np.column_stack([view.tracks[:, [0, OWNER, 2, 3, 4, 5]], np.ones((len(view.tracks), 3))])
        write_truth(tmp_path / "truth" / name, truth)
        write_tracks(tmp_path / f"out/{name}.txt", view.tracks[5:])
        later = np.eye(9)[0] * 30 * number
        truths.append(truth + later)
        results.append(view.tracks[5:] + later)
    write_truth(tmp_path / "whole/site", np.concatenate(truths))
    write_tracks(tmp_path / "trackers/ours/data/site.txt", np.concatenate(results))
    folders = {"GT_FOLDER": str(tmp_path / "whole"), "TRACKERS_FOLDER": str(tmp_path / "trackers")}
    dataset = trackeval.datasets.MotChallenge2DBox(folders | {"SKIP_SPLIT_FOL": True, "SEQ_INFO": {"site": 90}})
    data = dataset.get_preprocessed_seq_data(dataset.get_raw_seq_data("ours", "site"), "pedestrian")
    expected = 100 * trackeval.metrics.Identity().eval_sequence(data)["IDF1"]

    scores = json.loads(mpt("eval", tmp_path / "truth", tmp_path / "out", "--shared-ids", "--json"))
    assert scores["across_cameras"]["IDF1"] == pytest.approx(expected)
    assert expected < scores["combined"]["IDF1"] - 20
    assert "ACROSS" not in mpt("eval", tmp_path / "truth", tmp_path / "out")
