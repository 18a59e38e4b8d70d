"""`LiveCounter`: the counts of `mpt count`, a frame at a time."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from mpt_torch.sites.events.crossings import LineWatch, directions_of
from mpt_torch.sites.events.sightings import ASSUMED_RATE, MARGIN, Anchor, Paths, check_rules, places_of
from mpt_torch.sites.events.visits import ZoneWatch
from mpt_torch.sites.regions import Regions, named_points
from mpt_torch.tracking.columns import Reported

PATIENCE = 10.0  # seconds after which an unseen track has ended, where the tracker does not say so


class Event(NamedTuple):
    """A crossing of a line, or a visit to a zone that is over. The frame and time of a visit are its last."""

    kind: Literal["crossing", "visit"]
    name: str
    id: int
    label: int
    frame: int
    time: float
    direction: str | None = None
    first_frame: int | None = None
    first_time: float | None = None
    seconds: float | None = None


class LiveCounter:
    """Counts one camera's crossings and visits as its frames come, by the rules and the code of `count_tracks`.

    Its memory follows the tracks that are alive, so it can run for months.

    Args:
        lines: Segments by name, each as x1, y1, x2, y2 in the pixels of the boxes.
        zones: Polygons by name, each as x1, y1, x2, y2, x3, y3, ... or as a list of points.
        regions: Lines and zones of a site file, as `read_site(path).camera(name).regions` gives them.
        anchor: The place of a track: `"feet"`, the middle of its box's bottom edge, or `"centre"`.
        margin: How far a track must get from a line or a zone before it can count again, as a share of its box's size.

    Attributes:
        crossings: The number so far, by line and direction.
        visits: The number that are over, by zone.
        in_view: The number of tracks in the last frame.

    Example:
        >>> counter = LiveCounter(lines={"door": (100, 0, 100, 300)})
        >>> counter.update([[20, 50, 60, 150, 7]], time=0.0)
        []
        >>> [(event.name, event.id, event.direction) for event in counter.update([[140, 50, 180, 150, 7]], time=1.0)]
        [('door', 7, 'left')]
    """

    def __init__(
        self,
        lines: Mapping[str, Any] | None = None,
        zones: Mapping[str, Any] | None = None,
        *,
        regions: Regions | None = None,
        anchor: Anchor = "feet",
        margin: float = MARGIN,
    ) -> None:
        check_rules(anchor, margin)
        self.anchor, self.margin, self.in_view = anchor, margin, 0
        self.crossings: dict[str, dict[str, int]] = {}
        self.visits: dict[str, int] = {}
        self._lines: dict[str, LineWatch] = {}
        self._zones: dict[str, ZoneWatch] = {}
        self._seen: dict[int, float] = {}  # when each track was last seen
        self._votes: dict[int, Counter[int]] = {}  # its frames in each class
        self._frame = 0
        self.regions = Regions()
        self.set_regions((regions or Regions()) | Regions(named_points("line", lines), named_points("zone", zones)))

    @property
    def present(self) -> dict[str, int]:
        """The number of visits that are going on, by zone. Somebody who is hidden is present still."""
        return {name: watch.present for name, watch in self._zones.items()}

    def update(
        self, tracks: Any, time: float | None = None, *, frame: int | None = None, ended: Iterable[int] | None = None
    ) -> list[Event]:
        """Take the next frame's tracks, and give the events that they settle. Call it for empty frames too.

        Args:
            tracks: `[K, 5 or more]` x1, y1, x2, y2, id, score, class, as `StreamTracker.update` gives them.
            time: The frame's time in seconds. Without it, frames are taken to come 30 times a second.
            frame: Its number; by default one more than the last, from 1.
            ended: The ids that ended with this frame, as in `StreamTracker.ended`. Without them, a track has ended
                once it has been unseen for 10 seconds.
        """
        rows, number = _checked(tracks), self._frame + 1 if frame is None else int(frame)
        time = (number - 1) / ASSUMED_RATE if time is None else float(time)
        if not math.isfinite(time):
            raise ValueError(f"the time must be a number of seconds, not {time}")
        self._frame, self.in_view = number, len(rows)
        if len(rows):
            self._see(rows, time)
        if ended is None:
            ended = [track for track, seen in self._seen.items() if time - seen > PATIENCE]
        return self._close(ended, time)

    def finish(self) -> list[Event]:
        """End all tracks, as at the end of a video or in an outage, and give their events. Counting can go on."""
        self.in_view = 0
        return self._close(list(self._seen), math.inf)

    def set_regions(self, regions: Regions) -> list[Event]:
        """Change the lines and zones. Those that stay as they are lose nothing; the others' last events are given."""
        lines = {name: _kept(self._lines.get(name), line) or LineWatch(line) for name, line in regions.lines.items()}
        zones = {name: _kept(self._zones.get(name), zone) or ZoneWatch(zone) for name, zone in regions.zones.items()}
        for watch in self._watches:
            if watch not in (*lines.values(), *zones.values()):
                for track in self._seen:
                    watch.end(track)
                watch.expire(math.inf)
        events = self._events()
        self.regions, self._lines, self._zones = regions, lines, zones
        self.visits = {name: self.visits.get(name, 0) for name in zones}
        self.crossings = {
            name: {way: self.crossings.get(name, {}).get(way, 0) for way in directions_of(regions, name)}
            for name in lines
        }
        return events

    @property
    def _watches(self) -> list[LineWatch | ZoneWatch]:
        return [*self._lines.values(), *self._zones.values()]

    def _see(self, rows: np.ndarray, time: float) -> None:
        ids, labels = rows[:, Reported.ID].astype(np.int64), []
        given = rows[:, Reported.LABEL] if rows.shape[1] > Reported.LABEL else np.zeros(len(rows))
        for track, label in zip(ids.tolist(), np.nan_to_num(given).astype(np.int64).tolist(), strict=True):
            self._seen[track], votes = time, self._votes.setdefault(track, Counter())
            votes[label] += 1
            labels.append(label if len(votes) == 1 else max(sorted(votes), key=votes.__getitem__))
        points, margins = places_of(boxes := rows[:, Reported.BOX], self.anchor, self.margin)
        frames, times = np.full(len(rows), self._frame), np.full(len(rows), time)
        sightings = Paths(ids, np.array(labels), frames, times, points, margins, boxes).sightings()
        for watch in self._watches:
            watch.see(list(zip(sightings, watch.measure(points, margins).tolist(), strict=True)))

    def _close(self, ended: Iterable[int], time: float) -> list[Event]:
        for track in map(int, ended):
            self._seen.pop(track, None)
            self._votes.pop(track, None)
            for watch in self._watches:
                watch.end(track)
        for line in self._lines.values():
            line.expire(time)
        return self._events()

    def _events(self) -> list[Event]:
        events = []
        for name, line in self._lines.items():
            for at, rightward in line.found:
                direction = directions_of(self.regions, name)[rightward]
                events.append(Event("crossing", name, at.id, at.label, at.frame, at.time, direction))
                self.crossings[name][direction] += 1
            line.found.clear()
        for name, zone in self._zones.items():
            for first, last in zone.found:
                stay = first.frame, first.time, round(last.time - first.time, 6)
                events.append(Event("visit", name, last.id, last.label, last.frame, last.time, None, *stay))
                self.visits[name] += 1
            zone.found.clear()
        return sorted(events, key=lambda event: event.frame)


def _kept(watch: Any, shape: np.ndarray) -> Any:
    return watch if watch and np.array_equal(watch.shape, shape) else None


def _checked(tracks: Any) -> np.ndarray:
    """Give the rows by id, without those that have no id or no finite box, and the first of an id that has two."""
    if tracks is None or not len(tracks):
        return np.zeros((0, Reported.COLUMNS))
    rows = np.asarray(tracks.detach().cpu() if hasattr(tracks, "detach") else tracks, np.float64)
    if rows.ndim != 2 or rows.shape[1] <= Reported.ID:
        raise ValueError(f"tracks must be [K, 5 or more] x1, y1, x2, y2, id, score, class, not {list(rows.shape)}")
    rows = rows[np.isfinite(rows[:, : Reported.ID + 1]).all(1) & (rows[:, Reported.ID] >= 0)]
    return rows[np.unique(rows[:, Reported.ID], return_index=True)[1]]
