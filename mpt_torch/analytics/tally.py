"""The rows that one source adds to each table."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean
from typing import Any

import numpy as np

from mpt_torch.analytics.distances import distances
from mpt_torch.analytics.results import Result
from mpt_torch.analytics.timeline import DAY, HOUR
from mpt_torch.sites.events.crossings import directions_of
from mpt_torch.sites.events.replay import find_crossings, find_visits
from mpt_torch.sites.events.sightings import MARGIN, Anchor, Sighting, check_rules, paths_of
from mpt_torch.sites.regions import Regions

Row = dict[str, Any]
Kind = tuple[int, str, str | None, str | None]  # the class, what is counted, the line or zone, and the direction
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
        spans: the first and last rows of the result, `[2, N]`, for each stay of a track in the view.
        stays: the first and last moments, `[2, N]`, of the visits to each zone, and under None those of `spans`.
        places: `[R, 2]` in metres, if there is a ground.
    """

    def __init__(self, result: Result, regions: Regions, rules: Rules) -> None:
        self.result, self.regions, self.timeline = result, regions, result.timeline()
        self.interval = rules.interval or INTERVALS[result.unit]
        columns = result.ids, result.classes, result.frames, result.times, result.boxes
        self.paths = paths_of(*columns, rules.anchor, rules.margin)
        self.places = result.ground.to_metres(self.paths.points) if result.ground else result.places
        self._stints = self.paths.in_stints() if result.shares_ids else self.paths
        self.spans = self._stints.spans
        self.stays: dict[str | None, np.ndarray] = {None: result.moments[self.spans].astype(np.float64)}
        self.rows = {"tracks": self._tracks(rules.anchor), "crossings": self._crossings(), "visits": self._visits()}
        self.rows |= {"totals": self._totals(), "intervals": self._intervals(), "sources": [self._source()]}
        self.rows |= {"occupancy": list(self._occupancy()), "gaps": self._gaps()}
        self.rows |= {"hours": list(self._periods(HOUR)), "days": list(self._periods(DAY))}

    def _own(self, at: Sighting) -> Sighting:
        """Give a row of a stint its track's id again."""
        return at._replace(id=int(self.paths.ids[at.id])) if self.result.shares_ids else at

    def _moment(self, at: Sighting) -> float:
        return at.frame if self.result.times is None else at.time

    def _time(self, at: Sighting) -> float | None:
        return None if self.result.times is None else round(at.time, 6)

    def _event(self, at: Sighting, what: str, name: str | None = None, direction: str | None = None) -> Row:
        """What every track, crossing and visit has. It belongs to the period in which it begins."""
        moment, kind = self._moment(at), (at.label, what, name, direction)
        return self._named(kind) | {"id": at.id, "kind": kind, "moment": moment, "clock": self.timeline.clock(moment)}

    def _named(self, kind: Kind) -> Row:
        names = {"source": self.result.name, "class_name": self.result.class_names.get(kind[0])}
        return names | dict(zip(("class", "what", "name", "direction"), kind, strict=True))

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

    def _tracks(self, anchor: Anchor) -> list[Row]:
        ends = self.paths.points[(spans := self.paths.spans).T].reshape(-1, 4).round(4).tolist()
        tracks = [
            self._event(first, "tracks")
            | self._stay(first, last)
            | dict(zip(("first_x", "first_y", "last_x", "last_y"), place, strict=True))
            for first, last, place in zip(*map(self.paths.sightings, spans), ends, strict=True)
        ]
        if self.places is not None:
            for track, metres in zip(tracks, distances(self.paths, self.places, anchor).tolist(), strict=True):
                if np.isfinite(metres):
                    track["metres"] = round(metres, 3)
                    track["mean_speed"] = round(metres / track["seconds"], 3) if track["seconds"] else None
        return tracks

    def _crossings(self) -> list[Row]:
        crossings = [
            self._event(self._own(at), "crossings", name, directions_of(self.regions, name)[rightward])
            | {"line": name, "frame": at.frame, "time": self._time(at)}
            for name, line in self.regions.lines.items()
            for at, rightward in sorted(find_crossings(self._stints, line))
        ]
        return sorted(crossings, key=lambda crossing: crossing["frame"])

    def _visits(self) -> list[Row]:
        visits = []
        for name, zone in self.regions.zones.items():
            found = sorted(find_visits(self._stints, zone))
            self.stays[name] = np.array([self._moment(at) for visit in found for at in visit], float).reshape(-1, 2).T
            visits += [
                self._event(self._own(one.first), "visits", name) | self._stay(*one) | {"zone": name} for one in found
            ]
        return sorted(visits, key=lambda visit: visit["first_frame"])

    @property
    def _events(self) -> list[Row]:
        return [*self.rows["tracks"], *self.rows["crossings"], *self.rows["visits"]]

    def _kinds(self, labels: Iterable[int] = ()) -> list[Kind]:
        """A line that nobody crossed is listed too, so that a count of 0 can be told from a line that is missing."""
        things: list[tuple[str, str | None, str | None]] = [("tracks", None, None)]
        things += [("crossings", line, way) for line in self.regions.lines for way in ways_of(self.regions, line)]
        things += [("visits", zone, None) for zone in self.regions.zones]
        labels = sorted({track["class"] for track in self.rows["tracks"]}) or labels
        return [(label, *thing) for label in labels for thing in things]

    def _total(self, kind: Kind, events: list[Row]) -> Row:
        total = self._named(kind) | {"count": len(events)}
        for column in ("seconds", "frames", "metres"):
            values = [event[column] for event in events if event.get(column) is not None]
            total[f"mean_{column}"] = round(fmean(values), 3) if values else None
        moved = [event for event in events if event.get("mean_speed") is not None]
        if seconds := sum(event["seconds"] for event in moved):
            total["mean_speed"] = round(sum(event["metres"] for event in moved) / seconds, 3)
        return total

    def _totals(self) -> list[Row]:
        groups = defaultdict(list)
        for event in self._events:
            groups[event["kind"]].append(event)
        return [self._total(kind, groups[kind]) for kind in self._kinds()]

    def _by_period(self, length: float) -> dict[tuple[float, float], dict[Kind, list[Row]]]:
        groups: dict[tuple[float, float], dict[Kind, list[Row]]] = {}
        for event in self._events:
            period = self.timeline.period(event["moment"], length)
            groups.setdefault(period, {}).setdefault(event["kind"], []).append(event)
        return groups

    def _period(self, start: float, end: float, covered: float) -> Row:
        period = {"source": self.result.name, "start": start, "end": end, "unit": self.result.unit}
        return period | {"clock": self.timeline.clock(start, "auto"), "covered": round(covered, 3)}

    def _intervals(self) -> list[Row]:
        rows = []
        for (start, end), groups in sorted(self._by_period(self.interval).items()):
            period = self._period(start, end, float(self.timeline.covered(np.array([start, end]))[0]))
            rows += [self._total(kind, groups[kind]) | period for kind in sorted(groups, key=lambda kind: kind[0])]
        return rows

    def _periods(self, length: float) -> Iterator[Row]:
        """Give the totals of every hour or day. Where it has no data, there is no count, which differs from 0."""
        if not self.timeline.has_clock:
            return
        groups, kinds = self._by_period(length), self._kinds([0])
        edges = self.timeline.edges(length, (start for start, _ in groups))
        for span, covered in zip(pairwise(edges.tolist()), self.timeline.covered(edges).tolist(), strict=True):
            period, own = self._period(*span, covered), groups.get(span, {})
            for kind in kinds:
                yield (self._total(kind, own.get(kind, [])) if period["covered"] or own else self._named(kind)) | period

    def _occupancy(self) -> Iterator[Row]:
        edges = self.timeline.edges(
            self.interval, np.concatenate([own.ravel() for own in self.stays.values()]).tolist()
        )
        if not len(edges):
            return
        levels = {zone: np.stack(self.timeline.occupancy(stays, edges), 1) for zone, stays in self.stays.items()}
        for at, covered in enumerate(self.timeline.covered(edges).tolist()):
            period = self._period(edges.item(at), edges.item(at + 1), covered)
            for zone, level in levels.items():
                mean, most = level[at].tolist()
                known = {"mean_present": round(mean, 3), "most_present": int(most)} if most >= 0 else {}
                yield period | {"zone": zone} | known

    def _gaps(self) -> list[Row]:
        return [
            {"source": self.result.name, "start": round(start, 6), "end": round(end, 6)}
            | {"seconds": round(end - start, 3), "clock": self.timeline.clock(start)}
            for start, end in self.timeline.gaps.tolist()
        ]

    def _source(self) -> Row:
        row: Row = {name: len(self.rows[name]) for name in ("tracks", "crossings", "visits")}
        firsts, lasts = np.sort(self.result.frames[self.spans], 1)
        row["most_present"] = int((firsts.searchsorted(firsts, "right") - lasts.searchsorted(firsts)).max(initial=0))
        for column, spans in (("covered", self.timeline.coverage), ("missing", self.timeline.gaps)):
            row[column] = round(float(np.diff(spans).sum()), 3)
        if self.timeline.has_clock and len(self.timeline.coverage):
            row |= {"clock": self.timeline.clock(self.timeline.coverage[0, 0]), "clock_from": self.result.clock_origin}
        return row | {"source": self.result.name, "unit": self.result.unit}


def ways_of(regions: Regions, line: str) -> tuple[str, str]:
    """Give a line's directions in the order in which they are listed, which is the user's where they have names."""
    return regions.directions.get(line, directions_of(regions, line))
