import csv
import json

import numpy as np
import pytest
from pyarrow import parquet

from mpt_torch.io.sources.discovery import read_sequence
from mpt_torch.io.sources.sequence_writer import SequenceWriter
from mpt_torch.io.tables import mot
from mpt_torch.io.tables.results import FIELDS, SUFFIXES, TrackWriter, format_lines, write_tracks
from tests.support.commands import combined_scores

TABLES = ["mot", "csv", "parquet", "jsonl"]


def random_tracks(count):
    random = np.random.default_rng(0)
    corners = random.uniform(-50, 2000, (count, 2))
    boxes = np.hstack([corners, corners + random.uniform(5, 300, (count, 2))])
    index = np.arange(count)
    return np.column_stack([index // 10 + 1, index % 10 + 1, boxes, random.random(count), index % 3, index])


@pytest.mark.parametrize("decimals", [0, 2, 3, 6])
def test_digits_equal_printf(decimals):
    random = np.random.default_rng(decimals)
    values = np.append(random.normal(size=3000) * 10.0 ** random.integers(-4, 9, 3000), [0, -1000, 999.9999999, 1e6])
    expected = "".join(f"<{value + 0:.{decimals}f}>\n" for value in values.round(decimals))
    assert format_lines(["<", ">\n"], [values], [decimals]).decode() == expected


@pytest.mark.parametrize("format", TABLES)
def test_bytes_do_not_depend_on_the_chunks(tmp_path, format):
    tracks = random_tracks(20_000)
    tracks[5:9, 2:6] /= 4000
    tracks[-10:, 0] = 2_000_000_000
    times = tracks[:, 0] / 30
    write_tracks(whole := tmp_path / f"whole{SUFFIXES[format]}", tracks, format, times)
    with TrackWriter(tmp_path / "pieces", format) as writer:
        for rows in np.split(np.arange(len(tracks)), [0, 1, 6, 7, 7, 5000, 16_384, 19_995]):
            writer.write(tracks[rows], times[rows])
    assert (tmp_path / "pieces").read_bytes() == whole.read_bytes()
    read = mot.read_tracks(whole)
    np.testing.assert_allclose(read[:, :7], tracks[:, :7], rtol=0, atol=0.0101)
    np.testing.assert_allclose(read[5:9, 2:6], tracks[5:9, 2:6], atol=2e-6)
    assert format == "mot" or (read[:, 7] == tracks[:, 7]).all()


@pytest.mark.parametrize("time", [1.5, None])
def test_other_libraries_read_the_results(tmp_path, time):
    row = np.array([[46, 2, -1.5, 20, 30.25, 1200, 0.875, 3, 0]])
    for format, suffix in SUFFIXES.items():
        write_tracks(tmp_path / f"a{suffix}", row, format, time and np.array([time]))
    expected = dict(zip(FIELDS, [46, time, 2, 3, -1.5, 20, 30.25, 1200, 0.875], strict=True))
    assert (tmp_path / "a.txt").read_text() == "46,2,-1.50,20.00,31.75,1180.00,0.875,-1,-1,-1\n"
    assert json.loads((tmp_path / "a.jsonl").read_text()) == expected
    assert parquet.read_table(tmp_path / "a.parquet").to_pylist() == [expected]
    (record,) = csv.DictReader((tmp_path / "a.csv").read_text().splitlines())
    assert {key: float(cell) if cell else None for key, cell in record.items()} == expected


@pytest.mark.parametrize("format", TABLES)
def test_eval_takes_every_format_full_or_empty(tmp_path, format):
    tracks = random_tracks(50)
    for name, rows in {"a": tracks, "b": tracks[:0]}.items():
        write_tracks(tmp_path / f"truth/{name}/gt/gt.txt", np.column_stack([tracks[:, :6], np.ones(50)]))
        write_tracks(tmp_path / f"out/{name}{SUFFIXES[format]}", rows, format)
    scores = combined_scores(tmp_path / "truth", tmp_path / "out")
    assert (scores["DetA"], scores["FN"], scores["FP"]) == (50, 50, 0)


def test_a_newer_parquet_result_is_refused(tmp_path):
    write_tracks(path := tmp_path / "a.parquet", random_tracks(1), "parquet")
    parquet.write_table(parquet.read_table(path).replace_schema_metadata({"mpt_torch.version": "2"}), path)
    with pytest.raises(ValueError, match="version 2; this release reads version 1"):
        mot.read_tracks(path)


@pytest.mark.parametrize(("stride", "homographies"), [(1, False), (3, True)])
def test_a_sequence_folder_reads_back_exactly_also_after_a_resume(tmp_path, stride, homographies):
    random = np.random.default_rng(0)
    frames = np.arange(6) * stride + 1
    rows = np.column_stack([frames[1:].repeat(2), random_tracks(10)[:, 2:8].astype(np.float32)])
    embeddings, times = random.normal(size=(10, 5)).astype(np.float16), random.random(6).cumsum()
    warps = np.tile(np.eye(3), (6, 1, 1))
    warps[:, : 2 + homographies] += random.normal(size=(6, 2 + homographies, 3))

    def write(writer, part):
        own = np.isin(rows[:, 0], frames[part])
        writer.write(frames[part], rows[own], embeddings[own], warps[part], times[part])

    options = ("café", 30000 / 1001, stride, homographies)
    with SequenceWriter(tmp_path / "whole", *options) as writer:
        write(writer, slice(6))
        writer.finish((640, 480))
    with SequenceWriter(tmp_path / "resumed", *options) as writer:
        write(writer, slice(1))
        write(writer, slice(1, 3))
        checkpoint = json.dumps(writer.checkpoint())
        write(writer, slice(3, 5))
    with SequenceWriter(tmp_path / "resumed", *options, resume=json.loads(checkpoint)) as writer:
        write(writer, slice(3, 6))
        writer.finish((640, 480))

    source, resumed = read_sequence(tmp_path / "whole"), read_sequence(tmp_path / "resumed")
    assert [path.read_bytes() for path in source.files] == [path.read_bytes() for path in resumed.files]
    assert (source.frame_rate, source.length, source.stride) == (30000 / 1001, frames[-1], stride)
    np.testing.assert_array_equal(mot.read_detections(source.detections, source.classes), rows)
    np.testing.assert_array_equal(np.load(source.embeddings), embeddings)
    np.testing.assert_array_equal(mot.read_warps(source.warps)[::stride], warps)
    np.testing.assert_array_equal(mot.read_times(source.times)[::stride], times)


@pytest.mark.parametrize("format", TABLES)
def test_extras_and_unix_times_come_back(tmp_path, format):
    tracks, times = random_tracks(30), 1_772_348_400.123456 + np.arange(30) // 10 / 30
    extras = {"x_m": 5_400_000.125 + np.arange(30.0), "keypoints": np.arange(30 * 6.0).reshape(30, 2, 3)}
    extras["x_m"][[0, 7]] = extras["keypoints"][3] = np.nan
    write_tracks(path := tmp_path / f"a{SUFFIXES[format]}", tracks, format, times, {0: "a, b"}, extras)
    read = mot.read_extras(path, ["x_m", "y_m", "keypoints"])
    assert list(read) == {"mot": [], "csv": ["x_m"]}.get(format, list(extras))
    for name, extra in read.items():
        np.testing.assert_array_equal(extra, extras[name])
    if format != "mot":
        np.testing.assert_allclose(mot.read_result(path).times, times, rtol=0, atol=1e-6)
    if format == "csv":
        assert path.read_text().startswith(",".join([*FIELDS, "class_name", "x_m"]) + "\n")


@pytest.mark.filterwarnings("ignore:the last row")
@pytest.mark.parametrize("count", [1, 5])
@pytest.mark.parametrize(
    ("format", "names", "metres"), [("mot", 0, 0), ("jsonl", 1, 1), ("csv", 0, 0), ("csv", 1, 0), ("csv", 1, 1)]
)
def test_a_half_written_last_row_is_left_out(tmp_path, format, names, metres, count):
    tracks, path = random_tracks(count), tmp_path / f"a{SUFFIXES[format]}"
    extras = {"x_m": np.arange(count) + 10.5} if metres else {}
    write_tracks(path, tracks, format, tracks[:, 0], dict(enumerate(["person", "car", "bus"])) if names else {}, extras)
    text, whole = path.read_text(), mot.read_result(path)
    start = text.rfind("\n", 0, -1) + 1
    for stop in range(start + 1, len(text) - 1 if count > 1 else start + 20):
        path.write_text(text[:stop])
        with pytest.warns(UserWarning, match="only half written"):
            result = mot.read_result(path)
        np.testing.assert_array_equal(result.tracks, whole.tracks[:-1])
        assert all(len(extra) == count - 1 for extra in mot.read_extras(path, extras).values())
    path.write_text(text[:-1])
    np.testing.assert_array_equal(mot.read_result(path).tracks, whole.tracks)
