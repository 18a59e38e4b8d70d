import subprocess
import sys

import pytest

from tests.support.commands import mpt

ROW = "1,-1,10,20,40,100,0.9,-1,-1,-1\n"


def test_files_with_one_name_and_an_empty_file_each_get_a_result(tmp_path):
    for name, text in {"a/cam.txt": ROW, "b/cam.txt": ROW, "b/empty.txt": ""}.items():
        (tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "in" / name).write_text(text)
    mpt("track", tmp_path / "in", "-o", tmp_path / "out", "--preset", "imprasso")
    results = {path.name: path.read_text() for path in (tmp_path / "out").glob("*.txt")}
    assert (set(results), results["empty.txt"]) == ({"a_cam.txt", "b_cam.txt", "empty.txt"}, "")
    assert [float(field) for field in results["a_cam.txt"].split(",")] == [1, 1, 10, 20, 40, 100, 0.9, -1, -1, -1]


def test_an_input_is_never_overwritten(tmp_path):
    (tmp_path / "cam.txt").write_text(ROW)
    with pytest.raises(ValueError, match="is an input"):
        mpt("track", tmp_path / "cam.txt", "-o", tmp_path)
    assert (tmp_path / "cam.txt").read_text() == ROW


def test_bad_input_ends_in_one_line(tmp_path):
    command = [sys.executable, "-m", "mpt_torch", "track", tmp_path / "gone.mp4", "-o", tmp_path]
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (1, f"error: {tmp_path / 'gone.mp4'} does not exist\n")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--duration", 5], "--duration needs live sources"),
        (["--workers", 2, "--scheduler", "tcp://127.0.0.1:1"], "not both"),
        (["--post", "afllink"], "did you mean 'aflink'"),
        (["--reid-weights", "gone.pth"], "gone.pth does not exist"),
        (["--post", "aflink", "--set", "aflink_weights=gone.safetensors"], "gone.safetensors does not exist"),
        (["--cmc", "flow"], "has no frames for camera motion"),
        (["--detector", "yolox-s"], "has no frames for a network"),
    ],
)
def test_options_that_cannot_work_are_refused(tmp_path, options, message):
    (tmp_path / "cam.txt").write_text(ROW)
    with pytest.raises((ValueError, OSError), match=message):
        mpt("track", tmp_path / "cam.txt", "-o", tmp_path / "out", *options)
    assert not list((tmp_path / "out").glob("*.txt"))
