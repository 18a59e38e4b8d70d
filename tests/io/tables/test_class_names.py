"""Class names in tables, on their way in and out."""

import csv
import json

import numpy as np
import pytest
from pyarrow import parquet

from mpt_torch.io.tables import mot, reading
from mpt_torch.io.tables.results import FIELDS, write_tracks

ODD = ["3-wheeler", "/m/01g317", "traffic light", 'a "b", c', "汽车", "#1 jersey", "nan", "1", "50"]


def table(path, cells, header="class", encoding="utf-8"):
    with path.open("w", encoding=encoding, newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["frame", "x1", "y1", "x2", "y2", "score", *header.split(",")])
        writer.writerows([1, 0, 0, 9, 9, 0.5, *(cell if isinstance(cell, tuple) else [cell])] for cell in cells)
    return path


def names_in(path):
    rows = mot.read_detections(path, None, names := {})
    return [names.get(number, f"{number:.0f}") for number in rows[:, 6]]


@pytest.mark.parametrize("block", [60, 1 << 20])
def test_any_word_is_a_name_and_no_two_share_a_number(tmp_path, monkeypatch, block):
    monkeypatch.setattr(reading, "BLOCK", block)
    cells = ["2", *ODD, *reversed(ODD), "2"]
    assert names_in(table(tmp_path / "a.csv", cells)) == cells
    assert names_in(table(tmp_path / "a.csv", ["Car", " car", "CAR", "person"])) == ["Car"] * 3 + ["person"]
    spellings = ["ve\u0301lo", "vélo", "\x1b[32mvélo\x1b[0m", "\uff56élo"]
    assert names_in(table(tmp_path / "a.csv", spellings)) == ["vélo"] * 4


@pytest.mark.parametrize("header", ["class_id,class_name", "class,name", "category_id,label"])
def test_numbers_keep_their_value_beside_a_column_of_names(tmp_path, header):
    path = table(tmp_path / "a.csv", [(7, "truck"), (2, "car"), (5, "")], header)
    assert mot.read_detections(path, None, names := {})[:, 6].tolist() == [7, 2, 5]
    assert names == {7: "truck", 2: "car"}


@pytest.mark.parametrize(
    ("name", "encoding"), [("汽车", "gbk"), ("人", "gbk"), ("トラック", "shift_jis"), ("車", "shift_jis")]
)
def test_a_code_page_gets_a_word_about_the_encoding(tmp_path, name, encoding):
    with pytest.raises(ValueError, match=r"a.csv, line 3: .*encoding.*GBK or Shift JIS; save the file as UTF-8"):
        names_in(table(tmp_path / "a.csv", ["car", name], encoding=encoding))


def test_a_column_of_names_that_cannot_be_used_costs_only_the_names(tmp_path):
    assert names_in(table(tmp_path / "a.csv", [(2, "1.jpg"), (2, "2.jpg")], "class,name")) == ["2", "2"]
    with pytest.warns(UserWarning, match="go without their names.*GBK"):
        assert names_in(table(tmp_path / "a.csv", [(2, "汽车")], "class,name", "gbk")) == ["2"]


def test_western_letters_are_read_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="read as 'vélo', in Windows-1252"):
        assert names_in(table(tmp_path / "a.csv", ["vélo"], encoding="cp1252")) == ["vélo"]


@pytest.mark.parametrize(
    ("format", "load"),
    [
        ("csv", lambda path: list(csv.DictReader(path.read_text("utf-8").splitlines()))),
        ("jsonl", lambda path: [json.loads(line) for line in path.read_text("utf-8").splitlines()]),
        ("parquet", lambda path: parquet.read_table(path).to_pylist()),
    ],
)
def test_results_have_the_name_after_the_columns_that_they_had(tmp_path, format, load):
    names = dict(enumerate(ODD, 10))
    tracks = np.array([[1, number, 0, 0, 9, 9, 0.5, number] for number in [*names, 3]])
    write_tracks(path := tmp_path / f"a.{format}", tracks, format, np.full(len(tracks), 0.25), names)
    records = load(path)
    assert list(records[0]) == [*FIELDS, "class_name"]
    assert [(int(own["class"]), own["class_name"] or None) for own in records] == [*names.items(), (3, None)]
    result = mot.read_result(path)
    assert (result.tracks.tolist(), set(result.times), result.class_names) == (tracks.tolist(), {0.25}, names)


@pytest.mark.filterwarnings("error")
def test_a_missing_score_counts_as_1(tmp_path):
    for name, text in {
        "a.csv": "frame,x1,y1,x2,y2\n1,0,0,9,9\n",
        "b.csv": "frame,score,x1,y1,x2,y2\n1,,0,0,9,9\n",
        "c.jsonl": '{"frame":1,"x1":0,"y1":0,"x2":9,"y2":9,"score":null}\n',
    }.items():
        (tmp_path / name).write_text(text)
        assert mot.read_detections(tmp_path / name).tolist() == [[1, 0, 0, 9, 9, 1]]
    (tmp_path / "a.csv").write_text("frame,x1,y1,x2,y2,certainty\n1,0,0,9,9,0.2\n")
    with pytest.warns(UserWarning, match="every score counts as 1; 'certainty' is not read"):
        mot.read_detections(tmp_path / "a.csv")
