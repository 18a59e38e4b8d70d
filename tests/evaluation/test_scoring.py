import numpy as np
import pytest
import trackeval

from mpt_torch.evaluation.scoring import COMBINED, score_folders, score_tracks
from mpt_torch.evaluation.simulator import simulate
from tests.support.commands import mpt


def test_the_truth_scores_100_and_no_tracks_score_0():
    truth = simulate(0, 5, 20).truth
    scores = score_tracks({"a": truth, "b": truth}, {"a": truth, "b": truth[:0]})
    assert (scores["a"]["HOTA"], scores["b"]["HOTA"], scores[COMBINED]["FN"]) == (100, 0, len(truth))


@pytest.mark.filterwarnings("ignore:not scored")
@pytest.mark.parametrize(
    ("folder", "name", "benchmark"),
    [
        ("MOT15", "PETS09-S2L1", "MOT15"),
        ("MOT17-val", "MOT17-09-FRCNN", "MOT17"),
        ("MOT20", "MOT20-01", "MOT20"),
        ("DanceTrack-val", "dancetrack0043", "MOT17"),
    ],
)
def test_equals_trackeval_reading_the_files_itself(shared, tmp_path, folder, name, benchmark):
    root = shared / "data" / folder
    mpt("track", root / name / "det/det.txt", "-o", tmp_path / "ours", "--post", "none", "--no-compile")
    (tmp_path / "ours/det.txt").rename(tmp_path / f"ours/{name}.txt")
    layout = {
        "GT_FOLDER": str(root),
        "TRACKERS_FOLDER": str(tmp_path),
        "TRACKER_SUB_FOLDER": "",
        "SKIP_SPLIT_FOL": True,
    }
    dataset = trackeval.datasets.MotChallenge2DBox({**layout, "BENCHMARK": benchmark, "SEQ_INFO": {name: None}})
    data = dataset.get_preprocessed_seq_data(dataset.get_raw_seq_data("ours", name), "pedestrian")
    ours = score_folders(root, tmp_path / "ours")[name]
    assert ours["HOTA"] == pytest.approx(100 * np.mean(trackeval.metrics.HOTA().eval_sequence(data)["HOTA"]), abs=1e-3)
    assert ours["IDSW"] == trackeval.metrics.CLEAR().eval_sequence(data)["IDSW"]
