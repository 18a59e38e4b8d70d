"""A source's time: when it has data, and its division into intervals, hours and days."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime, timedelta, tzinfo
from itertools import pairwise

import numpy as np

from mpt_torch.sites.clocks import iso_time, local_time

HOUR, DAY = 3600.0, 86400.0
_MOST_ALIKE = 1000  # periods in a row in which nothing changes; more are joined into one
_ROUNDING = 1e-6  # keeps 0.3 s in the interval that begins at 3 x 0.1 s
_JUST_BEFORE = 1e-4


@dataclass(frozen=True)
class Timeline:
    """Moments are Unix times if there is a clock, else seconds from the video's start, or else frames."""

    coverage: np.ndarray  # [N, 2] the start and the end of each stretch with data, in order
    origin: float = 0.0  # where intervals begin if there is no clock
    has_clock: bool = False
    zone: tzinfo | None = None  # None is the machine's

    @property
    def gaps(self) -> np.ndarray:
        """`[N - 1, 2]` the stretches without data."""
        return self.coverage.ravel()[1:-1].reshape(-1, 2)

    def clock(self, moment: float, timespec: str = "milliseconds") -> str | None:
        """Write a moment as ISO 8601 with the zone's offset, if there is a clock."""
        return iso_time(moment, self.zone, timespec) if self.has_clock else None

    def period(self, moment: float, length: float) -> tuple[float, float]:
        """Give the start and the end of the period of about this `length` that holds a moment.

        With a clock, periods count from midnight. Those of more than an hour follow the clock when it is changed, so
        a day may have 23 or 25 hours. Shorter ones keep their length, so an hour that repeats is there twice.
        """
        if not self.has_clock:
            start = self.origin + (moment - self.origin + _ROUNDING / 10) // length * length
            return round(start, 6), round(start + length, 6)
        shown = local_time(moment + _ROUNDING, self.zone).replace(tzinfo=None)
        midnight = datetime.fromordinal(shown.toordinal())
        if length >= DAY:
            days = min(round(length / DAY), 36500)
            first = midnight - timedelta((shown.toordinal() - 1) % days)  # so weeks begin on Mondays
            return self._unix(first), self._unix(first + timedelta(days))
        begins, ends = self._unix(midnight), self._unix(midnight + timedelta(1))
        if length <= HOUR:
            start = begins + (moment - begins + _ROUNDING) // length * length
            return round(start, 6), round(min(start + length, ends), 6)
        marks = [self._unix(midnight + timedelta(seconds=step)) for step in np.arange(0, DAY, length).tolist()]
        start = max(mark for mark in marks if mark <= moment + _ROUNDING)
        return start, min(mark for mark in (*marks, ends) if mark > start)

    def edges(self, length: float, changes: Iterable[float] = ()) -> np.ndarray:
        """Give the edges `[P + 1]` of the periods from the first data to the last.

        So that time and memory follow the rows, a very long stretch without any of the `changes` is one period.
        """
        ends = np.maximum(self.coverage[:, 1] - _JUST_BEFORE, self.coverage[:, 0])
        periods: list[tuple[float, float]] = []
        for moment in sorted([*changes, *self.coverage[:, 0].tolist(), *ends.tolist()]):
            if not periods or moment + 2 * _ROUNDING >= periods[-1][1]:
                periods.append(self.period(moment, length))
        edges = {edge for period in periods for edge in period}
        for (_, edge), (stop, _) in pairwise(periods):
            if stop - edge <= _MOST_ALIKE * length:
                while edge < stop and (following := self.period(edge + _JUST_BEFORE, length)[1]) > edge:
                    edges.add(edge := following)
        return np.array(sorted(edges))

    def covered(self, edges: np.ndarray) -> np.ndarray:
        """Tell how much `[P]` of each period has data."""
        if not len(self.coverage):
            return np.zeros(max(len(edges) - 1, 0))
        totals = np.cumsum(np.diff(self.coverage, axis=1) * (0, 1))
        return np.diff(np.interp(edges, self.coverage.ravel(), totals))

    def occupancy(self, stays: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the mean and the most `[P]` of those present in each period, NaN where it has no data.

        `stays` `[2, N]` holds the first and the last moment of each.
        """
        arrivals, departures = np.sort(stays, 1)
        knots = np.unique(np.concatenate([edges, stays.ravel(), self.coverage.ravel()]))
        knots = knots[(knots >= edges[0]) & (knots <= edges[-1])]
        left, period = knots[:-1], edges.searchsorted(knots[:-1] + _ROUNDING / 10, "right").clip(1, len(edges) - 1) - 1
        arrived, known = arrivals.searchsorted(left, "right"), self.covered(knots)
        sums = np.bincount(period, known * (arrived - departures.searchsorted(left, "right")), len(edges) - 1)
        most, seen = np.full(len(edges) - 1, np.nan), (known > 0) | np.isin(left, np.intersect1d(stays, self.coverage))
        np.fmax.at(most, period[seen], (arrived - departures.searchsorted(left))[seen])
        covered = self.covered(edges)
        return np.where(covered > 0, sums / np.maximum(covered, math.ulp(1)), most), most

    def _unix(self, shown: datetime) -> float:
        return shown.replace(tzinfo=self.zone).timestamp()


def merged(spans: np.ndarray) -> np.ndarray:
    """Sort `spans` `[N, 2]`, and join those that touch."""
    spans = spans[np.argsort(spans[:, 0], kind="stable")]
    ends = np.maximum.accumulate(spans[:, 1])
    begins = spans[:, 0] > np.concatenate([[-np.inf], ends])[:-1]
    return np.column_stack([spans[begins, 0], ends[np.roll(begins, -1)]])


def in_words(seconds: float) -> str:
    """Write a duration in its two largest units, as in `3 h 20 min`."""
    if seconds < 59.95:
        return f"{seconds:.1f}".removesuffix(".0") + " s"
    whole = round(seconds) if seconds < HOUR else round(seconds / 60) * 60
    parts = zip((whole // 3600, whole // 60 % 60, whole % 60), ("h", "min", "s"), strict=True)
    return " ".join(f"{number:,} {unit}" for number, unit in parts if number)
