"""A camera's pieces as one source."""

import os
from datetime import UTC, datetime

import numpy as np
import pytest

from mpt_torch import track_files
from mpt_torch.archive import batching, postprocessing
from mpt_torch.archive.records import provenance_of
from mpt_torch.evaluation.simulator import simulate
from tests.support.archives import write_detections
from tests.support.commands import mpt
from tests.support.footage import encode
from tests.support.own_detectors import COLOURS, detect, true_boxes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
EIGHT = datetime(2026, 3, 1, 7, tzinfo=UTC).timestamp()  # in Berlin
QUICK = {"reid": "none", "cmc": "none", "compile": False, "look": "all"}


@pytest.fixture
def looks(monkeypatch):
    """The frames that go through the networks."""
    seen, run = [], batching.Batcher._run_networks

    def counted(self, work):
        seen.extend(frame.number for *_, frames in work for frame in frames)
        return run(self, work)

    monkeypatch.setattr(batching.Batcher, "_run_networks", counted)
    return seen


def write_piece(folder, second, numbers, suffix=".mp4", scale=1, rate=10):
    """Frames `numbers` of two moving blocks, named as if they began so many seconds after eight."""
    frames = np.full((len(numbers), 96, 160, 3), 60, np.uint8)
    for number, frame in zip(numbers, frames, strict=True):
        for (x1, y1, x2, y2), colour in zip(true_boxes(number), COLOURS, strict=True):
            frame[y1:y2, x1:x2] = colour
    folder.mkdir(exist_ok=True)
    path = folder / f"20260301_0800{second:02}{suffix}"
    encode(path, frames.repeat(scale, 1).repeat(scale, 2), rate=rate, qp="0", pixels="yuv444p")
    os.utime(path, (0, 1e9 + len(numbers)))
    return path


@pytest.fixture
def site(tmp_path):
    path = tmp_path / "site.yaml"
    path.write_text("timezone: Europe/Berlin\nsources:\n  door:\n    files: door/*\n")
    return path


def tracked(site, **options):
    table = track_files(site=site, output=site.with_name("out"), detector=detect, **QUICK | options)["door"]
    return {name: table[name].to_numpy() for name in table.column_names}


def rows_of(columns):
    return np.column_stack([columns[name] for name in ("frame", "id", "x1", "y1", "x2", "y2")])


@pytest.mark.parametrize("options", [{}, {"stride": 3, "preset": "bytetrack"}, {"start": 1.5, "end": 3.5}])
def test_pieces_give_the_tracks_of_the_whole_video(site, tmp_path, options):
    for second, numbers in ((0, range(1, 16)), (1, range(16, 31)), (3, range(31, 46))):
        write_piece(tmp_path / "door", second, numbers, ".mkv" if second == 1 else ".mp4")
    (whole,) = track_files(write_piece(tmp_path, 0, range(1, 46)), detector=detect, **QUICK | options).values()
    found = tracked(site, **options)
    assert len(whole) and np.allclose(rows_of(found), rows_of(whole))
    assert np.allclose(found["time"] - EIGHT, whole["time"].to_numpy(), atol=1e-5)


@pytest.mark.parametrize("options", [{}, {"post": "none"}, {"stride": 3}, {"look": "auto"}])
def test_a_later_piece_costs_its_own_work_and_changes_nothing_earlier(site, tmp_path, looks, options):
    write_piece(tmp_path / "door", 0, range(1, 21))
    before = rows_of(tracked(site, **options))
    looks.clear()
    write_piece(tmp_path / "door", 2, range(21, 41))
    after = rows_of(tracked(site, **options))
    assert looks == list(range(1, 41, options.get("stride", 1)))[-len(looks) :] and looks[0] > 20
    assert np.array_equal(after[: len(before)], before) and set(after[:, 1]) == set(before[:, 1]) == {1, 2}
    assert after[-1, 0] == 40
    looks.clear()
    site.write_text(site.read_text() + "    ground: {homography: [[0.1, 0, 0], [0, 0.1, 0], [0, 0, 1]]}\n")
    placed = tracked(site, **options)
    assert not looks and np.allclose(placed["y_m"], placed["y2"] / 10, atol=1e-4)


def test_a_hole_is_no_data_and_a_piece_that_fills_it_counts(site, tmp_path):
    write_piece(tmp_path / "door", 0, range(1, 21))
    write_piece(tmp_path / "door", 3, range(31, 51))
    with pytest.warns(UserWarning, match=r"no data for 0:00:01 from 2026-03-01T08:00:02\+01:00"):
        found = tracked(site)
    assert set(found["frame"]) == {*range(1, 21), *range(31, 51)}
    record = provenance_of(tmp_path / "out/door.parquet")
    assert (record.coverage() - EIGHT).tolist() == [[0, 2], [3, 5]] and record.clock_origin == "names"
    assert np.allclose(record.times(found["frame"]), found["time"], atol=1e-5, rtol=0)
    write_piece(tmp_path / "door", 2, range(21, 31))
    assert set(tracked(site)["frame"]) == set(range(1, 51))


def test_an_overlap_is_tracked_once_whatever_the_size_and_rate(site, tmp_path):
    write_piece(tmp_path / "door", 0, range(1, 31))
    write_piece(tmp_path / "door", 2, range(21, 61, 2), scale=2, rate=5)
    with pytest.warns(UserWarning, match="overlap, so 1.0 s"):
        found = tracked(site, post="none")
    red = found["class"] == 0
    assert np.abs(found["x1"] - 10 - 20 * (found["time"] - EIGHT))[red].max() < 2.5
    assert len(set(found["id"])) == 2 and found["frame"].max() == 45


def test_the_newest_piece_may_wait_but_a_damaged_one_needs_the_flag(site, tmp_path):
    write_piece(tmp_path / "door", 0, range(1, 21))
    cut = write_piece(tmp_path / "door", 2, range(21, 41))
    cut.write_bytes(cut.read_bytes()[:1000])
    with pytest.warns(UserWarning, match="may still be being written"):
        assert tracked(site)["frame"].max() == 20
    write_piece(tmp_path / "door", 4, range(41, 51))
    with pytest.raises(ValueError, match=r"080002\.mp4.*--skip-damaged"):
        tracked(site)
    assert set(tracked(site, skip_damaged=True)["frame"]) <= {*range(1, 21), *range(41, 51)}


def test_a_piece_that_has_grown_goes_on(site, tmp_path, looks):
    path = write_piece(tmp_path / "door", 0, range(1, 49), ".ts")
    content = path.read_bytes()
    starts = [at for at in range(0, len(content), 188) if content[at + 1 : at + 3] == b"\x41\x00"]
    path.write_bytes(content[: starts[24]])
    assert tracked(site)["frame"].max() == 24
    looks.clear()
    path.write_bytes(content)
    assert len(tracked(site)["frame"]) == 96 and looks == list(range(25, 49))


def test_the_tracks_of_deleted_pieces_stay(site, tmp_path):
    first = write_piece(tmp_path / "door", 0, range(1, 21))
    write_piece(tmp_path / "door", 2, range(21, 31))
    tracked(site)
    first.unlink()
    write_piece(tmp_path / "door", 3, range(31, 41))
    assert set(tracked(site)["frame"]) == set(range(1, 41))
    with pytest.raises(ValueError, match="pieces are gone"):
        tracked(site, post="none")
    assert set(tracked(site, force=True)["frame"]) == set(range(1, 21))
    assert (tmp_path / "out/door.1.parquet").exists()


def test_an_interrupted_recording_resumes(site, tmp_path, looks, monkeypatch, small_rounds):
    for second in range(0, 6, 2):
        write_piece(tmp_path / "door", second, range(10 * second + 1, 10 * second + 21))
    whole, settle = rows_of(tracked(site, batch=4)), batching.Batcher._settle

    def stop(self):
        settle(self)
        if looks[-1] > 30:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(batching.Batcher, "_settle", stop)
        tracked(site, batch=4, force=True, checkpoint_every=0)
    looks.clear()
    assert np.array_equal(rows_of(tracked(site, batch=4)), whole) and looks[0] > 20


def write_tables(folder, detections, length, throughout=False, timed=True):
    for index, first in enumerate(range(1, int(detections[:, 0].max()) + 1, length)):
        rows = detections[(detections[:, 0] >= first) & (detections[:, 0] < first + length)]
        rows[:, 0] -= (first - 1) * (not throughout)
        name = f"20260301_0800{index * length // 30:02}" if timed else f"part{index + 9}"
        write_detections(folder / f"{name}.txt", rows)


@pytest.mark.parametrize(("throughout", "timed"), [(False, True), (True, True), (False, False), (True, False)])
def test_a_folder_of_detection_files_is_a_recording(tmp_path, throughout, timed):
    detections = simulate(0, 4, 90).detections
    write_detections(tmp_path / "door.txt", detections)
    write_tables(tmp_path / "door", detections, 30, throughout, timed)
    mpt("track", tmp_path / "door.txt", "-o", tmp_path / "whole", "--no-compile")
    said = mpt("track", tmp_path / "door", "--recording", "-o", tmp_path / "out", "--no-compile")
    assert (tmp_path / "out/door.txt").read_text() == (tmp_path / "whole/door.txt").read_text()
    assert ("by the file's name" if timed else "times count from 0") in said


def test_windows_keep_ids_and_leave_no_seam(tmp_path, monkeypatch):
    frames = np.arange(1, 241)
    walkers = [(frames[first:last], 60 * lane) for lane, (first, last) in enumerate([(0, 240), (50, 130), (170, 240)])]
    rows = [(f, 2 * f, y, 2 * f + 20, y + 50, 0.9) for own, y in walkers for f in own if not 118 < f < 124]
    write_tables(tmp_path / "door", np.array(sorted(rows), float), 120)
    monkeypatch.setattr(postprocessing, "_WINDOW_SECONDS", 1.0)
    monkeypatch.setattr(postprocessing, "_CONTEXT_SECONDS", 1.5)
    table = track_files(tmp_path / "door", recording=True, compile=False)["door"]
    ids, found = table["id"].to_numpy(), table["frame"].to_numpy()
    assert [found[ids == number].tolist() for number in np.unique(ids)] == [own.tolist() for own, _ in walkers]
