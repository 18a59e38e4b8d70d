"""The service counts, stores and follows its site file."""

import errno
import sqlite3
import time
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from prometheus_client.parser import text_string_to_metric_families

from mpt_torch import count_tracks
from mpt_torch.service.events import EventLog
from mpt_torch.streams import recording
from mpt_torch.streams.stored_cameras import find_cameras
from tests.support.commands import mpt
from tests.support.serving import wait_for
from tests.support.walking import passages
from tools.mock_cameras import WALKER_FLAGS, MockCamera, Served, walker, write_site

YARD = "  yard:\n    address: rtsp://127.0.0.1:1/yard\n"


def kinds(events):
    return [event["kind"] for event in events]


def test_events_survive_a_restart_and_are_those_of_mpt_count(start, tmp_path):
    with start() as running:
        running.show("door", passages(2, began := time.time()))
        first = running.get("/api/events")
        with pytest.raises(ValueError, match="another `mpt serve` is writing"):
            start()
    running = start()
    running.show("door", passages(1, began + 7))
    events = running.get("/api/events?after=0")

    assert events[:4] == first and [event["number"] for event in events] == list(range(1, 9))
    assert kinds(events) == ["crossing", "visit"] * 2 + ["outage", "recovery", "crossing", "visit"]
    assert events[5]["seconds"] == pytest.approx(1.1, abs=0.01)
    assert running.get("/api/events?after=6&limit=1") == events[6:7]
    running.service.recorder.save()
    counted = count_tracks(tmp_path / "store", site=running.path)["crossings"].to_pylist()
    crossings, keys = [event for event in events if event["kind"] == "crossing"], ("source", "id", "direction", "frame")
    assert [[row[key] for key in keys] for row in counted] == [[event[key] for key in keys] for event in crossings]
    assert [event["id"] for event in crossings] == [1, 2, 3]

    families = text_string_to_metric_families(running.ask("/metrics").body.decode())
    samples = {(own.name, *own.labels.values()): own.value for family in families for own in family.samples}
    assert (samples["mpt_frames_total", "door"], samples["mpt_events_total",]) == (30, 8)


def test_the_outage_after_a_kill_begins_no_earlier_than_the_last_event(start, tmp_path):
    with start() as running:
        running.show("door", passages())
    (tmp_path / "store/cameras/door/coverage.log").unlink()  # as if it had not been saved yet
    running = start()
    running.until(lambda: len(running.get("/api/events")) == 3)
    _, visit, outage = running.get("/api/events")
    assert (outage["kind"], outage["time"]) == ("outage", visit["time"])


def test_an_outage_is_no_data_and_is_told_once(start):
    running = start()
    running.show("door", (frames := passages())[:18])
    assert running.get("/api/sources")[0]["present"] == {"porch": 1}
    running.feeds["door"].failure = "Connection refused"
    running.until(lambda: running.get("/api/sources")[0]["state"] == "outage")
    (door,) = running.get("/api/sources")
    assert (door["present"], door["in_view"], door["reason"]) == ({"porch": None}, None, "Connection refused")
    running.feeds["door"].failure = None
    running.show("door", [frame._replace(connection=2) for frame in frames[18:]])
    assert kinds(running.get("/api/events")) == ["crossing", "outage", "recovery", "visit"]


def test_cameras_come_and_go_and_a_faulty_edit_is_ignored(start, capsys):
    running, frames = start(), passages()
    site, door = running.path.read_text(), running.feeds["door"]
    running.show("door", frames[:8])
    running.path.write_text(site + YARD)
    running.until(lambda: "yard" in running.feeds)
    for faulty, fault in [(site + "  x: [", "line 8"), ("", "is empty"), (site.replace("DOOR_", "NO_"), "NO_PASSWORD")]:
        running.path.write_text(faulty)
        running.until(lambda fault=fault: fault in "".join(running.get("/api/status")["faults"]))
        assert len(running.get("/api/sources")) == 2 and running.get("/healthz") == {"status": "degraded"}
    running.path.write_text(site)
    running.until(lambda: len(running.get("/api/sources")) == 1)
    running.show("door", frames[8:])
    assert running.feeds["door"] is door and running.get("/healthz") == {"status": "ok"}
    assert [(event["kind"], event["id"]) for event in running.get("/api/events")] == [("crossing", 1), ("visit", 1)]
    assert capsys.readouterr().err.count("is ignored") == 3


def test_a_full_disk_is_reported_and_what_waited_is_stored_later(start, monkeypatch, tmp_path):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    running = start()
    (database := running.service.events._writer).execute("PRAGMA query_only = 1")
    with monkeypatch.context() as patch:
        patch.setattr(recording, "write_part", full)
        running.show("door", passages(), stored=False)
        running.until(lambda: len(running.get("/api/status")["faults"]) == 2)
        assert running.get("/api/events") == [] and b"mpt_storage_ok 0" in running.ask("/metrics").body
        assert not len(find_cameras(tmp_path / "store")[0].read().coverage)
    database.execute("PRAGMA query_only = 0")
    running.until(lambda: not running.get("/api/status")["faults"] and not running.service.events.waiting)
    assert kinds(running.get("/api/events")) == ["crossing", "visit"]
    assert len(find_cameras(tmp_path / "store")[0].read().tracks) == 23


def test_retention_also_reaches_cameras_that_have_left_and_leaves_no_data(start, tmp_path):
    with start("sources:\n" + YARD) as running:
        running.show("yard", passages(1, time.time() - 3 * 86_400))
        running.service.recorder.save()
        running.show("yard", passages(1, first=100))
    assert len(find_cameras(tmp_path / "store")[0].read().coverage) == 2
    start("retention_days: 2").service.recorder.tidy()
    rows = find_cameras(tmp_path / "store")[0].read()
    assert (len(rows.coverage), len(rows.tracks)) == (1, 22)


def test_today_begins_at_the_midnight_of_the_site(tmp_path):
    zone = ZoneInfo("Europe/Berlin")
    midnight = datetime(2026, 10, 25, tzinfo=zone).timestamp()  # of a day of 25 hours
    with EventLog(tmp_path / "events.sqlite") as events:
        assert not events.today(zone, midnight + 60)
        for hours in (-0.1, 0, 24.5, 25):
            events.add("visit", "door", midnight + 3600 * hours, {"name": "porch"})
        wait_for(lambda: events.last == 4)
        assert [events.today(zone, midnight + 3600 * hours).total() for hours in (1, -1, 1, 26)] == [2, 1, 2, 1]


def test_a_log_that_is_damaged_or_of_a_later_release_is_refused(tmp_path):
    (tmp_path / "a").write_text("no database, but long enough to be taken for one" * 9)
    sqlite3.connect(tmp_path / "b").execute("PRAGMA user_version = 2").connection.close()
    for name, message in (("a", "cannot be used"), ("b", "has version 2")):
        with pytest.raises(ValueError, match=message):
            EventLog(tmp_path / name)


def test_another_address_needs_a_token(tmp_path, monkeypatch):
    monkeypatch.delenv("MPT_TOKEN", raising=False)
    with pytest.raises(ValueError, match="needs a token; set MPT_TOKEN"):
        mpt("serve", tmp_path / "site.yaml", "-o", tmp_path, "--host", "0.0.0.0")


def test_the_command_keeps_what_it_served_through_a_kill_and_shows_no_password(tmp_path, monkeypatch):
    monkeypatch.setenv("PASSWORD", "hunter2secret")
    with MockCamera(walker(), 20) as camera, MockCamera([b""], 1) as broken:
        broken.state = "down"
        addresses = [own.address.replace("//", "//admin:${PASSWORD}@") for own in (camera, broken)]
        write_site(tmp_path, addresses, events={"webhook": addresses[1]})
        with Served(tmp_path, *WALKER_FLAGS, "--no-compile") as service:
            wait_for(lambda: "crossing" in kinds(service.get("/api/events")))
            shown = [service.read(path) for path in ("/", "/metrics", "/api/sources", "/api/status", "/api/events")]
            served = service.get("/api/events")
            service.process.kill()
    with EventLog(tmp_path / "store/events.sqlite") as events:
        assert events.last >= len(served) and "outage" in kinds(served)
    assert not any(
        b"hunter2" in text for text in shown + [own.read_bytes() for own in tmp_path.rglob("*") if own.is_file()]
    )
    assert all(datetime.fromisoformat(line.split()[0]).tzinfo for line in service.log.read_text().splitlines())
