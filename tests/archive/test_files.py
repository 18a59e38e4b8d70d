"""`track_files`, and `mpt track` with a detector of the user's own."""

import sys

import numpy as np
import pyarrow.parquet as pq
import pytest

from mpt_torch import track_files
from mpt_torch.io.tables.mot import read_tracks
from tests.support.archives import shrink_rounds
from tests.support.commands import mpt
from tests.support.footage import encode
from tests.support.onnx_models import BOX, detector, embedder, scene
from tests.support.own_detectors import QUICK, QUICK_FLAGS, SOURCE, detect, embed, true_boxes, write_blocks

COLUMNS = ["frame", "time", "id", "class", "x1", "y1", "x2", "y2", "score"]


@pytest.fixture
def video(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    return write_blocks(tmp_path / "in/a.mp4")


def assert_follows_the_blocks(table, count=12):
    rows = np.column_stack([table[name].to_numpy() for name in COLUMNS])
    assert len(rows) == 2 * count
    for label, block in ((0, 0), (2, 1)):
        own = rows[rows[:, 3] == label]
        assert len(set(own[:, 2])) == 1
        np.testing.assert_allclose(own[:, 1], (own[:, 0] - 1) / 10, atol=1e-6)
        np.testing.assert_allclose(own[:, 4:8], [true_boxes(number)[block] for number in own[:, 0]], atol=2.5)


def test_videos_and_folders_give_tables_and_leave_no_file(video, tmp_path, monkeypatch):
    write_blocks(tmp_path / "more/b.mp4", 7)
    monkeypatch.chdir(tmp_path)
    tables = track_files([video, "more/"], detector=detect, **QUICK)
    assert (list(tables), tables["a"].column_names) == (["a", "b"], COLUMNS)
    assert_follows_the_blocks(tables["a"])
    assert_follows_the_blocks(tables["b"], 7)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in", "more"]


def test_the_command_line_gives_the_same_table_and_a_changed_file_redoes_it(video, tmp_path):
    (code := tmp_path / "mine.py").write_text(SOURCE + "detect.class_names = ['red', 'green', 'blue']")
    command = ["track", video, "-o", tmp_path / "out", "--detector", f"{code}:detect", "--format", "parquet"]
    mpt(*command, *QUICK_FLAGS)
    table = pq.read_table(result := tmp_path / "out/a.parquet")
    assert table.equals(track_files(video, detector=detect, class_names="red,green,blue", **QUICK)["a"])
    assert set(table["class_name"].to_pylist()) == {"red", "blue"}
    written = result.stat().st_mtime_ns
    mpt(*command, *QUICK_FLAGS)
    assert result.stat().st_mtime_ns == written
    code.write_text(code.read_text().replace("0.9", "0.8"))
    mpt(*command, *QUICK_FLAGS)
    assert pq.read_table(result)["score"].to_pylist()[0] == pytest.approx(0.8)


def counting(calls, score=0.9, stop=None):
    def own(frames):
        if stop and len(calls) >= stop.pop():
            raise KeyboardInterrupt
        calls.extend([1] * len(frames))
        return [rows * [1, 1, 1, 1, score / 0.9, 1] for rows in detect(frames)]

    return own


@pytest.mark.parametrize("format", ["parquet", "csv"])
def test_kept_results_are_skipped_until_the_closure_differs(video, tmp_path, format):
    options = {"output": tmp_path / "out", "format": format, **QUICK}
    first = track_files(video, detector=(own := counting(calls := [])), **options)["a"]
    assert_follows_the_blocks(first)
    assert track_files(video, detector=own, **options)["a"].equals(first)
    assert track_files(video, detector=counting(none := []), **options)["a"].equals(first)
    assert (len(calls), none, (tmp_path / f"out/a.{format}").exists()) == (12, [], True)
    assert track_files(video, detector=counting([], 0.8), **options)["a"]["score"][0].as_py() == pytest.approx(0.8)


def test_an_interrupted_call_goes_on_from_its_checkpoint(tmp_path, monkeypatch):
    shrink_rounds(monkeypatch.setattr)
    video, calls = write_blocks(tmp_path / "a.mp4", 40), []
    options = {"detector": counting(calls, stop=[0, *[99] * 6]), "output": tmp_path / "out", "batch": 4, **QUICK}
    with pytest.raises(KeyboardInterrupt):
        track_files(video, checkpoint_every=0, **options)
    table = track_files(video, **options)["a"]
    assert len(calls) < 24 + 40
    assert table.equals(track_files(video, detector=detect, **QUICK)["a"])


def test_an_exception_fails_only_its_source_and_tells_the_cause(video):
    def choosy(frames):
        return [{96: rows}[len(frame)] for frame, rows in zip(frames, detect(frames), strict=True)]

    write_blocks(video.with_name("tall.mp4"), size=(128, 160))
    with pytest.raises(ValueError, match=r"tall: .*choosy raised KeyError: 128 \(test_files.py, line") as caught:
        track_files(video.parent, detector=choosy, **QUICK)
    assert list(caught.value.failures) == ["tall"]
    assert_follows_the_blocks(caught.value.tables["a"])


def test_a_lambda_and_an_embedder_reach_workers(video):
    options = {**QUICK, "preset": "imprasso", "detector": lambda frames: detect(frames), "reid": embed}
    here = track_files(video, **options)["a"]
    assert track_files(video, workers=1, **options)["a"].equals(here)
    assert_follows_the_blocks(here)


def test_onnx_files_need_no_other_option_and_their_names_reach_the_result(tmp_path):
    video = encode(tmp_path / "a.mp4", [scene()] * 4, crf="1", pixels="yuv444p")
    model = detector(tmp_path / "pets.onnx", "yolov8", 1, 2, metadata={"names": {0: "cat", 1: "dog"}})
    options = {**QUICK, "preset": "imprasso", "reid": embedder(tmp_path / "reid.onnx")}
    rows = track_files(video, detector=model, **options)["a"].to_pylist()
    assert [(row["id"], row["class"], row["class_name"]) for row in rows] == [(1, 1, "dog")] * 4
    np.testing.assert_allclose([rows[0][name] for name in COLUMNS[4:8]], BOX, atol=4)
    with pytest.warns(UserWarning, match="nothing was detected.*for cat; --classes"):
        assert not len(track_files(video, detector=model, classes="cat", **options)["a"])


def test_detect_stores_what_a_function_finds(video, tmp_path):
    (code := tmp_path / "mine.py").write_text(SOURCE)
    mpt("detect", video, "-o", tmp_path / "seen", "--detector", f"{code}:detect", "--reid", f"{code}:embed")
    assert np.load(tmp_path / "seen/a/det/embeddings.npy").shape == (24, 3)
    mpt("track", tmp_path / "seen", "-o", tmp_path / "out", *QUICK_FLAGS, "--classes", 2)
    np.testing.assert_allclose(read_tracks(tmp_path / "out/a.txt")[0, 2:6], true_boxes(1)[1], atol=1)


def test_no_config_can_name_code(video, tmp_path):
    (tmp_path / "mine.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    (tmp_path / "own.yaml").write_text(f"detector: {tmp_path / 'mine.py'}:detect")
    for options in ({"config": tmp_path / "own.yaml"}, {"set": {"detector": f"{tmp_path / 'mine.py'}:detect"}}):
        with pytest.raises(ValueError, match="detector"):
            track_files(video, **options)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("sources", "options", "message"),
    [
        (None, {"detectr": detect}, "did you mean 'detector'"),
        (None, {"track_buffer": 60}, "'max_age'"),
        (None, {"render": True}, "needs output="),
        (None, {"stride": 0}, "stride is a whole number"),
        (None, {"format": "xlsx"}, "--format is one of"),
        (None, {"start": "soon"}, "--start takes seconds"),
        (None, {"start": "1:00", "end": 30}, "--end 30 is not after --start 60"),
        (None, {"detector": detect, "detections": "a.txt"}, "not both"),
        ([np.zeros((1, 6))], {}, "track_videos takes detections"),
        (["http://127.0.0.1:1/"], {}, "track_frames follows a camera"),
    ],
)
def test_wrong_arguments_are_explained(video, sources, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        track_files(sources or video, **options)
