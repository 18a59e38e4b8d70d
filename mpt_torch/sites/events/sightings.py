"""Where a track's box puts it, and how far that can be trusted.

A box trembles in proportion to its size. So each row has a margin, a share of its box's size, and what a track does
without getting further than that from a line or a zone is wavering.
"""

from typing import Literal, NamedTuple

import numpy as np

from mpt_torch.offline.rows import commonest

Anchor = Literal["feet", "centre"]
MARGIN = 0.25  # of the square root of a box's area: about 30 cm for somebody who stands
LONGEST_EXIT = 2.0  # seconds in which a box shrinks to nothing, as under a door's lintel
ASSUMED_RATE = 30  # frames a second, for the rules' waits where no time is known
_LONGEST_ABSENCE = 5.0  # seconds
_TREMBLE = 0.1  # of a box's height


class Sighting(NamedTuple):
    """One row of a track."""

    id: int
    label: int
    frame: int
    time: float
    x: float
    y: float
    margin: float
    x1: float
    y1: float
    x2: float
    y2: float


def check_rules(anchor: str, margin: float) -> None:
    """Refuse an anchor or a margin that makes no sense."""
    if anchor not in ("feet", "centre"):
        raise ValueError(f"the anchor is 'feet' or 'centre', not {anchor!r}")
    if not 0 <= margin < np.inf:
        raise ValueError(f"the margin must be 0 or more, not {margin}")


class Paths(NamedTuple):
    """Rows of tracks, sorted by id and within an id by frame."""

    ids: np.ndarray  # [R]
    labels: np.ndarray  # [R]
    frames: np.ndarray  # [R]
    times: np.ndarray  # [R] seconds
    points: np.ndarray  # [R, 2]
    margins: np.ndarray  # [R]
    boxes: np.ndarray  # [R, 4] x1, y1, x2, y2

    @property
    def begins(self) -> np.ndarray:
        """`[R]` whether a row is the first of its track."""
        return np.diff(self.ids, prepend=self.ids[:1] - 1) != 0

    def in_stints(self) -> "Paths":
        """Give each stay in the view an id of its own: the number of its first row.

        An id that cameras share goes on while it is elsewhere, and does not walk through this view meanwhile.
        """
        steps = np.diff(self.times, prepend=0)
        begins = self.begins | (steps > max(_LONGEST_ABSENCE, 3 * np.median(np.abs(steps)) if len(steps) else 0))
        return self._replace(ids=np.maximum.accumulate(np.arange(len(steps)) * begins))

    @property
    def spans(self) -> np.ndarray:
        """`[2, N]` the first and the last row of each track."""
        return np.stack([np.flatnonzero(begins := self.begins), np.flatnonzero(np.roll(begins, -1))])

    def sightings(self, rows: np.ndarray | slice = slice(None)) -> list[Sighting]:
        """Give these rows one by one."""
        columns = (*self[:4], *self.points.T, self.margins, *self.boxes.T)
        return list(map(Sighting, *(column[rows].tolist() for column in columns)))


def places_of(boxes: np.ndarray, anchor: Anchor = "feet", margin: float = MARGIN) -> tuple[np.ndarray, np.ndarray]:
    """Give the points `[R, 2]` and the margins `[R]` of `boxes` `[R, 4]`."""
    x1, y1, x2, y2 = boxes.T
    points = np.column_stack([(x1 + x2) / 2, y2 if anchor == "feet" else (y1 + y2) / 2])
    return points, margin * np.sqrt(np.abs((x2 - x1) * (y2 - y1)))


def paths_of(
    ids: np.ndarray,
    classes: np.ndarray,
    frames: np.ndarray,
    times: np.ndarray | None,
    boxes: np.ndarray,
    anchor: Anchor = "feet",
    margin: float = MARGIN,
) -> Paths:
    """Gather rows that are sorted by id and then by frame. Each gets the commonest class of its track."""
    times = frames / ASSUMED_RATE if times is None else times
    return Paths(ids, commonest(ids, classes), frames, times, *places_of(boxes, anchor, margin), boxes)


def hidden_height(before: Sighting, now: Sighting) -> float:
    """Tell how much lower the place `now` would be, if the box showed as much of the body as it did `before`.

    When legs are hidden, the box's bottom rises though nobody has moved. That is told from a walk into the distance
    by the width, which then shrinks too, and from a crouch by the top, which then sinks.
    """
    old, new, old_width = before.y2 - before.y1, now.y2 - now.y1, before.x2 - before.x1
    if not now.margin or min(old, new, old_width) <= 0:
        return 0.0
    if min(abs(before.y1), abs(now.y1)) < _TREMBLE * new / 4:  # the picture's edge holds the top
        return 0.0
    lost = min(max(old * (now.x2 - now.x1) / old_width, min(old, new)), max(old, new)) - new
    if abs(lost) <= _TREMBLE * max(old, new) or (now.y1 - before.y1) / lost > 1 / 3:
        return 0.0
    return lost * (now.y - now.y1) / new
