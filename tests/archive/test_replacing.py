"""A job replaces only its own untouched result of the same source, and does no work twice."""

import json
import os
import shutil
import threading
import warnings

import numpy as np
import pytest

from mpt_torch.archive import claims, worker
from mpt_torch.archive.records import origins_of, provenance_of
from mpt_torch.io.sources.discovery import find_sources
from mpt_torch.io.video.decoding import read_frames
from mpt_torch.io.video.encoding import write_video
from tests.support.archives import EAGER, files_in, write_sequence
from tests.support.commands import mpt

pytestmark = pytest.mark.filterwarnings("error:.*set aside")
OTHER = ("--set", "birth_score=0.9")


@pytest.fixture(autouse=True)
def days(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, day in enumerate(["mon", "tue"]):
        write_sequence(tmp_path / day / "cam", seed, frames=8)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def track(day, *options):
    return mpt("track", f"{day}/cam", "-o", "out", *EAGER, *options)


def as_first_release(out):
    shutil.rmtree(out / ".mpt/written")
    for path in (out / ".mpt/records").iterdir():
        record = json.loads(path.read_text())
        path.write_text(json.dumps({key: record[key] for key in ("version", "recipe", "inputs", "results", "count")}))


@pytest.mark.parametrize("options", [(), ("--force",)])
@pytest.mark.parametrize("earlier_release", [False, True])
def test_another_days_result_and_video_are_set_aside(out, options, earlier_release):
    track("mon", "--render")
    monday = files_in(out)
    if earlier_release:
        as_first_release(out)
    with pytest.warns(UserWarning, match=r"cam\.(txt|mp4) was .*, so it was set aside as cam\.1\."):
        track("tue", "--render", *options)
    now = files_in(out)
    assert (now.pop("cam.1.txt"), now.pop("cam.1.mp4")) == (monday["cam.txt"], monday["cam.mp4"])
    assert now.keys() == monday.keys() and now["cam.txt"] != monday["cam.txt"]
    assert provenance_of(out / "cam.txt").source.endswith("tue/cam")
    assert earlier_release or provenance_of(out / "cam.1.txt").source.endswith("mon/cam")


@pytest.mark.parametrize("earlier_release", [False, True])
def test_other_settings_replace_our_own_result(out, earlier_release):
    track("mon", "--render")
    before = files_in(out)
    if earlier_release:
        as_first_release(out)
    track("mon", "--render", "--force", *OTHER)
    assert files_in(out).keys() == before.keys() and files_in(out) != before


def test_a_source_stays_the_same_when_changed_in_place_or_moved(out, tmp_path):
    track("mon")
    write_sequence(tmp_path / "mon/cam", 7, frames=8)
    assert "the input changed" in track("mon")
    (tmp_path / "mon").rename(tmp_path / "moved")
    track("moved", *OTHER)
    assert list(files_in(out)) == ["cam.txt"]


def test_another_recording_at_the_same_path_is_another_source(tmp_path):
    def origins(content):
        (tmp_path / "cam.ts").write_bytes(content)
        return set(origins_of(find_sources([tmp_path / "cam.ts"])[0]))

    monday, tuesday = (np.random.default_rng(seed).bytes(50_000) for seed in range(2))
    assert origins(monday) & origins(monday + tuesday)  # it has grown
    assert not origins(monday) & origins(tuesday)


def test_a_users_files_are_set_aside_under_free_names(out):
    out.mkdir()
    for name in ("cam.txt", "cam.1.txt", "cam.mp4"):
        (out / name).write_text(f"my {name}")
    with pytest.warns(UserWarning, match="was there already"):
        track("mon", "--render")
    kept = [(out / name).read_text() for name in ("cam.2.txt", "cam.1.txt", "cam.1.mp4")]
    assert kept == ["my cam.txt", "my cam.1.txt", "my cam.mp4"]


@pytest.mark.parametrize("earlier_release", [False, True])
def test_an_edit_in_the_middle_of_a_large_result_is_kept(out, tmp_path, earlier_release):
    write_sequence(tmp_path / "wed/cam", 0, 60, 40)
    track("wed")
    if earlier_release:
        as_first_release(out)
    edited = bytearray((out / "cam.txt").read_bytes())
    assert len(edited) > 70_000
    edited[len(edited) // 2] ^= 1
    (out / "cam.txt").write_bytes(edited)
    os.utime(out / "cam.txt", (later := (out / "cam.txt").stat().st_mtime + 60, later))
    with pytest.warns(UserWarning, match="set aside"):
        track("wed", *OTHER)
    assert (out / "cam.1.txt").read_bytes() == edited


def test_a_sequence_folder_is_set_aside_with_all_that_it_holds(out):
    mpt("detect", "mon/cam", "-o", "out")
    (out / "cam/notes.md").write_text("of Monday")
    mpt("detect", "mon/cam", "-o", "out", "--force", "--stride", 2)
    monday = files_in(out / "cam")
    assert "notes.md" in monday
    with pytest.warns(UserWarning, match="cam was made from another source, so it was set aside as cam.1$"):
        mpt("detect", "tue/cam", "-o", "out")
    assert files_in(out / "cam.1") == monday
    assert "notes.md" not in files_in(out / "cam")


def test_a_folder_that_holds_an_input_is_not_moved(tmp_path):
    write_video(tmp_path / "mon/cam/more/cam.mp4", [np.zeros((32, 32, 3), np.uint8)], 5)
    with pytest.raises(ValueError, match="holds an input"):
        mpt("detect", "mon/cam/more/cam.mp4", "-o", "mon")


@pytest.mark.parametrize("format", ["mot", "parquet"])
def test_render_on_a_finished_job_only_draws(out, monkeypatch, format):
    track("mon", "--format", format)
    (result,) = out.glob("cam.*")
    written = result.stat().st_mtime_ns
    monkeypatch.setattr(worker, "Batcher", None)
    for _ in range(2):
        assert "cam.mp4: drawn from the finished result" in track("mon", "--format", format, "--render")
        assert len(list(read_frames(out / "cam.mp4"))) == 8
        assert "1 skipped" in track("mon", "--format", format, "--render")
        (out / "cam.mp4").unlink()
    assert "1 skipped" in track("mon", "--format", format)
    assert result.stat().st_mtime_ns == written


def test_a_second_run_does_the_free_sources_and_says_why_it_waits(out, tmp_path, monkeypatch):
    write_sequence(tmp_path / "mon/door", 3, frames=8)
    mpt("track", "mon/cam", "-o", "theirs", *EAGER)
    other = claims.claimed_groups(out, find_sources([tmp_path / "mon/cam"]))
    next(other)
    heard = []

    def let_the_other_finish(message, *_, **__):
        heard.append((str(message), list(files_in(out))))
        shutil.copytree(tmp_path / "theirs", out, dirs_exist_ok=True)
        other.close()

    with warnings.catch_warnings():
        warnings.simplefilter("always")
        monkeypatch.setattr(warnings, "showwarning", let_the_other_finish)
        assert "1 done, 1 skipped" in mpt("track", "mon", "-o", "out", *EAGER)
    ((message, finished),) = heard
    assert f"another run (process {os.getpid()} on " in message and "is working on cam" in message
    assert finished == ["door.txt"]
    assert not list((out / ".mpt/runs").iterdir())


@pytest.mark.filterwarnings("ignore:another run")
def test_runs_that_start_together_never_hold_one_source_at_once(out, tmp_path, monkeypatch):
    monkeypatch.setattr(claims, "_POLL", 0.01)
    sources, holders, most = find_sources([tmp_path / "mon", tmp_path / "tue"]), [], []

    def run(wanted):
        for _ in range(10):
            for group in claims.claimed_groups(out, wanted):
                holders.extend(names := [source.name for source in group])
                threading.Event().wait(0.002)
                most.extend(holders.count(name) for name in names)
                for name in names:
                    holders.remove(name)

    threads = [threading.Thread(target=run, args=[own]) for own in (sources, sources, sources[:1], sources[1:])]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert most == [1] * 60
