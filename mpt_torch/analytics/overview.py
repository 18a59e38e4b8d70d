"""What is kept of all sources for the report and the terminal. It does not grow with their number."""

import heapq
import pickle
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from mpt_torch.analytics.finding import Entry
from mpt_torch.analytics.tally import Row, Tally
from mpt_torch.analytics.timeline import DAY, HOUR, Timeline, in_words, merged
from mpt_torch.sites.clocks import local_time
from mpt_torch.sites.ground import Ground
from mpt_torch.streams.stored_cameras import StoredCamera

LISTED = 200  # sources in the report's table
_SHOWN = {"hours": "%a %Y-%m-%d %H:%M %Z", "days": "%a %Y-%m-%d"}
_LENGTHS = {"hours": HOUR, "days": DAY}
_EXAMPLES = 3
_MOST_NOTES = 20  # and as many failures


@dataclass
class Total:
    """A number of tracks, crossings or visits, and how long they took."""

    count: int = 0
    lengths: dict[str, float] = field(default_factory=lambda: defaultdict(float))  # summed, by unit
    measured: Counter[str] = field(default_factory=Counter)
    metres: float = 0.0
    placed: int = 0  # those that have metres
    seconds_placed: float = 0.0

    def mean(self) -> str:
        """The mean length in words; two of them where only some sources have times."""
        means = (f"{self.lengths[unit] / count:,.1f} {unit}" for unit, count in self.measured.items() if count)
        return " or ".join(means)


@dataclass
class Period:
    """An hour or a day, over all sources and classes."""

    covered: float = 0.0  # seconds with data, summed
    length: float = 0.0  # summed likewise
    counts: Counter[tuple[str, str, str]] = field(default_factory=Counter)  # by what, name and direction


class Totals:
    """Sums over tallies.

    Attributes:
        totals: by what is counted, the name of the line or zone, the class and the direction.
        periods: for `hours` and for `days`, by their start and how the clock shows it.
    """

    def __init__(self) -> None:
        self.totals: dict[tuple[str, str, str, str], Total] = defaultdict(Total)
        self.periods: dict[str, dict[tuple[float, str], Period]] = {name: defaultdict(Period) for name in _SHOWN}

    def take(self, tally: Tally) -> None:
        """Add a source's."""
        unit = tally.result.unit
        for own in tally.rows["totals"]:
            total = self.totals[own["what"], own["name"] or "", _label(own), own["direction"] or ""]
            total.count += own["count"]
            if (mean := own[f"mean_{unit}"]) is not None:
                total.lengths[unit] += mean * own["count"]
                total.measured[unit] += own["count"]
        for track in tally.rows["tracks"]:
            if "metres" in track and unit == "seconds":
                total = self.totals["tracks", "", _label(track), ""]
                total.metres, total.placed = total.metres + track["metres"], total.placed + 1
                total.seconds_placed += track["seconds"]
        for name, form in _SHOWN.items():
            for (start, end, covered), rows in groupby(tally.rows[name], itemgetter("start", "end", "covered")):
                shown = local_time(start, tally.timeline.zone).strftime(form)
                period = self.periods[name][start, shown + " and on" * (end - start > 2 * _LENGTHS[name])]
                period.covered, period.length = period.covered + covered, period.length + end - start
                for row in rows:
                    period.counts[row["what"], row["name"] or "", row["direction"] or ""] += row.get("count", 0)

    @property
    def has_classes(self) -> bool:
        """False where all tracks are of class 0 and it has no name, as in MOTChallenge text."""
        return any(label != "0" for _, _, label, _ in self.totals)

    def count(self, what: str) -> int:
        """All tracks, crossings or visits."""
        return sum(total.count for key, total in self.totals.items() if key[0] == what)


def _label(row: Row) -> str:
    return row["class_name"] or str(row["class"])


class Overview(Totals):
    """Totals over all sources, the busiest of them, and what the user should know.

    The tallies of those that get `pictures` wait on disk until it is closed, since a second reading of a file that
    grows would give other totals.

    Attributes:
        failures: the first few, as sentences.
        site: the site's own tracks. With `has_site`, `timeline`, `class_names` and `views` are gathered for them.
    """

    def __init__(self, pictures: int, has_site: bool = False) -> None:
        super().__init__()
        self.sources = self.failed = self._untold = 0
        self.failures: list[str] = []
        self.site: Tally | None = None
        self.timeline = Timeline(np.zeros((0, 2)))
        self.class_names: dict[int, str] = {}
        self.views: dict[str, tuple[Ground, tuple[int, int] | None]] = {}  # each camera's ground and size
        self._pictures, self._has_site = pictures, has_site
        self._busiest: list[tuple[int, int, Row]] = []
        self._pictured: list[tuple[int, int, str]] = []
        self._folder = TemporaryDirectory(prefix="mpt-count-") if pictures else None
        self._notes: Counter[str] = Counter()
        self._examples: dict[str, list[str]] = defaultdict(list)

    def add(self, entry: Entry, tally: Tally) -> None:
        """Take in a source that was counted."""
        self.sources += 1
        self.take(tally)
        (row,), result = tally.rows["sources"], tally.result
        heapq.heappush(self._busiest, (row["tracks"], -self.sources, row))
        if len(self._busiest) > max(LISTED, self._pictures):
            heapq.heappop(self._busiest)
        if self._pictures:
            self._set_aside(entry, tally)
        if self._has_site and (tally.places is not None or result.shares_ids):
            self.timeline = replace(
                tally.timeline, coverage=merged(np.vstack([self.timeline.coverage, tally.timeline.coverage]))
            )
            self.class_names |= result.class_names
            self.views |= {entry.name: (result.ground, result.size)} if result.ground else {}
        for note in (*result.notes, *_misplaced(tally), *_missing(tally)):
            self.note(entry.name, note)

    def _set_aside(self, entry: Entry, tally: Tally) -> None:
        rank = len(tally.rows["tracks"]), -self.sources, entry.name
        if len(self._pictured) == self._pictures:
            if rank < self._pictured[0]:
                return
            self._file(heapq.heappop(self._pictured)[1]).unlink()
        heapq.heappush(self._pictured, rank)
        with self._file(rank[1]).open("wb") as file:
            pickle.dump((entry.tracks if isinstance(entry.tracks, Path | StoredCamera) else None, tally), file, -1)

    def _file(self, number: int) -> Path:
        assert self._folder is not None
        return Path(self._folder.name, str(-number))

    @property
    def pictured(self) -> list[str]:
        """The names of the sources that get pictures, in the order in which they were counted."""
        return [name for _, _, name in sorted(self._pictured, key=lambda kept: -kept[1])]

    def tallies(self) -> Iterator[tuple[Path | StoredCamera | None, Tally]]:
        """Give those sources one at a time, each with what it was read from."""
        for _, number, _ in sorted(self._pictured, key=lambda kept: -kept[1]):
            with self._file(number).open("rb") as file:
                yield pickle.load(file)

    def close(self) -> None:
        """Remove what waited on disk."""
        if self._folder:
            self._folder.cleanup()

    def fail(self, name: str, error: str) -> None:
        """Take in a source that could not be counted."""
        self.failed += 1
        self.failures += [f"{name}: {error}"][: _MOST_NOTES - len(self.failures)]

    def note(self, name: str, note: str) -> None:
        """Remember a sentence about a source. Those with the same words are told once."""
        if note not in self._notes and len(self._notes) == _MOST_NOTES:
            self._untold += 1
            return
        self._notes[note] += 1
        self._examples[note] += [name][: _EXAMPLES - len(self._examples[note])]

    def notes(self) -> list[str]:
        """The failures, and then each note after the sources that it concerns."""
        failures = [f"not counted: {failure}" for failure in self.failures]
        if unlisted := self.failed - len(failures):
            failures.append(f"{unlisted:,} more sources were not counted; the table of sources says why")
        more = {note: f" and {count - _EXAMPLES:,} more" * (count > _EXAMPLES) for note, count in self._notes.items()}
        notes = [f"{', '.join(names)}{more[note]}: {note}" for note, names in self._examples.items()]
        return failures + notes + [f"{self._untold:,} more notes are left out"] * bool(self._untold)

    def busiest(self, most: int) -> list[Row]:
        """The rows of `sources` that have the most tracks, in the order in which they were counted."""
        return [row for _, _, row in sorted(heapq.nlargest(most, self._busiest), key=lambda kept: -kept[1])]


def _missing(tally: Tally) -> list[str]:
    if not len(gaps := np.diff(tally.timeline.gaps)):
        return []
    stretches = f"{len(gaps):,} stretches" if len(gaps) > 1 else "one stretch"
    return [f"there is no data for {in_words(gaps.sum())}, in {stretches}; gaps.csv says when"]


def _misplaced(tally: Tally) -> list[str]:
    """Coordinates in the wrong unit would count nothing, in silence."""
    shapes, result = [*tally.regions.lines.values(), *tally.regions.zones.values()], tally.result
    if not shapes or not len(result.boxes):
        return []
    if result.is_relative != all(np.abs(points).max() <= 2 for points in shapes):
        units = ("pixels", "shares of the picture, from 0 to 1")
        return [f"the boxes are in {units[result.is_relative]}, and lines and zones must be too"]
    if result.size and any((points.min(0) > result.size[::-1]).any() or (points.max(0) < 0).any() for points in shapes):
        return [f"a line or a zone lies outside the picture, which is {result.size[1]} wide and {result.size[0]} high"]
    return []
