import csv
import gc
import os
import tracemalloc
from collections import Counter

import numpy as np
import pytest
from pyarrow import parquet

from mpt_torch.analytics import overview
from mpt_torch.analytics.counting import count_tracks
from mpt_torch.io.tables.results import SUFFIXES, write_tracks
from tests.support.commands import mpt
from tests.support.footage import encode

DOOR = {"door": (100, 0, 100, 300)}
OPTIONS = ("--line", "door=100,0,100,300", "--zone", "hall=120,0,200,0,200,300,120,300", "--pictures", 0)
BLACK = [np.zeros((160, 200, 3), np.uint8)] * 30
pytestmark = pytest.mark.filterwarnings("ignore:(?s).*no time is known")


def walkers():
    """Id 1, a person but for one frame, crosses in frame 6; id 2, a car, crosses the other way in frame 26."""
    steps = np.arange(10)
    person = [[1 + at, 1, 35 + 10 * at, 50, 75 + 10 * at, 150, 0.9, 2 * (at == 0)] for at in steps]
    car = [[21 + at, 2, 125 - 10 * at, 50, 165 - 10 * at, 150, 0.9, 2] for at in steps]
    return np.array(person + car, float)


def result(path, format="mot", timed=True):
    times = (walkers()[:, 0] - 1) / 5 if timed else None
    write_tracks(
        path := path.with_name(path.name + SUFFIXES[format]), walkers(), format, times, {0: "person", 2: "car"}
    )
    return path


def read(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


def column(counts, table, name):
    return counts[table][name].to_pylist()


@pytest.mark.parametrize("format", SUFFIXES)
def test_every_format_gives_the_same_files(tmp_path, format):
    result(tmp_path / "cam", format)
    rate = ["--frame-rate", 5] * (format in ("mot", "cvat"))
    assert "crossings of 'door' to the left" in mpt("count", tmp_path, "-o", tmp_path / "out", *OPTIONS, *rate)
    assert read(tmp_path / "out/crossings.csv") == [
        ["source", "line", "id", "frame", "time", "direction", "clock"],
        ["cam", "door", "1", "6", "1.0", "left", ""],
        ["cam", "door", "2", "26", "5.0", "right", ""],
    ]
    assert [row[:6] for row in read(tmp_path / "out/visits.csv")] == [
        ["source", "zone", "id", "first_frame", "last_frame", "seconds"],
        ["cam", "hall", "1", "8", "10", "0.4"],
        ["cam", "hall", "2", "21", "23", "0.4"],
    ]
    header, *tracks = read(tmp_path / "out/tracks.csv")
    assert header[:6] == ["source", "id", "class", "first_frame", "last_frame", "seconds"]
    assert [row[3:7] for row in tracks] == [["1", "10", "1.8", "10"], ["21", "30", "1.8", "10"]]
    assert [row[7] for row in tracks] == (["", ""] if format == "mot" else ["person", "car"])


def test_totals_by_class_and_interval_from_files_and_from_tables(tmp_path):
    path = result(tmp_path / "cam", "parquet")
    counts = count_tracks(path, lines=DOOR, interval=2.5)
    assert counts == count_tracks({"cam": parquet.read_table(path)}, lines=DOOR, interval=2.5)
    keys = ("class_name", "what", "direction", "count")
    assert [tuple(map(row.get, ("start", "end", *keys))) for row in counts["intervals"].to_pylist()] == [
        (0, 2.5, "person", "tracks", None, 1),
        (0, 2.5, "person", "crossings", "left", 1),
        (2.5, 5, "car", "tracks", None, 1),
        (5, 7.5, "car", "crossings", "right", 1),
    ]
    assert column(counts, "totals", "count") == [1, 1, 0, 1, 0, 1]
    assert list(tmp_path.iterdir()) == [path]


def test_without_time_frames_are_counted_and_it_is_said(tmp_path):
    with pytest.warns(UserWarning, match="cam: no time is known, so frames are counted"):
        counts = count_tracks(result(tmp_path / "cam", "csv", False), tmp_path / "out", lines=DOOR, interval=20)
    assert column(counts, "crossings", "time") == column(counts, "tracks", "seconds") == [None, None]
    assert column(counts, "tracks", "frames") == [10, 10]
    assert set(column(counts, "intervals", "unit")) == {"frames"}
    assert column(counts, "intervals", "start") == [1, 1, 21, 21]
    assert "no time is known" in (tmp_path / "out/report.html").read_text()


def test_times_come_from_the_video_the_sequence_or_the_option(tmp_path):
    path = result(tmp_path / "results/cam")
    (tmp_path / "videos").mkdir()
    for name in ("cam", "other"):
        encode(tmp_path / f"videos/{name}.mp4", BLACK, times=[40 * at + 9000 * (at > 9) for at in range(30)])
    assert column(count_tracks(path, lines=DOOR, videos=tmp_path / "videos"), "crossings", "time") == [0.2, 10]
    timed = result(tmp_path / "cam", "csv")
    assert column(count_tracks(timed, lines=DOOR, videos=tmp_path / "videos"), "crossings", "time") == [1, 5]
    assert column(count_tracks(timed, lines=DOOR, frame_rate=1), "crossings", "time") == [5, 25]
    result(tmp_path / "sequence/det/det")
    np.savetxt(tmp_path / "sequence/times.txt", np.arange(30) ** 2)
    assert column(count_tracks(path, lines=DOOR, videos=tmp_path / "sequence"), "crossings", "time") == [25, 625]


def test_the_record_of_a_job_gives_the_rate_and_the_video(tmp_path):
    detections = walkers()
    detections[:, 1] = -1
    write_tracks(tmp_path / "cam/det/det.txt", detections)
    (tmp_path / "cam/seqinfo.ini").write_text("[Sequence]\nframeRate=5\n")
    encode(tmp_path / "cam/video.mp4", BLACK)
    mpt("track", tmp_path / "cam", "-o", tmp_path / "results", "--cmc", "none", "--preset", "bytetrack")
    counts = count_tracks(tmp_path / "results", tmp_path / "out", lines=DOOR)
    assert column(counts, "crossings", "time") == pytest.approx([1, 5], abs=0.21)
    assert "image/jpeg" in (tmp_path / "out/report.html").read_text()


def test_ground_truth_has_the_name_and_rate_of_its_sequence(tmp_path):
    (tmp_path / "street/gt").mkdir(parents=True)
    (tmp_path / "street/gt/gt.txt").write_text("1,0,5,5,9,9,1,1,1\n9,0,5,5,9,9,1,1,1\n1,2,5,5,9,9,0,7,1\n")
    (tmp_path / "street/seqinfo.ini").write_text("[Sequence]\nframeRate=4\n")
    counts = count_tracks(tmp_path / "street/gt/gt.txt")
    assert [column(counts, "tracks", name) for name in ("source", "id", "seconds")] == [["street"], [0], [2]]


def test_each_source_counts_once_and_a_bad_one_stops_no_other(tmp_path):
    for name in ("a/cam", "b/cam", "b/door"):
        result(tmp_path / name)
    os.utime(result(tmp_path / "b/door", "csv"), (0, 0))
    (tmp_path / "a/empty.txt").touch()
    (tmp_path / "a/notes.txt").write_text("The camera was moved on Monday.\n")
    (tmp_path / "a/broken.txt").write_text("1,1,5,5,9,9,1\n2,1,5,five,9,9,1\n")
    (tmp_path / "a/det.txt").write_text("1,-1,5,5,9,9,1\n")
    (tmp_path / "a/wild.txt").write_text("1,1,5,5,9,9,1\n1,1,5,5,9,9,1\n2,1,nan,5,9,9,1\n2000000000,1,5,5,9,9,1\n")
    for _ in range(2):  # the second run finds the tables of the first
        with pytest.warns(UserWarning) as caught:
            mpt(
                "count",
                tmp_path / "a",
                tmp_path / "b",
                tmp_path / "b/cam.txt",
                "-o",
                tmp_path / "a",
                *OPTIONS,
                status=1,
            )
        rows = {row[0]: row for row in read(tmp_path / "a/sources.csv")[1:]}
        expected = {"broken": "", "a_cam": "2", "det": "", "empty": "0", "wild": "1", "b_cam": "2", "door": "2"}
        assert {name: row[1] for name, row in rows.items()} == expected
    assert "line 2" in rows["broken"][6] and "detections" in rows["det"][6]
    said = " ".join(str(warning.message) for warning in caught)
    assert all(words in said for words in ("notes.txt", "door.csv", "two boxes", "finite box", "not counted: broken"))


def test_no_file_of_the_user_is_lost(tmp_path):
    path, out = result(tmp_path / "cam"), tmp_path / "out"
    out.mkdir()
    for name in ("tracks.csv", "report.html"):
        (out / name).write_text("mine")
    with pytest.warns(UserWarning, match="set aside"):
        mpt("count", path, "-o", out, "--pictures", 0)
    mpt("count", path, "-o", out, *OPTIONS)
    assert sorted(own.read_text() for own in out.glob("*.[0-9].*")) == ["mine", "mine"]
    before = {own: own.read_bytes() for own in out.glob("*.*") if own.is_file()}
    path.write_text("1,1,5,5\n")
    with pytest.raises(ValueError, match="cam: "):
        mpt("count", path, "-o", out)
    assert {own: own.read_bytes() for own in out.glob("*.*") if own.is_file()} == before
    with pytest.raises(ValueError, match="is an input"):
        mpt("count", result(tmp_path / "tracks", "csv"), "-o", tmp_path)


@pytest.mark.parametrize("name", ["=1+1", "+1", "-2+3", "@SUM(A1)", " =1", "a;=1+1", "a\n=1", "\t=1"])
def test_a_name_is_no_formula_in_a_spreadsheet(tmp_path, name):
    write_tracks(path := tmp_path / f"{name}.csv", walkers(), "csv", class_names={0: name})
    counts = count_tracks(path, tmp_path / "out", lines={name: DOOR["door"]}, pictures=0)
    assert column(counts, "crossings", "line")[0] == column(counts, "crossings", "source")[0] == name
    assert read(tmp_path / "out/crossings.csv")[1][1].replace("'", "") == name
    for table in (tmp_path / "out").glob("*.csv"):
        for separator in ",;\t":
            with table.open(newline="") as file:
                cells = [cell for row in csv.reader(file, delimiter=separator) for cell in row]
            assert not [cell for cell in cells if cell.strip().startswith(tuple("=+-@"))]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--line", "1,2,3,4"], "NAME=X1"),
        (["--line", "a=1,2,3"], "has 3 numbers"),
        (["--line", "a=1,2,1,2"], "same point"),
        (["--line", "a=1,2,x,4"], "must be the numbers"),
        (["--line", "a=1,2,nan,4"], "not finite"),
        (["--line", "a=1,2,3,4", "--line", "a=1,2,3,5"], "twice"),
        (["--zone", "a=1,2,3,4"], "three or more"),
        (["--zone", "a=0,0,1,1,2,2"], "no area"),
        (["--interval", "0"], "interval"),
        (["--frame-rate", "nan"], "frame rate"),
        (["--margin", "-1"], "margin"),
    ],
)
def test_bad_options_name_their_cause(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        mpt("count", result(tmp_path / "cam"), "-o", tmp_path / "out", *options)
    assert not (tmp_path / "out").exists()


def test_likely_mistakes_in_lines_and_zones_are_pointed_out(tmp_path):
    path = result(tmp_path / "cam")
    with pytest.warns(UserWarning, match="boxes are in pixels"):
        count_tracks(path, lines={"a": (0.5, 0, 0.5, 1)})
    with pytest.warns(UserWarning, match="cross each other"):
        count_tracks(path, zones={"a": [(0, 0), (9, 0), (0, 9), (9, 9)]})


def test_memory_and_the_report_stay_flat_over_many_sources(tmp_path, monkeypatch):
    monkeypatch.setattr(overview, "LISTED", 5)
    text = "".join(f"{frame},{id},{frame * 50},50,40,100,0.9,-1,-1,-1\n" for frame in (1, 2) for id in range(1, 21))
    peaks = {}
    for sources in (2, 60, 200):  # the first run loads the modules, and the first 50 sources cost 250 kB once
        (folder := tmp_path / str(sources)).mkdir()
        for index in range(sources):
            (folder / f"{index}.txt").write_text(text)
        gc.collect()
        tracemalloc.start()
        count_tracks(folder, folder / "out", lines=DOOR, pictures=0, return_tables=False)
        peaks[sources] = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert (peaks[200] - peaks[60]) / 140 < 5000, "a source's rows take 30 kB; only its path may be kept"
    assert Counter(row[5] for row in read(folder / "out/crossings.csv")[1:]) == {"left": 4000}
    assert "0, 1, 2 and 197 more: no time" in (folder / "out/report.html").read_text()
