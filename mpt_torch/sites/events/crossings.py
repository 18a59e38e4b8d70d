"""Crossings of a line, found a frame at a time.

A track's side is settled where it is clear of the line, and where it begins and ends. It has crossed when the
settled side changes and its way there led through the segment, not around an end.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mpt_torch.sites.events.sightings import LONGEST_EXIT, Paths, Sighting, hidden_height
from mpt_torch.sites.regions import Regions

_NEAR = 2  # margins from the line, within which a track that ends may go on under another id
_WAITING = 1.0  # seconds in one place
_LONGEST_WAIT = 20.0  # seconds for which somebody who waited at the line may be unseen, and still be the same
_SAME_PLACE = 0.4  # the IoU of the two ids' boxes


class Crossing(NamedTuple):
    """The first row on the new side, and whether that is the right-hand side."""

    at: Sighting
    rightward: bool


def directions_of(regions: Regions, line: str) -> tuple[str, str]:
    """Give a line's words for a move to the left and for one to the right."""
    return regions.directions.get(line, ("right", "left"))[::-1]


@dataclass(slots=True)
class _Approach:
    """What a track has done since its side was last settled. `across` is a distance, positive on the right."""

    last: Sighting
    last_across: float
    rest: Sighting  # it has stayed within a margin of this row since
    settled: Sighting | None = None
    settled_across: float = 0.0
    sided: Sighting | None = None  # the last row that was not exactly on the line
    sided_across: float = 0.0
    net: int = 0  # steps through the segment to the right, less those to the left
    passes: dict[bool, Sighting] = field(default_factory=dict)  # the last step each way
    doubted_since: float | None = None  # it is on the new side only because its box has changed its shape
    was_hidden: bool = False  # such a doubt has proved right before
    ended: bool = False

    @property
    def waits(self) -> bool:
        return self.last.time - self.rest.time >= _WAITING


class LineWatch:
    """Follows all tracks of a source past one line `[2, 2]`. Crossings are appended to `found`."""

    def __init__(self, line: np.ndarray) -> None:
        self.shape, self.found = line, list[Crossing]()
        (self._x, self._y), (dx, dy) = line[0].tolist(), (line[1] - line[0]).tolist()
        self._dx, self._dy, self._length = dx, dy, math.hypot(dx, dy)
        self._tracks: dict[int, _Approach] = {}
        self._near: dict[int, _Approach] = {}  # those last seen near the line, also for a while after their end

    def measure(self, points: np.ndarray, margins: np.ndarray) -> np.ndarray:
        """Give the distances `[R]` of `points` `[R, 2]`. y grows downward, which makes them positive on the right."""
        return (self._dx * (points[:, 1] - self._y) - self._dy * (points[:, 0] - self._x)) / self._length

    def eventful(self, paths: Paths, across: np.ndarray) -> np.ndarray:
        """Mark the rows `[R]` in which more happens than that a track stays far off on one side."""
        return (np.abs(across) <= _NEAR * paths.margins) | ((across > 0) != np.roll(across > 0, 1))

    def in_doubt(self, track: int) -> bool:
        """Tell whether the track's next row is needed, eventful or not."""
        return track in self._tracks and self._tracks[track].doubted_since is not None

    def skip(self, track: int) -> None:
        """Do nothing, since the uneventful rows that were left out lie on one side."""

    def see(self, frame: list[tuple[Sighting, float]]) -> None:
        """Take the rows of one frame, each with its measure."""
        # Newcomers are last, so that they take over from nobody who is still there.
        for now, across in sorted(frame, key=lambda row: row[0].id not in self._tracks):
            if (track := self._tracks.get(now.id)) is None:
                track = self._tracks[now.id] = self._taken_over(now) or _Approach(now, across, now)
            if across:  # a row exactly on the line is on neither side
                self._step(track, now, across)
            track.last, track.last_across = now, across
            if abs(across) > _NEAR * now.margin:
                track.rest = now
                self._near.pop(now.id, None)
                continue
            self._near[now.id] = track
            if math.hypot(now.x - track.rest.x, now.y - track.rest.y) > now.margin:
                track.rest = now

    def end(self, track_id: int) -> None:
        """Close a track. If it waited at the line, its side stays open for an id that may go on from there."""
        if track := self._tracks.pop(track_id, None):
            track.ended = True
            if not (track_id in self._near and track.waits):
                self._conclude(track)

    def expire(self, time: float) -> None:
        """Close the ended tracks that nobody has taken over by `time`."""
        for track_id, track in list(self._near.items()):
            if track.ended and time - track.last.time > _LONGEST_WAIT:
                self._conclude(self._near.pop(track_id))

    def _step(self, track: _Approach, now: Sighting, across: float) -> None:
        right, clear = across > 0, abs(across) > now.margin
        if track.sided and right != (track.sided_across > 0):
            share = track.last_across / (track.last_across - across)
            x, y = track.last.x + (now.x - track.last.x) * share, track.last.y + (now.y - track.last.y) * share
            if abs(((x - self._x) * self._dx + (y - self._y) * self._dy) / self._length**2 - 0.5) <= 0.5 + 1e-9:
                track.net += 1 if right else -1
                track.passes[right] = now
        track.sided, track.sided_across = now, across
        if track.settled and right != (track.settled_across > 0):
            whole = across + hidden_height(track.settled, now) * self._dx / self._length
            if (whole if right else -whole) <= now.margin * clear:
                track.doubted_since = now.time if track.doubted_since is None else track.doubted_since
                return
        else:
            track.was_hidden |= track.doubted_since is not None
        track.doubted_since = None
        if clear or not track.settled:
            self._settle(track)

    def _settle(self, track: _Approach) -> None:
        old, new, right = track.settled, track.sided, track.sided_across > 0
        moved = old and new and abs(track.sided_across - track.settled_across) > min(old.margin, new.margin)
        if moved and right != (track.settled_across > 0) and (track.net if right else -track.net) > 0:
            self.found.append(Crossing(track.passes[right], right))
        track.settled, track.settled_across, track.net, track.doubted_since = new, track.sided_across, 0, None

    def _conclude(self, track: _Approach) -> None:
        """Settle a track's side by its last row, unless it is only its legs that are hidden there."""
        since = track.doubted_since
        if since is None or not (track.was_hidden or track.last.time - since > LONGEST_EXIT):
            self._settle(track)

    def _taken_over(self, now: Sighting) -> _Approach | None:
        """Find the track that was lost near the line in the place where this one begins, and hand its state on."""
        self.expire(now.time)
        overlaps = {
            track_id: _overlap(track.last, now)
            for track_id, track in self._near.items()
            if track.last.frame < now.frame
            and track.last.label == now.label
            and now.time - track.last.time <= (_LONGEST_WAIT if track.waits else _WAITING)
        }
        if max(overlaps.values(), default=0) < _SAME_PLACE:
            return None
        track = self._near.pop(lost := max(overlaps, key=overlaps.__getitem__))
        self._tracks.pop(lost, None)
        if not track.waits:
            self._conclude(track)
        track.ended = False
        return track


def _overlap(a: Sighting, b: Sighting) -> float:
    shared = max(min(a.x2, b.x2) - max(a.x1, b.x1), 0) * max(min(a.y2, b.y2) - max(a.y1, b.y1), 0)
    return shared and shared / ((a.x2 - a.x1) * (a.y2 - a.y1) + (b.x2 - b.x1) * (b.y2 - b.y1) - shared)
