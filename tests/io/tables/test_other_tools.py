"""Files as other tools write them: their times, ids, shapes and JSON."""

import csv
import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pyarrow as pa
import pytest
import supervision
from pyarrow import parquet
from pycocotools import mask as coco_masks

from mpt_torch.io.sources.source import file_source
from mpt_torch.io.sources.stored import StoredDetections, label_tracks
from mpt_torch.io.tables import coco, mot, yolo
from mpt_torch.io.tables.frame_names import Subject
from mpt_torch.io.tables.results import write_tracks

START = datetime(2025, 3, 1, 23, 59, 58, tzinfo=UTC)
SECONDS = np.arange(40) / 10


def timed(path, heading, cells, separator=",", encoding="utf-8"):
    rows = [("frame", heading, "id", "x1", "y1", "x2", "y2")]
    rows += [(frame, cell, 1, 10, 50, 50, 150) for frame, cell in enumerate(cells)]
    path.write_text("".join(separator.join(map(str, row)) + "\n" for row in rows), encoding)
    return mot.read_result(path).times


def moments(pattern):
    return [(START + timedelta(seconds=own)).strftime(pattern) for own in SECONDS]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("separator", "encoding"), [(",", "utf-8"), (";", "utf-16"), ("\t", "utf-8-sig")])
@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("time (ms)", SECONDS * 1000),
        ("TIME_MS", SECONDS * 1000),
        ("timestampUs", SECONDS * 1e6),
        ("Time [min]", SECONDS / 60),
        ("timestamp", (START.timestamp() + SECONDS) * 1000),
        ("time", moments("%Y-%m-%d %H:%M:%S.%f")),
        ("Time", moments("%Y-%m-%dt%H:%M:%S.%f+01:00")),
        ("time", moments("%d.%m.%Y %H:%M:%S.%f")),
        ("time", moments("%m/%d/%Y %I:%M:%S.%f %p")),
        ("time", moments("%b %d %Y %H:%M:%S.%f")),
        ("time", moments("%H:%M:%S.%f")),
    ],
)
def test_times_come_out_in_seconds(tmp_path, heading, cells, separator, encoding):
    times = timed(tmp_path / "a.csv", heading, cells, separator, encoding)
    np.testing.assert_allclose(times - times[0], SECONDS, atol=1e-5)


def test_a_date_with_a_zone_is_unix_time_also_in_parquet(tmp_path):
    assert timed(tmp_path / "a.csv", "time", moments("%Y-%m-%dT%H:%M:%S.%fZ"))[0] == START.timestamp()
    stamps = pa.array([int(START.timestamp()) * 10**9 + 1], pa.timestamp("ns", "Europe/Berlin"))
    columns = dict.fromkeys(["frame", "id", "x1", "y1", "x2", "y2"], (1,))
    parquet.write_table(pa.table(columns | {"time": stamps}), tmp_path / "a.parquet")
    assert mot.read_result(tmp_path / "a.parquet").times.tolist() == [START.timestamp()]


def test_what_is_assumed_of_times_is_said(tmp_path):
    path = tmp_path / "a.csv"
    with pytest.warns(UserWarning, match="read as milliseconds"):
        np.testing.assert_allclose(timed(path, "time", SECONDS * 1000), SECONDS)
    np.testing.assert_allclose(timed(path, "time (s)", SECONDS * 1000), SECONDS * 1000)
    with pytest.warns(UserWarning, match="3 of its rows have no time"):
        cells = ["" if index in (0, 7, 39) else own for index, own in enumerate(SECONDS)]
        np.testing.assert_allclose(timed(path, "time", cells), SECONDS, atol=1e-9)
    with pytest.warns(UserWarning, match="read as days"):
        np.testing.assert_allclose(np.diff(timed(path, "time", 45_730 + SECONDS / 86_400)), 0.1, atol=1e-5)
    with pytest.warns(UserWarning, match="cannot be read as times"):
        assert timed(path, "time", ["noon"] * 5) is None
    write_tracks(path, np.array([[1, 1, 0, 0, 9, 9, 1], [2, 1, 0, 0, 9, 9, 1]]), "csv", np.array([0, 60]))
    assert mot.read_result(path).times.tolist() == [0, 60]


@pytest.mark.parametrize("nothing", ["", "NaN", "None"])
def test_a_row_may_lack_its_id(tmp_path, nothing):
    (path := tmp_path / "a.csv").write_text(f"frame,track_id,x1,y1,x2,y2\n1,{nothing},1,2,8,9\n2,4.0,1,2,8,9\n")
    assert mot.read_result(path).tracks[:, 1].tolist() == [-1, 4]


def test_a_result_that_a_spreadsheet_saved_keeps_its_rows_and_its_metres(tmp_path):
    rows = ["1\t2025-03-01 08:00:00\t\t1\t2\t8\t9\t0.5", "\t" * 7, "2\t2025-03-01 08:00:01\t4\t1\t2\t8\t9\t"]
    (path := tmp_path / "a.csv").write_text("\n".join(["frame\ttime\tid\tx1\ty1\tx2\ty2\tX_M", *rows, ""]))
    assert np.diff(mot.read_result(path).times) == [1]
    np.testing.assert_array_equal(mot.read_extras(path, ["x_m"])["x_m"], [0.5, np.nan])
    path.write_text("frame,time,id,class,x1,y1,x2,y2,score\n1,,1,0,1,2,8,9,0.85\n2,,1,0,1,2,8,9,0.8")
    assert mot.read_tracks(path)[:, 6].tolist() == [0.85, 0.8]


def test_a_class_name_is_no_formula_and_reads_back(tmp_path):
    names = dict(enumerate(["=1+1", "@a", "+b", "-c", "a;=1"]))
    write_tracks(path := tmp_path / "a.csv", np.array([[1, n, 0, 0, 9, 9, 1, n] for n in names]), "csv", None, names)
    cells = [row["class_name"] for row in csv.DictReader(path.read_text().splitlines())]
    assert cells == ["'=1+1", "'@a", "'+b", "'-c", "a;=1"]
    assert mot.read_result(path).class_names == names


@pytest.mark.parametrize("bare", [False, True])
@pytest.mark.parametrize(("sink", "name"), [(supervision.JSONSink, "a.json"), (supervision.CSVSink, "a.csv")])
def test_supervisions_own_files(tmp_path, sink, name, bare):
    boxes, path = np.array([[10.0, 20, 50, 120], [200, 20, 300, 80]]), tmp_path / name
    rest = {"confidence": np.array([0.5, 0.75]), "class_id": np.array([0, 2]), "tracker_id": np.array([7, 8])}
    rest["data"] = {"class_name": np.array(["person", "car"])}
    with sink(str(path)) as file:
        for frame in range(3):
            file.append(supervision.Detections(boxes, **{} if bare else rest), {"frame_index": frame})
    stored = StoredDetections(file_source(path))
    expected = np.column_stack([[2, 2], boxes, [1, 1] if bare else [0.5, 0.75], [0, 0] if bare else [0, 2]])
    np.testing.assert_array_equal(stored.whole()[4:], expected)
    assert stored.class_names == ({} if bare else {0: "person", 2: "car"})
    assert mot.read_result(path).tracks[:2, 1].tolist() == ([-1, -1] if bare else [7, 8])


@pytest.mark.parametrize(
    "shape",
    [
        '<polygon frame="0" outside="0" points="10,20;50,30;30,80"/>',
        '<POLYLINE Frame="0" Points="10, 20; 50, 80"/>',
        '<box frame="0" xtl="0" ytl="30" xbr="60" ybr="70" rotation="90"/>',
        '<ellipse frame="0" cx="30" cy="50" rx="30" ry="20" rotation="270"/>',
        '<mask frame="0" rle="0, 2400" left="10" top="20" width="40" height="60"/>',
        '<skeleton frame="0"><points points="10,20"/><points outside="1" points="0,0"/><points points="50,80"/>'
        "</skeleton>",
    ],
)
def test_any_of_cvats_shapes_gives_the_box_round_it(tmp_path, shape):
    (path := tmp_path / "a.xml").write_text(f'<annotations><track id="3" label="person">{shape}</track></annotations>')
    np.testing.assert_allclose(mot.read_tracks(path), [[1, 3, 10, 20, 50, 80, 1, 0]])


def test_coco_outlines_and_masks_give_the_boxes_that_pycocotools_gives(tmp_path):
    random, masks = np.random.default_rng(0), np.zeros((30, 60, 90), np.uint8)
    for mask in masks:
        (top, bottom), (left, right) = np.sort(random.integers(0, 70, (2, 2)))
        mask[top // 2 * (top > 20) : bottom + 2, left : right + 2] = 1
        mask &= random.random(mask.shape) < 0.9
    coded = [coco_masks.encode(np.asfortranarray(mask)) for mask in masks]
    shapes = [{"segmentation": own | {"counts": own["counts"].decode()}} for own in coded]
    shapes += [{"segmentation": [[10, 20, 50, 30, 30, 40], [20, 80, 25, 70, 22, 60]], "bbox": []}]
    shapes += [{"keypoints": [10, 20, 2, 0, 0, 0, 50, 80, 1]}]
    (path := tmp_path / "a.json").write_text(json.dumps([own | {"image_id": 1} for own in shapes]))
    expected = np.vstack([coco_masks.toBbox(coded), [[10, 20, 40, 60]] * 2])
    expected[:, 2:] += expected[:, :2]
    np.testing.assert_array_equal(coco.read_coco(path, Subject()).rows[:, 1:5], expected)


def label(kind, random):
    """A line's values between its class and its score, and the corners of its box."""
    centre, size = random.uniform(0.2, 0.8, 2), random.uniform(0.05, 0.35, 2)
    if kind in ("outline", "even outline", "rotated"):
        count = {"rotated": 4, "even outline": 16}.get(kind) or random.integers(4, 30)
        angles = random.uniform(0, 7) + np.arange(count) * 2 * np.pi / count
        points = centre + size / 2 * np.column_stack([np.cos(angles), np.sin(angles)])
        return points.ravel(), [*points.min(0), *points.max(0)]
    points = (centre + size * random.uniform(-0.5, 0.5, (17, 2))) * (random.random((17, 1)) < 0.8)
    third = {"pose": random.random((17, 1)), "labelled pose": 2.0 * points.any(1, keepdims=True)}
    points = np.hstack([points, third.get(kind, np.zeros((17, 0)))])[: 0 if kind == "box" else None]
    return np.r_[centre, size, points.ravel()], [*centre - size / 2, *centre + size / 2]


@pytest.mark.parametrize("kind", ["box", "pose", "labelled pose", "flat pose", "outline", "even outline", "rotated"])
@pytest.mark.parametrize("tail", ["", "score", "id", "score id"])
@pytest.mark.parametrize(
    ("separator", "end", "encoding"), [(" ", "", "ascii"), (" ", ",", "ascii"), (";", ";", "utf-16")]
)
def test_every_kind_of_yolo_label(tmp_path, kind, tail, separator, end, encoding):
    random, expected = np.random.default_rng(0), []
    for frame in range(1, 7):
        lines = []
        for track in (1, 2):
            values, box = label(kind, random)
            cells = [3, *values, *[0.75] * ("score" in tail), *[track] * ("id" in tail)]
            lines.append(separator.join(f"{cell:g}" for cell in cells) + end)
            expected.append([frame, *box, 0.75 if "score" in tail else 1, 3, track if "id" in tail else -1])
        (tmp_path / f"cam_{frame}.txt").write_text("\n".join(lines), encoding)
    assert yolo.is_label_folder(tmp_path)
    table = label_tracks(tmp_path)["cam"].drop_columns("class_name")
    np.testing.assert_allclose(np.column_stack(table.columns), expected, atol=1e-5)
