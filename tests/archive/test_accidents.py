"""SIGKILL, Ctrl-C and a full disk: what is there is whole, and the same command completes it."""

import signal
import subprocess
import sys
from functools import partial
from itertools import count

import pytest

from tests.support.archives import (
    EAGER,
    ROOT,
    checkpoints_in,
    files_in,
    fill_disk,
    kill,
    limit_files,
    suffering,
    wait_for,
    write_sequence,
)
from tests.support.commands import mpt

OFTEN = ("--checkpoint-every", 0)


def suffer(command, output, accident, point, expected):
    """A run's status and error, once it is known to have left only whole results."""
    ending = suffering(accident, point, output, *command, *OFTEN)
    left = files_in(output)
    assert left == {name: expected.get(name) for name in left}
    return ending


def undisturbed(command, folder):
    mpt(*command, "-o", folder / "undisturbed")
    expected = files_in(folder / "undisturbed", hidden=True)
    assert expected
    assert all(expected.values())
    return expected


@pytest.mark.parametrize(("accident", "step"), [(kill, 1), (fill_disk, 5)])
def test_an_accident_before_any_change_to_the_disk(tmp_path, small_rounds, accident, step):
    write_sequence(tmp_path / "in/a", 0, 12, 12)
    write_sequence(tmp_path / "in/b", 1, 3, 4)
    command = ("track", tmp_path / "in", *EAGER)
    expected, resumed = undisturbed(command, tmp_path), 0
    for point in count(1, step):
        status, error = suffer(command, output := tmp_path / f"out{point}", accident, point, expected)
        if status == 0:
            break
        assert status == -signal.SIGKILL if accident is kill else f"cannot write to {output}: No space" in error
        resumed += "resumed" in mpt(*command, "-o", output)
        assert files_in(output, hidden=True) == expected
    assert resumed >= 2


@pytest.mark.parametrize("verb", ["track", "detect"])
def test_videos_killed_again_and_again_get_to_the_same_end(videos, networks, tmp_path, verb):
    command = (verb, videos / "long.mp4", videos / "short.mp4", *networks, "--stride", 2, *EAGER * (verb == "track"))
    expected, kills = undisturbed(command, tmp_path), 0
    # No run makes more changes than a few checkpoints take, so only resuming gets to the end.
    while suffer((*command, "--batch", 1), tmp_path / "out", kill, 40 + kills % 7, expected)[0]:
        kills += 1
        assert kills < 30
    assert kills >= 3
    assert files_in(tmp_path / "out", hidden=True) == expected


@pytest.mark.parametrize("format", ["mot", "parquet"])
def test_a_write_that_the_system_cuts_short_leaves_no_result(tmp_path, format):
    write_sequence(tmp_path / "in", 0, 20, 20)
    status, error = suffering(limit_files, 4000, tmp_path / "out", "track", tmp_path / "in", *EAGER, "--format", format)
    assert (status, files_in(tmp_path / "out", hidden=True)) == (1, {})
    assert f"cannot write to {tmp_path / 'out'}: File too large" in error


def test_ctrl_c_ends_in_one_line_and_the_same_command_goes_on(tmp_path):
    write_sequence(tmp_path / "in", 0, 3, 400)
    command = ["track", tmp_path / "in", "-o", tmp_path / "out", *EAGER]
    code = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler);"  # a background job ignores it
        "from mpt_torch.archive import batching; batching._ROUND_BYTES = 1; from mpt_torch.cli import main; main()"
    )
    arguments = map(str, [sys.executable, "-c", code, *command, *OFTEN])
    with subprocess.Popen(list(arguments), cwd=ROOT, stderr=subprocess.PIPE, text=True) as process:
        wait_for(partial(checkpoints_in, tmp_path / "out"), process)
        process.send_signal(signal.SIGINT)
        lines = [
            line
            for line in process.communicate()[1].splitlines()
            if "0 of 1 sources; the" in line or "0 of 1 sources" not in line
        ]
    assert (process.returncode, lines) == (130, ["interrupted after 0 of 1 sources; the same command goes on"])
    assert not files_in(tmp_path / "out")
    assert "resumed at frame" in mpt(*command)
