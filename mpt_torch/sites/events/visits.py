"""Visits to a zone, found a frame at a time. The edge belongs to the zone, and a visit is over once clear of it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpt_torch.sites.events.sightings import LONGEST_EXIT, Paths, Sighting, hidden_height

_EXACT = 1e-9  # what is nearer than this touches
_PAIRS = 1 << 18  # of a point and an edge, at once


class Visit(NamedTuple):
    """The first and the last row inside a zone."""

    first: Sighting
    last: Sighting


@dataclass(slots=True)
class _Stay:
    """A track's dealings with the zone. A depth is the distance from the edge, negative outside."""

    last: Sighting
    last_depth: float
    settled: Sighting  # the last row that showed beyond doubt whether it is visiting
    settled_depth: float
    visit: Visit | None = None
    doubted: bool = False  # the visit has begun only because the box has changed its shape
    held: bool = False  # it has left only because of that
    was_hidden: bool = False  # such a doubt has proved right before


class ZoneWatch:
    """Follows all tracks of a source through one zone `[corners, 2]`. Visits that are over are appended to `found`."""

    def __init__(self, zone: np.ndarray) -> None:
        self.shape, self.found = zone, list[Visit]()
        self._edges, self._low, self._high = np.roll(zone, -1, 0) - zone, zone.min(0), zone.max(0)
        self._tracks: dict[int, _Stay] = {}

    @property
    def present(self) -> int:
        """The number of visits that are going on."""
        return sum(track.visit is not None and not track.doubted for track in self._tracks.values())

    def measure(self, points: np.ndarray, margins: np.ndarray) -> np.ndarray:
        """Give the depths `[R]` of `points` `[R, 2]`. Those further out than their margin may be further than told."""
        depths = np.minimum(points - self._low, self._high - points).min(1)
        near, step = np.flatnonzero(depths >= -margins - _EXACT), _PAIRS // len(self.shape)
        for first in range(0, len(near), step):
            depths[near[first : first + step]] = self._depths(points[near[first : first + step]])
        return depths

    def eventful(self, paths: Paths, depths: np.ndarray) -> np.ndarray:
        """Mark the rows `[R]` in which more happens than that a track stays well inside or well outside."""
        steps = np.hypot(*(paths.points - np.roll(paths.points, 1, 0)).T)
        could_jump = steps >= -depths - np.roll(depths, 1) - _EXACT
        changed = (depths >= 0) != np.roll(depths >= 0, 1)
        return (np.abs(depths) <= paths.margins) | changed | ((depths < 0) & could_jump)

    def in_doubt(self, track: int) -> bool:
        """Tell whether the track's next row is needed, eventful or not."""
        return track in self._tracks and (self._tracks[track].doubted or self._tracks[track].held)

    def skip(self, track: int) -> None:
        """Note that uneventful rows were left out before the track's next, so that the way to it is no step."""
        self._tracks[track].last_depth = 0

    def see(self, frame: list[tuple[Sighting, float]]) -> None:
        """Take the rows of one frame, each with its measure."""
        for now, depth in frame:
            if (track := self._tracks.get(now.id)) is None:
                track = self._tracks[now.id] = _Stay(now, depth, now, depth)
            if inside := now if depth >= 0 else self._jumped(track, now, depth):
                track.doubted |= track.visit is None
                track.visit = Visit(track.visit.first if track.visit else inside, inside)
            if track.doubted and self._has_reached(track.settled, now, inside is not None):
                track.doubted = False
                if depth >= -now.margin:
                    track.settled, track.settled_depth = now, depth
            track.was_hidden |= track.held and depth >= -now.margin
            track.held = False
            if depth < -now.margin:
                self._leave(track, now, depth)
            elif track.visit and not track.doubted and depth > min(now.margin, track.settled_depth):
                track.settled, track.settled_depth = now, depth
            track.last, track.last_depth = now, depth

    def end(self, track_id: int) -> None:
        """Close a track, and its visit."""
        if (track := self._tracks.pop(track_id, None)) and track.visit:
            is_hidden = track.was_hidden or track.last.time - track.visit.first.time > LONGEST_EXIT
            if not (track.doubted and is_hidden):
                self.found.append(track.visit)

    def expire(self, time: float) -> None:
        """Do nothing, since no visit outlasts its track."""

    def _leave(self, track: _Stay, now: Sighting, depth: float) -> None:
        if track.visit and not track.doubted:
            lower = hidden_height(track.settled, now) if track.settled_depth >= -track.settled.margin else 0
            if lower and (whole := self._depths(np.array([[now.x, now.y + lower]]))[0]) >= -now.margin:
                if whole >= 0 and (track.was_hidden or now.time - track.visit.last.time > LONGEST_EXIT):
                    track.visit, track.was_hidden = Visit(track.visit.first, now), True
                track.held = True
                return
            self.found.append(track.visit)
        track.was_hidden |= track.doubted
        track.visit, track.doubted, track.settled, track.settled_depth = None, False, now, depth

    def _has_reached(self, outside: Sighting, now: Sighting, touches: bool) -> bool:
        """Tell whether the track would have got to the zone too, had its box kept the shape that it had outside."""
        if not (lower := hidden_height(outside, now)) and touches:
            return True
        whole = np.array([now.x, now.y + lower])
        return self._depths(whole[None])[0] >= -now.margin / 2 or len(self._meets((outside.x, outside.y), whole)) > 0

    def _jumped(self, track: _Stay, now: Sighting, depth: float) -> Sighting | None:
        """Find the frame in which a step from outside to outside met the zone, if it did."""
        last = track.last
        if track.last_depth >= 0 or math.hypot(now.x - last.x, now.y - last.y) < -depth - track.last_depth - _EXACT:
            return None
        if not len(shares := self._meets((last.x, last.y), np.array([now.x, now.y]))):
            return None
        gap = max(now.frame - last.frame, 1)
        early = gap - max(math.ceil(shares.min() * gap - _EXACT), 1)
        return now._replace(frame=now.frame - early, time=now.time - (now.time - last.time) * early / gap)

    def _meets(self, start: tuple[float, float], stop: np.ndarray) -> np.ndarray:
        """Give the shares of the way from `start` to `stop` at which it meets an edge."""
        (dx, dy), (x, y), (ex, ey) = stop - start, (self.shape - start).T, self._edges.T
        with np.errstate(divide="ignore", invalid="ignore"):
            way, edge = (x * ey - y * ex) / (dx * ey - dy * ex), (x * dy - y * dx) / (dx * ey - dy * ex)
        return way[(way >= 0) & (way <= 1) & (edge >= -_EXACT) & (edge <= 1 + _EXACT)]

    def _depths(self, points: np.ndarray) -> np.ndarray:
        """`[P]` for `points` `[P, 2]`, by the even-odd rule."""
        (dx, dy), x, y = self._edges.T[..., None], points[:, 0] - self.shape[:, :1], points[:, 1] - self.shape[:, 1:]
        share = ((x * dx + y * dy) / (dx * dx + dy * dy)).clip(0, 1)
        distance = np.hypot(x - share * dx, y - share * dy).min(0)
        above = y < 0
        inside = np.logical_xor.reduce((above != np.roll(above, -1, 0)) & ((x * dy < y * dx) == (dy > 0)))
        return np.where(inside, distance, np.where(distance < _EXACT, 0, -distance))
