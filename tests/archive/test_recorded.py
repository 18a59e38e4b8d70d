"""What a format does not hold still reaches counts, renders and tables, through the result's record."""

import csv

import pytest

from mpt_torch import track_files, track_frames
from tests.support.commands import mpt
from tests.support.own_detectors import QUICK, detect, true_boxes, write_blocks

OPTIONS = {"detector": detect, "class_names": ["red", "green", "blue"], **QUICK}


def counted(results, output):
    mpt("count", results, "-o", output, "--pictures", 0)
    with (output / "tracks.csv").open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("format", ["mot", "cvat"])
def test_times_and_classes_do_not_depend_on_the_format(tmp_path, format):
    video = write_blocks(tmp_path / "a.mp4")
    whole = track_files(video, start=0.3, **OPTIONS)["a"]
    table = track_files(video, start=0.3, output=tmp_path / "out", format=format, **OPTIONS)["a"]
    assert table.schema == whole.schema
    assert table["time"].to_pylist() == pytest.approx([(frame - 1) / 10 for frame in whole["frame"].to_pylist()])
    columns = ["frame", "id", "class", "class_name"]
    assert table.select(columns) == whole.select(columns)
    rows = counted(tmp_path / "out", tmp_path / "counts")
    assert [(row["class"], row["class_name"]) for row in rows] == [("0", "red"), ("2", "blue")]


def test_a_result_drawn_later_has_the_labels_of_one_drawn_at_once(tmp_path, monkeypatch):
    drawn = []

    def note(source, tracks, path, class_names, **_):
        drawn.append({(row[1], class_names[row[7]]) for row in tracks.tolist()})
        path.write_bytes(b"drawn")

    monkeypatch.setattr("mpt_torch.archive.rendering.render_source", note)
    video = write_blocks(tmp_path / "a.mp4")
    for render in (False, True):
        track_files(video, output=tmp_path / "out", format="mot", render=render, **OPTIONS)
    assert drawn == [{(1, "red"), (2, "blue")}]


def test_frames_from_0_keep_their_times_when_frame_0_has_no_track(tmp_path):
    video, stored = write_blocks(tmp_path / "a.mp4"), tmp_path / "boxes.csv"
    lines = [f"{frame},{','.join(map(str, true_boxes(frame + 1)[0]))},0.9\n" for frame in range(12)]
    stored.write_text("".join(["frame,x1,y1,x2,y2,score\n", *lines]))
    table = track_files(video, detections=stored, start=0.5, output=tmp_path / "out", format="mot", **QUICK)["a"]
    assert (table["frame"][0].as_py(), table["time"][0].as_py()) == (5, 0.5)
    (row,) = counted(tmp_path / "out", tmp_path / "counts")
    assert (row["first_frame"], row["first_time"]) == ("5", "0.5")


def test_a_start_beyond_the_end_is_an_error_from_track_frames_too(tmp_path):
    with pytest.raises(ValueError, match="no frame between start and end"):
        list(track_frames(write_blocks(tmp_path / "a.mp4"), start=9, **OPTIONS))


def test_a_return_window_without_stored_embeddings_is_pointed_out(tmp_path):
    (stored := tmp_path / "boxes.csv").write_text("frame,x1,y1,x2,y2,score\n1,0,0,20,40,0.9\n2,1,0,21,40,0.9\n")
    with pytest.warns(UserWarning, match="return_window did nothing"):
        track_files(stored, set={"return_window": 5, "frame_rate": 10}, compile=False)
