from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import PurePath
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from mpt_torch.sites.clocks import iso_time, parse_start, time_in_name, zone_named
from mpt_torch.sites.timelines import Survey, lay_out

BERLIN = ZoneInfo("Europe/Berlin")


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("20260301_080005.mp4", "2026-03-01T08:00:05"),
        ("NVR_ch1_main_20260301080005_20260301081500.dav", "2026-03-01T08:00:05"),
        ("door 2026-03-01 08.00.05.mkv", "2026-03-01T08:00:05"),
        ("2026-03-01_08-00.mp4", "2026-03-01T08:00:00"),
        ("2026-03-01 at 08.00.05 PM.mov", "2026-03-01T20:00:05"),
        ("20260301T080005Z.ts", "2026-03-01T08:00:05+00:00"),
        ("2026-03-01T08-00-05-0500.mp4", "2026-03-01T08:00:05-05:00"),
        ("20260301-080005-0001.mp4", "2026-03-01T08:00:05"),
        ("2026-03-01/08/00.05.mp4", "2026-03-01T08:00:05"),
        ("2026-03-01/08-00-05.mp4", "2026-03-01T08:00:05"),
        ("door-1772352005.mp4", "2026-03-01T08:00:05+00:00"),
        ("20260301_0001.mp4", None),
        ("20260230_080005.mp4", None),
        ("20260301_080005/clip7.mp4", None),
        ("MOT17-02.mp4", None),
    ],
)
def test_times_in_names(name, shown):
    found = time_in_name(PurePath("archive", name))
    assert (found and found.isoformat()) == shown


def test_a_start_that_the_clocks_showed_twice_or_never_is_refused():
    assert iso_time(parse_start("2026/07/01 8:00", BERLIN), UTC, "seconds") == "2026-07-01T06:00:00+00:00"
    for text, message in (("2026-10-25 02:30", r"\+02:00 or .*\+01:00"), ("2026-03-29 02:30", "never"), ("8", "date")):
        with pytest.raises(ValueError, match=message):
            parse_start(text, BERLIN)
    with pytest.raises(ValueError, match="did you mean Europe/Berlin"):
        zone_named("berlin")


def files_at(starts, seconds, zone=BERLIN):
    """Pieces at 10 frames a second, named by the clock as a recorder would, with (1) where a name is taken."""
    files = {}
    for index, start in enumerate(starts):
        name = datetime.fromtimestamp(start, zone).strftime("%Y%m%d_%H%M%S")
        name += "_1" * (name in files)
        files[name] = Survey(f"{name}.mp4", str(index), round(seconds * 10), seconds)
    return list(files.values())


@pytest.mark.parametrize("change", [datetime(2026, 3, 29, 1, tzinfo=UTC), datetime(2026, 10, 25, 1, tzinfo=UTC)])
@pytest.mark.parametrize("seed", range(12))
def test_pieces_run_on_across_a_change_of_the_clocks(change, seed):
    random = np.random.default_rng(seed)
    seconds = float(random.choice([300, 420, 899.5, 3600]))
    starts = np.arange(change.timestamp() - random.uniform(1, 9000), change.timestamp() + 5000, seconds)
    files = files_at(starts, seconds)
    pieces, start, origin, _ = lay_out([files[at] for at in random.permutation(len(files))], BERLIN)
    assert [piece.mark for piece in pieces] == [file.mark for file in files] and origin == "names"
    assert np.abs([start + piece.offset for piece in pieces] - starts).max() < 1
    assert pieces[-1].last_frame == sum(file.frames for file in files)


def test_a_camera_whose_rate_is_a_little_off_keeps_to_the_clock_without_holes():
    starts = 1.78e9 + 60.3 * np.arange(500)
    files = files_at(starts.round(), 60.0)
    pieces, start, *_ = lay_out(files, BERLIN)
    assert np.abs([start + piece.offset for piece in pieces] - starts).max() < 2
    assert pieces[-1].last_frame == 600 * 500
    assert lay_out(files[:200], BERLIN).pieces == pieces[:200]


def test_metadata_counts_unless_it_tells_of_a_conversion():
    def made_every(step):
        times = [datetime(2026, 3, 1, tzinfo=UTC) + timedelta(seconds=step * n) for n in range(3)]
        return [Survey(f"{n}.mp4", str(n), 600, 60.0, created=time) for n, time in enumerate(times)]

    assert [piece.offset for piece in lay_out(made_every(100), None).pieces] == [0, 100, 200]
    assert lay_out(made_every(0), None).origin == "metadata" and lay_out(made_every(2), None).origin is None
    assert lay_out(made_every(100), None, start=5e8)[1:3] == (5e8, "site file")


def test_two_cameras_are_refused_and_a_copy_is_left_out():
    files = [Survey(f"ch{n}_20260301_080{m}00.mp4", f"{n}{m}", 600, 60.0) for n in (1, 2) for m in (0, 1)]
    with pytest.raises(ValueError, match="of one camera"):
        lay_out(files, BERLIN)
    timeline = lay_out([*files[:2], Survey("ch1_20260301_080100 (1).mp4", "11", 600, 60.0)], BERLIN)
    assert len(timeline.pieces) == 2 and "is a copy" in timeline.notes[0]


def test_the_repeated_hour_goes_by_the_files_dates_where_a_recorder_has_overwritten_the_first():
    change = datetime(2026, 10, 25, 1, tzinfo=UTC).timestamp()
    starts = change + np.array([-5400, 0, 1800, 3600])
    files = [replace(file, modified=start + 1801) for file, start in zip(files_at(starts, 1800), starts, strict=True)]
    assert [piece.offset for piece in lay_out(files, BERLIN).pieces] == [0, 5400, 7200, 9000]
