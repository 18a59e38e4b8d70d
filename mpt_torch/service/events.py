"""The log of events, in SQLite. Nobody sees an event before it is on the disk, so none that was seen is ever lost."""

import json
import sqlite3
import threading
import time
from collections import Counter, deque
from collections.abc import Mapping
from contextlib import AbstractContextManager, suppress
from datetime import datetime, timedelta, tzinfo
from pathlib import Path
from typing import Any

from mpt_torch.system.terminal import log

Event = dict[str, Any]
Tally = Counter[tuple[str, str, str | None, str | None]]  # by source, kind, name and direction
FORMAT_VERSION = 1
MOST_WAITING = 100_000  # events that are held while they cannot be stored
_RETRY = 1.0  # seconds
_SCHEMA = f"""
BEGIN;
CREATE TABLE events (
    number INTEGER PRIMARY KEY, time REAL NOT NULL, source TEXT NOT NULL, kind TEXT NOT NULL, name TEXT,
    direction TEXT, json TEXT NOT NULL
);
CREATE INDEX events_by_time ON events (time);
CREATE INDEX breaks ON events (source, number) WHERE kind IN ('outage', 'recovery');
CREATE TABLE delivered (receiver TEXT PRIMARY KEY, number INTEGER NOT NULL);
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""


class EventLog(AbstractContextManager["EventLog"]):
    """Numbers and stores events on a thread of its own, so that a slow or full disk stalls no camera.

    Attributes:
        last: the number of the last event that is on the disk.
        fault: why events cannot be stored at present, or None.
        lost: how many were dropped for that reason.
        delivered: by receiver, the number of the last event that it has confirmed.
    """

    def __init__(self, path: Path) -> None:
        try:
            self._writer = _open(path)
            self._reader = sqlite3.connect(path, check_same_thread=False)
            self.last: int = self._reader.execute("SELECT coalesce(max(number), 0) FROM events").fetchone()[0]
            self.delivered: dict[str, int] = dict(self._reader.execute("SELECT receiver, number FROM delivered"))
        except sqlite3.Error as error:
            raise ValueError(f"{path} cannot be used: {error}") from None
        self.fault: str | None = None
        self.lost = 0
        self._stored_delivered = dict(self.delivered)
        self._waiting: deque[Event] = deque()
        self._day: tuple[float, float] = (0.0, 0.0)
        self._today: Tally = Counter()
        self._reading = threading.Condition()  # also told of each event that is stored
        self._work, self._stopping = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="events", daemon=True)
        self._thread.start()

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._work.set()
        self._thread.join()
        if self._waiting:
            log(f"{len(self._waiting)} events could not be stored, and are lost")
        with self._reading:
            self._reader.close()
        self._writer.close()

    def add(self, kind: str, source: str, time: float, details: Mapping[str, Any]) -> None:
        """Queue an event that happened at this Unix `time`."""
        if len(self._waiting) >= MOST_WAITING:
            if not self.lost % MOST_WAITING:
                log(f"{MOST_WAITING} events are waiting to be stored, so further ones are lost")
            self.lost += 1
            return
        self._waiting.append({"kind": kind, "source": source, "time": time, **details})
        self._work.set()

    @property
    def waiting(self) -> int:
        """How many events are not yet on the disk."""
        return len(self._waiting)

    def after(self, number: int, limit: int, wait: float = 0.0) -> list[tuple[int, str]]:
        """Give the numbers and the JSON of the events after `number`, waiting `wait` seconds for the first."""
        with self._reading:
            self._reading.wait_for(lambda: self.last > number, wait)
            query = "SELECT number, json FROM events WHERE number > ? AND number <= ? ORDER BY number LIMIT ?"
            return self._reader.execute(query, (number, self.last, limit)).fetchall()

    def open_outage(self, source: str) -> float | None:
        """Give the time of a source's last outage, if no recovery has followed it."""
        for event in reversed(self._waiting.copy()):
            if event["source"] == source and event["kind"] in ("outage", "recovery"):
                return event["time"] if event["kind"] == "outage" else None
        query = "SELECT kind, time FROM events WHERE source = ? AND kind IN ('outage', 'recovery') ORDER BY number DESC"
        with self._reading:
            found = self._reader.execute(f"{query} LIMIT 1", (source,)).fetchone()
        return found[1] if found and found[0] == "outage" else None

    def latest(self, source: str, since: float | None) -> float | None:
        """Give the time of a source's latest stored event, or `since` if none is later."""
        query = "SELECT time FROM events WHERE time > ? AND +source = ? ORDER BY time DESC LIMIT 1"
        with self._reading:
            found = self._reader.execute(query, (since or 0, source)).fetchone()
        return found[0] if found else since

    def today(self, zone: tzinfo | None, now: float | None = None) -> Tally:
        """Count the stored events since midnight in this time zone."""
        moment = datetime.fromtimestamp(time.time() if now is None else now, zone)
        midnight = moment.replace(hour=0, minute=0, second=0, microsecond=0, fold=0)
        day = midnight.timestamp(), (midnight + timedelta(days=1)).timestamp()
        with self._reading:
            if day != self._day:
                query = "SELECT source, kind, name, direction, count(*) FROM events"
                query += " WHERE time >= ? AND time < ? AND +number <= ? GROUP BY 1, 2, 3, 4"
                rows = self._reader.execute(query, (*day, self.last))
                self._day, self._today = day, Counter({tuple(row[:4]): row[4] for row in rows})
            return self._today.copy()

    def _run(self) -> None:
        while not self._stopping.is_set():
            self._work.wait(_RETRY)
            self._work.clear()
            if not self._store():
                self._stopping.wait(_RETRY)
        self._store()

    def _store(self) -> bool:
        """The numbers follow from the queue, so a commit that is tried again repeats nothing."""
        events, delivered = list(self._waiting.copy()), dict(self.delivered)
        if not events and delivered == self._stored_delivered:
            return True
        keys = [(event["source"], event["kind"], event.get("name"), event.get("direction")) for event in events]
        rows = [
            (number, event["time"], *key, json.dumps({"number": number, **event}))
            for number, (event, key) in enumerate(zip(events, keys, strict=True), self.last + 1)
        ]
        try:
            with self._writer:
                self._writer.executemany("INSERT OR REPLACE INTO events VALUES (?, ?, ?, ?, ?, ?, ?)", rows)
                self._writer.executemany("INSERT OR REPLACE INTO delivered VALUES (?, ?)", delivered.items())
        except sqlite3.Error as error:
            if not self.fault:
                log(f"events cannot be stored: {error}")
            self.fault = str(error)
            with suppress(sqlite3.Error):  # after this the write-ahead log's room can be used again
                self._writer.execute("PRAGMA wal_checkpoint(PASSIVE)")
            return False
        if self.fault:
            log("events are stored again")
        self.fault, self._stored_delivered = None, delivered
        with self._reading:
            self.last += len(events)
            start, end = self._day
            self._today.update(key for event, key in zip(events, keys, strict=True) if start <= event["time"] < end)
            for _ in events:
                self._waiting.popleft()
            self._reading.notify_all()
        return True


def _open(path: Path) -> sqlite3.Connection:
    connection = sqlite3.connect(path, check_same_thread=False)
    if (version := connection.execute("PRAGMA user_version").fetchone()[0]) not in (0, FORMAT_VERSION):
        connection.close()
        raise ValueError(f"{path} has version {version}, and this release reads {FORMAT_VERSION}")
    connection.execute("PRAGMA journal_mode = WAL")
    connection.execute("PRAGMA synchronous = FULL")
    if not version:
        connection.executescript(_SCHEMA)
    return connection
