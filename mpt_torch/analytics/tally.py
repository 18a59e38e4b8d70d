"""The rows that one source adds to each table."""

from collections import defaultdict
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import numpy as np

from mpt_torch.analytics.results import Result
from mpt_torch.sites.events.crossings import directions_of
from mpt_torch.sites.events.replay import find_crossings, find_visits
from mpt_torch.sites.events.sightings import MARGIN, Anchor, Sighting, check_rules, paths_of
from mpt_torch.sites.regions import Regions

Row = dict[str, Any]
DIRECTIONS = ("left", "right")
INTERVALS = {"seconds": 60.0, "frames": 1000.0}  # unless the user names one


@dataclass(frozen=True)
class Rules:
    """How to count."""

    anchor: Anchor = "feet"
    margin: float = MARGIN
    interval: float | None = None  # seconds, or frames where no time is known
    frame_rate: float | None = None  # overrules all other times

    def __post_init__(self) -> None:
        check_rules(self.anchor, self.margin)
        if self.interval is not None and not 0.001 <= self.interval < np.inf:
            raise ValueError(f"the interval must be at least 0.001, not {self.interval}")
        if self.frame_rate is not None and not 1e-6 <= self.frame_rate < np.inf:
            raise ValueError(f"the frame rate must be a positive number, not {self.frame_rate}")


class Tally:
    """A source's tracks, crossings and visits, and their totals.

    Attributes:
        rows: by the name of their table.
        spans: the first and last rows of the result, `[2, N]`, for the tracks.
        stays: the first and last moments, `[2, N]`, of the visits to each zone.
    """

    def __init__(self, result: Result, regions: Regions, rules: Rules) -> None:
        self.result, self.regions = result, regions
        self.interval = rules.interval or INTERVALS[result.unit]
        self.paths = paths_of(
            result.ids, result.classes, result.frames, result.times, result.boxes, rules.anchor, rules.margin
        )
        begins = self.paths.begins
        self.spans = np.stack([np.flatnonzero(begins), np.flatnonzero(np.roll(begins, -1))])
        self._classes = self.paths.labels[begins].tolist()
        self._found = {name: find_visits(self.paths, zone) for name, zone in regions.zones.items()}
        self.stays = {
            name: np.array([list(map(self._moment, one)) for one in own]).reshape(-1, 2).T
            for name, own in self._found.items()
        }
        self.rows = {"tracks": self._tracks(), "crossings": self._crossings(), "visits": self._visits()}
        self.rows |= {"totals": self._totals(), "intervals": self._intervals(), "sources": [self._source()]}

    def _moment(self, at: Sighting) -> float:
        return at.frame if self.result.times is None else at.time

    def _time(self, at: Sighting) -> float | None:
        return None if self.result.times is None else round(at.time, 6)

    def _event(self, at: Sighting, what: str, name: str | None = None, direction: str | None = None) -> Row:
        """What every track, crossing and visit has. It belongs to the interval in which it begins."""
        origin = self.result.origin
        # The small term keeps 0.3 s in the interval that begins at 3 x 0.1 s.
        start = origin + (self._moment(at) - origin + 1e-7) // self.interval * self.interval
        event = {"source": self.result.name, "id": at.id, "start": round(float(start), 6)}
        return event | self._kind(at.label, what, name, direction)

    def _kind(self, label: int, what: str, name: str | None, direction: str | None) -> Row:
        class_name = self.result.class_names.get(label)
        return {"class": label, "class_name": class_name, "what": what, "name": name, "direction": direction}

    def _stay(self, first: Sighting, last: Sighting) -> Row:
        began, ended = self._time(first), self._time(last)
        return {
            "first_frame": first.frame,
            "last_frame": last.frame,
            "frames": last.frame - first.frame + 1,
            "first_time": began,
            "last_time": ended,
            "seconds": None if began is None or ended is None else round(ended - began, 6),
        }

    def _tracks(self) -> list[Row]:
        places = self.paths.points[self.spans.T].reshape(-1, 4).round(4).tolist()
        return [
            self._event(first, "tracks")
            | self._stay(first, last)
            | dict(zip(("first_x", "first_y", "last_x", "last_y"), place, strict=True))
            for first, last, place in zip(*map(self.paths.sightings, self.spans), places, strict=True)
        ]

    def _crossings(self) -> list[Row]:
        crossings = [
            self._event(at, "crossings", name, directions_of(self.regions, name)[rightward])
            | {"line": name, "frame": at.frame, "time": self._time(at)}
            for name, line in self.regions.lines.items()
            for at, rightward in sorted(find_crossings(self.paths, line))
        ]
        return sorted(crossings, key=lambda crossing: crossing["frame"])

    def _visits(self) -> list[Row]:
        visits = [
            self._event(first, "visits", name) | self._stay(first, last) | {"zone": name}
            for name, own in self._found.items()
            for first, last in sorted(own)
        ]
        return sorted(visits, key=lambda visit: visit["first_frame"])

    def _grouped(self, *keys: str) -> dict[tuple, list[Row]]:
        groups = defaultdict(list)
        for event in (*self.rows["tracks"], *self.rows["crossings"], *self.rows["visits"]):
            groups[tuple(event[key] for key in keys)].append(event)
        return groups

    def _total(self, kind: tuple, events: list[Row]) -> Row:
        total = {"source": self.result.name, "count": len(events)} | self._kind(*kind)
        for unit in ("seconds", "frames"):
            lengths = [event[unit] for event in events if event.get(unit) is not None]
            total[f"mean_{unit}"] = round(fmean(lengths), 3) if lengths else None
        return total

    def _totals(self) -> list[Row]:
        """A line that nobody crossed has its rows too, so that a count of 0 can be told from a line that is missing."""
        kinds: list[tuple] = [("tracks", None, None)]
        kinds += [("crossings", line, way) for line in self.regions.lines for way in directions_of(self.regions, line)]
        kinds += [("visits", zone, None) for zone in self.regions.zones]
        groups = self._grouped("class", "what", "name", "direction")
        keys = [(label, *kind) for label in sorted(set(self._classes)) for kind in kinds]
        return [self._total(key, groups[key]) for key in keys]

    def _intervals(self) -> list[Row]:
        groups = self._grouped("start", "class", "what", "name", "direction")
        return [
            self._total(key[1:], groups[key])
            | {"start": key[0], "end": round(key[0] + self.interval, 6), "unit": self.result.unit}
            for key in sorted(groups, key=lambda key: key[:2])
        ]

    def _source(self) -> Row:
        counts = {name: len(self.rows[name]) for name in ("tracks", "crossings", "visits")}
        most = int(presence(self.result.frames[self.spans])[1].max(initial=0))
        return {"source": self.result.name, **counts, "most_present": most, "unit": self.result.unit}


def presence(spans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The moments at which the number of those present changes, and that number, for closed `spans` `[2, N]`."""
    order = np.argsort(spans.ravel(), kind="stable")  # of one moment, arrivals come first
    return spans.ravel()[order], np.cumsum(np.where(order < spans.shape[1], 1, -1))
