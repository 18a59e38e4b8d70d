"""Ground truth as labelling tools write it."""

import json

import numpy as np
import pytest

from mpt_torch.evaluation.hota import hota, load_truths
from mpt_torch.evaluation.scoring import COMBINED, score_folders, score_tracks
from mpt_torch.evaluation.simulator import simulate
from mpt_torch.evaluation.truth import Named
from mpt_torch.io.tables.results import write_tracks
from tests.evaluation.test_hota import spoiled
from tests.support.commands import combined_scores, mpt

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
BOXES = simulate(0, 6, 30).truth[:, :6].round(2)
IS_CAR = BOXES[:, 1] % 2 == 0


def with_classes(rows, classes):
    return np.column_stack([rows[:, :6], np.ones(len(rows)), np.broadcast_to(classes, len(rows))])


def write_truth(folder, classes, labels=None, rows=BOXES, consider=1):
    """As CVAT's MOT export."""
    (folder / "gt").mkdir(parents=True)
    table = np.column_stack([with_classes(rows, classes), np.ones(len(rows))])
    table[:, 4:6] -= table[:, 2:4]
    table[:, 6] = consider
    np.savetxt(folder / "gt/gt.txt", table, "%.8g", ",")
    if labels:
        (folder / "gt/labels.txt").write_text("\n".join(labels))
    return folder


def result(path, rows, names=None):
    write_tracks(path, rows, {".txt": "mot", ".xml": "cvat"}.get(path.suffix, path.suffix[1:]), class_names=names)
    return path


@pytest.mark.parametrize("label", [0, 2, 3, 7, 20])
def test_the_number_of_the_only_label_does_not_matter(label):
    tracks = {"a": spoiled(BOXES, np.random.default_rng(0))}
    expected = score_tracks({"a": with_classes(BOXES, 1)}, tracks)
    assert score_tracks({"a": with_classes(BOXES, label)}, tracks) == expected
    assert 20 < expected["a"]["HOTA"] < 80


@pytest.mark.parametrize("suffix", [".csv", ".jsonl", ".parquet", ".xml"])
def test_classes_are_matched_by_name_whatever_their_numbers(tmp_path, suffix):
    truth = write_truth(tmp_path / "street", np.where(IS_CAR, 1, 3), ["Car", "bus", "pedestrian"])
    tracks = with_classes(BOXES, np.where(IS_CAR, 3, 1))[~IS_CAR | (BOXES[:, 0] % 3 > 0)]
    report = json.loads(mpt("eval", truth, result(tmp_path / f"a{suffix}", tracks, {1: "person", 3: "car"}), "--json"))
    assert list(report["sequences"]) == ["street"]
    assert report["classes"]["pedestrian"]["HOTA"] == 100
    assert report["classes"]["Car"]["FN"] == report["combined"]["FN"] == len(BOXES) - len(tracks)
    assert report["combined"]["Recall"] == pytest.approx(100 * len(tracks) / len(BOXES))
    assert report["combined"]["Precision"] == 100


def test_each_class_scores_as_it_would_alone_and_tuning_agrees(tmp_path):
    random, classes = np.random.default_rng(1), np.where(IS_CAR, 2, 3)
    parts = {label: with_classes(spoiled(BOXES[classes == label], random), label) for label in (2, 3)}
    parts[3][:, 1] += 0.5e6
    alone = score_tracks({str(key): BOXES[classes == key] for key in parts}, {str(key): parts[key] for key in parts})
    tracks = np.concatenate(list(parts.values()))
    scores = score_tracks({"a": with_classes(BOXES, classes)}, {"a": tracks})
    assert (scores["class/2"], scores["class/3"]) == (alone["2"], alone["3"])
    assert scores["a"] == pytest.approx(alone[COMBINED])
    file = write_truth(tmp_path, classes) / "gt/gt.txt"
    truth = load_truths({"a": file}, {"a": Named(np.delete(tracks, 1, 1), {})})["a"]
    assert hota(truth.count(tracks)) == pytest.approx(scores["a"]["HOTA"], abs=1e-4)


@pytest.mark.parametrize(
    ("file", "classes", "score", "message"),
    [
        ("a.txt", 0, 100, r"\(2, 3\) are scored as one, since the results have none"),
        ("a.csv", np.where(IS_CAR, 2, 0), 100, r"scored as one, since the results have others \(0, 2\)"),
        ("a.csv", np.where(IS_CAR, 3, 2), 0, "most tracks lie on true boxes of another class"),
    ],
)
def test_classes_that_cannot_be_matched_are_spoken_of(tmp_path, file, classes, score, message):
    truth = write_truth(tmp_path / "a", np.where(IS_CAR, 2, 3))
    with pytest.warns(UserWarning, match=message):
        scores = score_folders(truth, result(tmp_path / file, with_classes(BOXES, classes)))
    assert scores[COMBINED]["HOTA"] == pytest.approx(score, abs=10 * (not score))


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (BOXES - [1, 0, 0, 0, 0, 0], {}, "counts its frames from 1, and the result from 0"),
        (BOXES + np.array([300, 0, 0, 0, 0, 0]), {}, "tracks in frames without truth count as false"),
        (BOXES[BOXES[:, 0] % 3 == 1], {}, "give --stride 3"),
        (BOXES / [1, 1, 2000, 2000, 2000, 2000], {}, "only the truth is in pixels"),
        (BOXES, {"benchmark": "MOT17"}, "only class 1 counts, and the truth has 3"),
    ],
)
def test_a_score_that_would_mislead_comes_with_its_cause(tmp_path, rows, options, message):
    with pytest.warns(UserWarning, match=message):
        score_folders(write_truth(tmp_path / "a", 3), result(tmp_path / "a.txt", with_classes(rows, 0)), **options)


def test_one_result_file_against_any_way_to_name_its_truth(tmp_path):
    folder, file = write_truth(tmp_path / "set/a", 2, consider=0.9), result(tmp_path / "a.txt", with_classes(BOXES, 0))
    write_truth(tmp_path / "set/b", 2)
    exported = result(tmp_path / "annotations.xml", with_classes(BOXES, 5), {5: "car"})
    for truth in (tmp_path / "set", folder, folder / "gt", folder / "gt/gt.txt", exported):
        assert combined_scores(truth, file)["HOTA"] == 100
    assert mpt("eval", folder, file).split("\n")[0].split()[-2:] == ["Recall", "Precision"]
    with pytest.raises(ValueError, match="named after none of the 2 sequences"):
        score_folders(tmp_path / "set", file.rename(tmp_path / "c.txt"))


def test_truth_in_which_nothing_counts_is_refused(tmp_path):
    with pytest.raises(ValueError, match="seventh column is 0 in every row"):
        score_folders(write_truth(tmp_path / "a", 1, consider=0), result(tmp_path / "a.txt", with_classes(BOXES, 0)))
