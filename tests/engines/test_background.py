"""Compiling beside a live stream."""

import itertools
import os
import subprocess
import sys
import time

import psutil
import pytest

from mpt_torch import StreamTracker
from mpt_torch.engines import background
from mpt_torch.engines.onnx.engine import onnx_engine
from mpt_torch.engines.stream_step import StreamStep
from mpt_torch.evaluation.simulator import simulate
from tests.support.streaming import assert_same_rows, rows_of

PERSON = [[0, 0, 9, 20, 0.9]]
LONG_SCRIPT = f"""
from mpt_torch import StreamTracker
from mpt_torch.engines import background

background.LONG_SECONDS, tracker = 0, StreamTracker("sort")
for _ in range(background.LONG_TICKS):
    tracker.update({PERSON})
print(flush=True)
input()
"""


@pytest.fixture(autouse=True)
def allowed(monkeypatch):
    monkeypatch.delenv("MPT_BACKGROUND_COMPILE", raising=False)
    monkeypatch.setattr(background, "_builds", {})


def test_a_long_stream_changes_to_the_compiled_step_and_keeps_its_ids(monkeypatch):
    monkeypatch.setattr(background, "LONG_SECONDS", 0)
    ours, eager = (StreamTracker("imprasso", compile=mode) for mode in (None, False))
    # As on an empty cache. The package is the one that other tests need, so it is built only once.
    step = StreamStep(ours._streams.settings, ours._streams._pool.optional)
    engine = ours._streams._pool._engines[False] = background.UpgradingEngine(step, onnx_engine(step))
    scene, compiled_frames = simulate(0, people=8, frames=64), 0
    for tick in itertools.count():
        rows = rows_of(scene, 1 + abs(tick % 126 - 63))
        assert_same_rows(ours.update(rows), eager.update(rows))
        if (compiled_frames := compiled_frames + (not engine.waiting)) == 20:
            break
        if tick == background.LONG_TICKS + 10 and engine.waiting:
            (build,) = background._builds.values()
            assert build.wait(900) == 0
    assert engine._engine is not onnx_engine(step)


@pytest.mark.parametrize(
    ("seconds", "environment"), [(600, {}), (0, {"CXX": "no-such-compiler"}), (0, {"MPT_BACKGROUND_COMPILE": "0"})]
)
def test_no_build_starts_for_a_short_script_or_where_it_is_not_wanted(seconds, environment, monkeypatch, tmp_path):
    monkeypatch.setattr(background, "LONG_SECONDS", seconds)
    monkeypatch.setattr(background, "_start", lambda step: pytest.fail("a build started"))
    for name, value in {"MPT_CACHE": str(tmp_path), **environment}.items():
        monkeypatch.setenv(name, value)
    tracker = StreamTracker("sort")
    assert all(len(tracker.update(PERSON)) == 1 for _ in range(background.LONG_TICKS))
    assert not list(tmp_path.iterdir())


def is_over(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("killed", [False, True])
def test_a_build_ends_with_its_script(killed, tmp_path):
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(
        [sys.executable, "-c", LONG_SCRIPT], env=os.environ | {"MPT_CACHE": tmp_path}, **pipes
    ) as own:
        own.stdout.readline()
        (build,) = psutil.Process(own.pid).children()
        if killed:
            own.kill()
        assert own.communicate(b"\n")[1] == b""
    deadline = time.monotonic() + 60 * killed  # it has to finish starting before it can notice
    while not is_over(build) and time.monotonic() < deadline:
        time.sleep(0.1)
    assert is_over(build)
    assert not list(tmp_path.rglob("*.pt2"))
