"""Clock times, stretches without data, restarts, metres, and the site's own tracks."""

import re
from collections import Counter
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from mpt_torch.analytics import report, results
from mpt_torch.analytics.counting import count_tracks
from mpt_torch.analytics.timeline import Timeline
from mpt_torch.archive.records import Provenance
from mpt_torch.io.tables.results import write_tracks
from mpt_torch.sites.site_tracks import SITE_TRACKS, SiteTracks, write_site_tracks
from tests.support.commands import mpt

BERLIN = ZoneInfo("Europe/Berlin")
GATE = "lines: {gate: {points: [100, 300, 100, 0], directions: [in, out]}}"
GROUND = "ground: {homography: [[0.01, 0, 0], [0, 0.01, 0], [0, 0, 1]]}"
pytestmark = pytest.mark.filterwarnings("ignore:(?s).*(there is no data|earlier runs)")


def unix(text):
    return datetime.fromisoformat(text).timestamp()


def site(folder, *entries, zone="Europe/Berlin"):
    (path := folder / "site.yaml").write_text(f"timezone: {zone}\nsources:\n  door: {{{', '.join(entries)}}}\n")
    return path


def passers(path, starts, format="csv"):
    """One crosses x = 100 half a second after each of the `starts`. Ids and frames begin at 1."""
    steps = [(one, at) for one in range(len(starts)) for at in range(10)]
    rows = np.array(
        [[20 * one + at + 1, one + 1, 35 + 10 * at, 50, 75 + 10 * at, 150, 1, 0] for one, at in steps], float
    )
    write_tracks(path, rows, format, np.array([starts[one] + at / 10 for one, at in steps]))
    return path


def rows(counts, table, *columns, **wanted):
    chosen = [row for row in counts[table].to_pylist() if all(row[key] == own for key, own in wanted.items())]
    return [tuple(map(row.get, columns)) if len(columns) > 1 else row[columns[0]] for row in chosen]


@pytest.mark.parametrize(
    ("start", "hours", "day"),
    [
        ("2026-03-29 00:00:00", ["00:00:00+01:00", "01:00:00+01:00", "03:00:00+02:00", "04:00:00+02:00"], 23),
        ("2026-10-25 00:00:00", ["00:00:00+02:00", "01:00:00+02:00", "02:00:00+02:00", "02:00:00+01:00"], 25),
    ],
)
def test_hours_and_days_follow_a_change_of_summer_time(tmp_path, start, hours, day):
    result = passers(tmp_path / "door.csv", np.arange(52) * 1800 + 60.0)
    counts = count_tracks(result, site=site(tmp_path, GATE, f"start: {start}"), interval=6 * 3600)
    assert rows(counts, "hours", "clock", "count", direction="in")[:4] == [(f"{start[:10]}T{own}", 2) for own in hours]
    assert rows(counts, "days", "count", direction="in") == [2 * day, 52 - 2 * day]
    assert np.diff(rows(counts, "days", "start", "end")[0]) == day * 3600
    assert [own[11:16] for own in rows(counts, "intervals", "clock", what="tracks")][:4] == [
        "00:00",
        "06:00",
        "12:00",
        "18:00",
    ]
    assert all(
        unix(clock) == pytest.approx(time, abs=1e-3) for clock, time in rows(counts, "crossings", "clock", "time")
    )
    assert rows(counts, "crossings", "clock")[0] == f"{start[:10]}T00:01:00.500{hours[0][8:]}"
    assert rows(counts, "sources", "clock_from") == ["site file"]


@pytest.mark.parametrize("zone", ["Asia/Kolkata", "America/Santiago", "America/Havana", "Australia/Lord_Howe", "UTC"])
@pytest.mark.parametrize("length", [7.0, 3600.0, 7200.0, 5 * 3600.0, 86400.0, 7 * 86400.0])
def test_periods_leave_no_moment_out_in_any_zone(zone, length):
    timeline = Timeline(np.zeros((0, 2)), has_clock=True, zone=ZoneInfo(zone))
    changes = [unix(f"2026-{day}T00:00Z") for day in ("03-08", "04-05", "09-06", "10-04", "11-01")]
    for moment in (np.array(changes)[:, None] + np.arange(-86400, 86400, 4500.0)).ravel().tolist():
        start, end = timeline.period(moment, length)
        assert start <= moment < end == timeline.period(end, length)[0]


def test_occupancy_is_that_of_a_plain_count_second_by_second():
    random = np.random.default_rng(0)
    stays = np.sort(random.integers(0, 600, (2, 30)), 0) + np.array([[0.0], [0.5]])
    timeline, moments = Timeline(np.array([[0, 200.0], [330, 601]])), np.arange(0, 660, 0.5) + 0.25
    mean, most = timeline.occupancy(stays, timeline.edges(60))
    present = ((stays[0] <= moments[:, None]) & (moments[:, None] <= stays[1])).sum(1).reshape(-1, 120)
    known = ((moments < 200) | ((moments > 330) & (moments < 601))).reshape(-1, 120)
    assert np.isnan(mean[4]) and not known[4].any()
    for at in (0, 1, 2, 3, 5, 6, 7, 8, 9, 10):
        assert mean[at] == pytest.approx(present[at][known[at]].mean())
    assert most[[0, 1, 2, 6, 7]].tolist() == present[[0, 1, 2, 6, 7]].max(1).tolist()


@pytest.mark.parametrize("format", ["csv", "mot"])
def test_the_runs_of_an_earlier_release_are_one_camera(tmp_path, format):
    morning, suffix = unix("2026-03-01T08:10+01:00"), {"mot": "txt"}.get(format, format)
    for name, hour, people in (("door.1", 0, 3), ("door.2", 1, 5), ("door", 4, 2), ("yard", 0, 1), ("cam.1", 0, 1)):
        passers(tmp_path / f"{name}.{suffix}", morning + 3600 * hour + 60 * np.arange(people), format)
    (tmp_path / f"door.3.{suffix}").write_text("1,1,5,five,9,9,1\n" * 2)
    with pytest.warns(UserWarning) as caught:
        counts = count_tracks(tmp_path, site=site(tmp_path, GATE))
    assert "a run is left out" in " ".join(str(own.message) for own in caught)
    assert sorted(rows(counts, "sources", "source", "crossings")) == [("cam.1", 0), ("door", 10), ("yard", 0)]
    assert rows(counts, "crossings", "id", direction="in") == list(range(1, 11))
    if format == "csv":
        assert rows(counts, "hours", "count", source="door", direction="in") == [3, 5, None, None, 2]
        assert rows(counts, "gaps", "clock") == ["2026-03-01T08:12:00.900+01:00", "2026-03-01T09:14:00.900+01:00"]
        assert Counter(rows(counts, "occupancy", "most_present", source="door")) == {1: 10, None: 232}


def test_a_file_that_grows_is_read_once(tmp_path, monkeypatch):
    result, write = passers(tmp_path / "door.csv", [0, 5]), report.write_report
    passers(tmp_path / "yard.csv", [0])
    monkeypatch.setattr(report, "write_report", lambda *given: (passers(result, np.arange(77) * 5), write(*given)))
    mpt("count", tmp_path, "-o", tmp_path / "out", "--site", site(tmp_path, GATE), "--pictures", 1)
    page = (tmp_path / "out/report.html").read_text()
    assert re.findall(r'>gate</td><td class="figure">(\d+)<', page) == ["2", "2"]


def on_the_ground(tmp_path, way, rate, noise, hidden=False):
    """Somebody of 1.8 m, whose feet go along `way`, a function from seconds to metres, for 20 s."""
    times = np.arange(20 * rate + 1) / rate
    x, y = 100 * np.array([way(time) for time in times], float).T + 500
    boxes = np.column_stack([x - 35, y - 180, x + 35, y - 70 * (times % 2 > 1.5) * hidden])
    boxes += np.random.default_rng(0).normal(0, noise, boxes.shape) * (70, 180, 70, 180)
    write_tracks(tmp_path / "door.csv", np.c_[times * rate + 1, times * 0, boxes, times * 0, times * 0], "csv", times)
    return rows(count_tracks(tmp_path / "door.csv", site=site(tmp_path, GROUND)), "tracks", "metres", "mean_speed")[0]


@pytest.mark.parametrize(("rate", "noise", "hidden"), [(30, 0.03, False), (2, 0.05, False), (10, 0.01, True)])
def test_jitter_adds_no_metres(tmp_path, rate, noise, hidden):
    assert on_the_ground(tmp_path, lambda _: (0, 0), rate, noise, hidden) == (0, 0)
    for way, metres in (
        (lambda time: (1.4 * time, 0), 28),
        (lambda time: (0, 0.3 * time), 6),
        (lambda time: (min(time, 8), 0), 8),
        (lambda time: (5 * np.cos(time / 4), 5 * np.sin(time / 4)), 25),
    ):
        assert on_the_ground(tmp_path, way, rate, noise, hidden) == pytest.approx((metres, metres / 20), rel=0.06)


def test_stored_places_give_metres_and_the_sky_gives_none(tmp_path):
    tracks = np.array([[at + 1, 1, 50 * at, 50, 50 * at + 40, 150, 1, 0] for at in range(11)], float)
    places = {"x_m": np.arange(11.0), "y_m": np.zeros(11)}
    write_tracks(path := tmp_path / "door.parquet", tracks, "parquet", np.arange(11) / 2, extras=places)
    assert rows(count_tracks(path), "tracks", "metres", "mean_speed") == [(10, 2)]
    horizon = "ground: {homography: [[1, 0, 0], [0, 0, 100], [0, 1, -200]]}"
    assert rows(count_tracks(path, site=site(tmp_path, horizon)), "tracks", "metres") == [None]


def test_the_site_counts_everybody_once(tmp_path):
    for name in ("door", "yard"):
        passers(tmp_path / f"{name}.csv", [0, 5])
    times = np.arange(0, 6, 0.5)
    places, ids = np.column_stack([times, times * 0]), 1 + (times >= 3).astype(int)
    write_site_tracks(tmp_path / SITE_TRACKS, [SiteTracks(times, ids, ids * 0, places, ids * 0 + 2)])
    counts = count_tracks(tmp_path, tmp_path / "out", site=site(tmp_path, GROUND), pictures=0)
    assert rows(counts, "site", "id", "metres", "mean_speed") == [(1, 2.5, 1), (2, 2.5, 1)]
    assert counts["tracks"].num_rows == 4
    page = (tmp_path / "out/report.html").read_text()
    assert "<b>2</b> on the whole site" in page and 'alt="Plan"' in page


def test_classes_of_cvat_truth_and_yolo_labels_with_ids(tmp_path):
    (tmp_path / "cam/gt").mkdir(parents=True)
    (tmp_path / "cam/gt/labels.txt").write_text("car\ntruck\n")
    (tmp_path / "cam/gt/gt.txt").write_text("1,1,5,5,9,9,1,2,1\n1,2,50,5,9,9,1,1,1\n")
    assert rows(count_tracks(tmp_path / "cam/gt/gt.txt", frame_rate=1), "tracks", "class_name") == ["truck", "car"]
    (tmp_path / "labels").mkdir()
    for frame in range(1, 9):
        (tmp_path / f"labels/cam_{frame}.txt").write_text(f"0 {frame / 10 + 0.05:.2f} 0.5 0.1 0.3 4\n")
    counts = count_tracks(tmp_path / "labels", lines={"gate": (0.5, 0, 0.5, 1)}, frame_rate=10)
    assert rows(counts, "crossings", "source", "id") == [("cam", 4)]


def test_a_shared_id_is_not_here_while_it_is_elsewhere(tmp_path, monkeypatch):
    places = {1: 30, 2: 20, 600: 200, 601: 190, 602: 20}
    tracks = np.array([[frame, 7, x - 20, 50, x + 20, 150, 1, 0] for frame, x in places.items()], float)
    write_tracks(path := tmp_path / "door.csv", tracks, "csv", (tracks[:, 0] - 1) / 2)
    monkeypatch.setattr(results, "provenance_of", lambda _: Provenance(source="gone.mp4", shared_ids=True))
    counts = count_tracks(path, site=site(tmp_path, GATE))
    assert rows(counts, "crossings", "id", "direction") == [(7, "out")]
    assert rows(counts, "occupancy", "most_present") == [1, 0, 0, 0, 1, 1]
    assert rows(counts, "tracks", "id", "frames") == [(7, 602)]
