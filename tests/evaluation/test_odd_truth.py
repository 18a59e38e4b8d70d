"""Truth without boxes or ids, and results whose classes only their record has."""

import pytest

from mpt_torch import track_files
from mpt_torch.evaluation.scoring import COMBINED, score_folders


def rows(track, top, label=1):
    return "".join(f"{frame},{track},{5 * frame},{top},40,80,1,{label},1.0\n" for frame in range(1, 11))


def scored(folder, truths, result):
    for name, text in truths.items():
        (folder / name / "gt").mkdir(parents=True)
        (folder / name / "gt/gt.txt").write_text(text)
        (folder / f"{name}.txt").write_text(result)
    return score_folders(folder, folder)[COMBINED]


def test_an_empty_truth_is_refused_alone_and_noted_among_others(tmp_path):
    with pytest.raises(ValueError, match="holds no boxes"):
        scored(tmp_path, {"a": ""}, rows(1, 0))
    with pytest.warns(UserWarning, match="count as false"):
        assert scored(tmp_path, {"b": rows(1, 0)}, rows(1, 0))["FP"] == 10


def test_shapes_outside_tracks_are_objects_in_truth_and_left_out_of_results(tmp_path):
    shapes = "3,-1,0,200,40,80,1,1,1.0\n3,-1,0,400,40,80,1,1,1.0\n"
    with pytest.warns(UserWarning, match="2 boxes") as notes:
        scores = scored(tmp_path, {"a": rows(1, 0) + shapes}, rows(1, 0) + shapes)
    assert (len(notes), scores["FN"], scores["FP"]) == (2, 2, 0)


def test_mot_text_is_scored_by_the_classes_that_it_was_tracked_with(tmp_path):
    (tmp_path / "cam/gt").mkdir(parents=True)
    (tmp_path / "cam/gt/labels.txt").write_text("truck\ncar\n")
    (tmp_path / "cam/gt/gt.txt").write_text(rows(1, 0, 2) + rows(2, 200, 1))
    lines = (f"{frame},{5 * frame},0,40,80,0.9,car\n" for frame in range(1, 11))
    (tmp_path / "cam.csv").write_text("frame,x,y,w,h,score,class\n" + "".join(lines))
    track_files(
        tmp_path / "cam.csv", output=tmp_path / "out", format="mot", frame_rate=30, preset="bytetrack", compile=False
    )
    scores = score_folders(tmp_path / "cam", tmp_path / "out/cam.txt")
    assert (scores["class/car"]["Recall"], scores["class/truck"]["Recall"]) == (100, 0)
