"""Rates and times left, against a clock and a workload that the test plays out; and the summary."""

import re
import sys
import time
from pathlib import Path

import pytest

from mpt_torch.archive import publishing, rendering
from mpt_torch.archive.display import Display
from mpt_torch.archive.job import Job, Task
from mpt_torch.archive.progress import Outcome, Progress
from mpt_torch.io.sources.discovery import Source
from mpt_torch.system import stages, terminal
from mpt_torch.tracking.presets import Config
from mpt_torch.tracking.settings import Settings
from tests.support.archives import EAGER, write_sequence
from tests.support.commands import mpt


@pytest.fixture
def clock(monkeypatch):
    now = [1000.0]
    monkeypatch.setattr(stages._Process, "preparing", 0.0)
    fake = type("time", (), {"monotonic": staticmethod(lambda: now[0])})
    for module in ("archive.progress", "archive.display", "system.stages"):
        monkeypatch.setattr(f"mpt_torch.{module}.time", fake)
    return lambda seconds: now.append(now.pop() + seconds)


def display_of(**weights):
    sources = [Source(name, Path(name)) for name in weights]
    display = Display(Job(Config(Settings()), Path("out")), sources)
    display.begin([Task(source, None, "", weights[source.name]) for source in sources])
    return display


def test_the_first_round_counts_and_loading_does_not(clock):
    display = display_of(a=1000)
    with stages.stage("loading the networks", once=True), stages.stage("downloading", once=True):
        clock(30)
        assert display.status().startswith("0 of 1 sources; downloading")
    clock(10)
    display.advance("a", Progress(0, 0.25, 500))
    assert display.status() == "25%, 0 of 1 sources, 50.0 frames/s, 0:00:30 left"
    clock(10)  # of a round that has not reported yet
    assert display.status() == "50%, 0 of 1 sources, 50.0 frames/s, 0:00:20 left"


def test_videos_take_time_by_their_frames_not_their_bytes(clock):
    display = display_of(sharp=10**9, dull=10**6)
    clock(10)
    display.advance("sharp", Progress(0, 0.5, 100))
    display.advance("dull", Progress(0.5, 0.55, 100))  # resumed, with 900 frames to go
    assert display.seconds_left == pytest.approx(50)


def test_stored_detections_end_with_the_longest(clock):
    display = display_of(crowded=10**7, long=10**5)
    for name in ("crowded", "long"):
        display.advance(name, Progress(0, 0, 0, True))
    clock(4)
    display.conclude(Outcome("crowded", "done", frames=500))
    display.advance("long", Progress(0, 0.2, 500, True))
    assert (display.seconds_left, display.share) == pytest.approx((16, 0.2))


def test_unfinished_work_is_never_shown_as_finished(clock):
    display = display_of(a=1)
    clock(10)
    display.advance("a", Progress(0, 0.9999, 9999))
    assert re.fullmatch(r"99%, .*, 0:00:01 left", display.status())
    display.advance("a", Progress(0, 1, 10_000))
    assert "%" not in display.status()
    with stages.stage("drawing a.mp4") as progress:
        clock(20)
        progress(1, 4)
        assert display.status() == "0 of 1 sources; drawing a.mp4, 25%, 0:01:00 left"


def test_long_stages_of_a_job_reach_its_log(tmp_path, monkeypatch):
    lines = []
    monkeypatch.setattr(terminal, "say", lambda line, stream: lines.append((line, stream is sys.stderr)))
    monkeypatch.setattr(terminal, "_POLL", 0.01)

    def until_shown(function):
        def slowed(*arguments, **options):
            own, deadline = stages.current_stage(0), time.monotonic() + 60
            own.started -= 10
            while not any(own.label in line for line, _ in lines) and time.monotonic() < deadline:
                time.sleep(0.01)
            return function(*arguments, **options)

        return slowed

    monkeypatch.setattr(publishing, "postprocessed", until_shown(publishing.postprocessed))
    monkeypatch.setattr(rendering, "render_source", until_shown(rendering.render_source))
    write_sequence(tmp_path / "cam", 0, frames=4)
    mpt("track", tmp_path / "cam", "-o", tmp_path / "out", *EAGER, "--render")
    for label in ("post-processing cam", "drawing cam.mp4"):
        assert any(line.startswith(f"0 of 1 sources; {label}, ") and on_stderr for line, on_stderr in lines)


def test_the_summary_has_each_note_once_also_for_finished_sources(tmp_path):
    for seed, name in enumerate("ab"):
        write_sequence(tmp_path / "in" / name, seed, frames=4)
    command = ("track", tmp_path / "in", "-o", tmp_path / "out", *EAGER)
    first, second = mpt(*command), mpt(*command)
    assert re.search(r"^used: .*cpu", first, re.M)
    for printed in (first, second):
        assert printed.count("note: a, b: no frame rate is known, so 30 frames a second were assumed") == 1
    assert "note:" not in mpt(*command, "--set", "frame_rate=12")
