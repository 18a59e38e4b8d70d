"""What is kept on the host about a live stream: its settings, its clock, and the ids that it has reported."""

import math
import warnings
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mpt_torch.engines.stream_step import LOST
from mpt_torch.tracking.columns import Reported
from mpt_torch.tracking.settings import Settings, thresholds
from mpt_torch.tracking.time_steps import frames_between

ID_BLOCK = 10**9  # unique ids are the stream's number times this, plus its own ids
MAX_NUMBER = 2**53 // ID_BLOCK - 1  # so that they are exact in float64
_FRAMES_WITHOUT_TRACK = 30  # with detections and no track, before a warning


@dataclass
class Numbering:
    """Hands out stream numbers for unique ids. No two streams ever get the same."""

    last: int = 0
    owners: dict[int, Hashable] = field(default_factory=dict)

    def is_free(self, number: int, name: Hashable) -> bool:
        """Whether no other stream has had it."""
        return self.owners.get(number, name) == name

    def give(self, name: Hashable, number: int | None) -> int:
        """The offset of ids for `number`, or for the next one."""
        number = self.last + 1 if number is None else number
        if not isinstance(number, int | np.integer) or not 0 < number <= MAX_NUMBER:
            raise ValueError(f"a stream's number must be an integer from 1 to {MAX_NUMBER}, not {number!r}")
        if not self.is_free(number, name):
            raise ValueError(f"number {number} was given to stream {self.owners[number]!r}")
        self.owners[number], self.last = name, max(self.last, int(number))
        return int(number) * ID_BLOCK


@dataclass(slots=True)
class Stream:
    """A stream in a row of a pool."""

    name: Hashable
    row: int
    settings: Settings
    changes: dict[str, float]  # the numeric settings that are its own
    offset: int = 0  # added to its ids
    time: float | None = None  # of its last frame
    alive: set[float] = field(default_factory=set)  # ids that were shown and have not ended, without the offset
    report: np.ndarray | None = None  # [N, 8] of its last frame
    malformed: int = 0
    frames_without_track: float = 0

    def elapsed(self, time: Any) -> float:
        """Frames of the nominal rate from the last frame to one at `time` seconds; 1 where the stamps do not tell."""
        if time is None:
            return 1.0
        try:
            finite = math.isfinite(time)
        except (TypeError, ValueError, RuntimeError):
            finite = False
        if not finite:
            raise ValueError(f"stream {self.name!r}: the time must be a number of seconds, not {time!r}")
        if self.time is None or float(time) <= self.time:
            return 1.0
        return min(frames_between(self.time, min(float(time), self.time + 1e9), self.settings.frame_rate), 1e6)

    def record(self, report: np.ndarray, time: Any, detections: int) -> tuple[np.ndarray, list[int]]:
        """Take a frame's report `[N, 8]`. Gives the visible tracks in their detections' order, and the ended ids."""
        self.report, self.time = report, None if time is None else float(time)
        index = report[:, Reported.INDEX]
        tracks = report.take(index.argsort()[np.count_nonzero(index < 0) :], 0)
        gone = self.alive.difference(report[:, Reported.ID].tolist())
        self.alive -= gone
        self.alive.update(tracks[:, Reported.ID].tolist())
        if self.offset:
            tracks[:, Reported.ID] += self.offset
        if detections and self.frames_without_track < math.inf:
            self._watch_start(tracks)
        return tracks, self.public(gone) if gone else []

    def velocities(self, ids: np.ndarray, velocities: np.ndarray) -> np.ndarray:
        """`[K, 3]` id and velocity of the last frame's tracks, from those of the slots: `[N]` and `[N, 2]`."""
        shown = np.zeros((0, 8)) if self.report is None else self.report[self.report[:, Reported.INDEX] >= 0]
        wanted, order = shown[shown[:, Reported.INDEX].argsort(), Reported.ID], ids.argsort()
        return np.column_stack([wanted + self.offset, velocities[order[ids[order].searchsorted(wanted)]]])

    def public(self, ids: set[float]) -> list[int]:
        """`ids` as the caller knows them."""
        return sorted(int(own) + self.offset for own in ids)

    def lost(self) -> np.ndarray:
        """`[K, 8]` the tracks that the last frame did not show."""
        report = np.zeros((0, 8)) if self.report is None else self.report
        tracks = report[report[:, Reported.INDEX] == LOST]
        tracks[:, Reported.ID] += self.offset
        return tracks[tracks[:, Reported.ID].argsort()]

    def count_malformed(self, count: int) -> None:
        """Add to the count, with a warning the first time."""
        if count and not self.malformed:
            self._warn("detections with NaN, inf or no area are ignored; boxes must be x1, y1, x2, y2")
        self.malformed += count

    def _watch_start(self, tracks: np.ndarray) -> None:
        self.frames_without_track = math.inf if len(tracks) else self.frames_without_track + 1
        if self.frames_without_track == _FRAMES_WITHOUT_TRACK:
            self._warn(
                f"no track has started in {_FRAMES_WITHOUT_TRACK} frames with detections. If the scores are low, lower "
                f"{thresholds(self.settings)}"
            )
        if len(tracks) and np.abs(tracks[:, Reported.BOX]).max() <= 2:
            self._warn("the boxes look normalised to 0..1; scale them to pixels for the best result")

    def _warn(self, message: str) -> None:
        warnings.warn(f"stream {self.name!r}: {message}", stacklevel=2)
