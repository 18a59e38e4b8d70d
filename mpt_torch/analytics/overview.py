"""What is kept of all sources for the report and the terminal. It does not grow with their number."""

import heapq
from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np

from mpt_torch.analytics.results import Entry
from mpt_torch.analytics.tally import Row, Tally

LISTED = 200  # sources in the report's table
_EXAMPLES = 3
_MOST_NOTES = 20  # and as many failures


@dataclass
class Total:
    """A number of tracks, crossings or visits, and how long they took."""

    count: int = 0
    lengths: dict[str, float] = field(default_factory=lambda: defaultdict(float))  # summed, by unit
    measured: Counter[str] = field(default_factory=Counter)

    def mean(self) -> str:
        """The mean length in words; two of them where only some sources have times."""
        means = (f"{self.lengths[unit] / count:,.1f} {unit}" for unit, count in self.measured.items() if count)
        return " or ".join(means)


class Overview:
    """Totals over all sources, the busiest of them, and what the user should know.

    Attributes:
        totals: by what is counted, the name of the line or zone, the class and the direction.
        failures: the first few, as sentences.
    """

    def __init__(self, kept: int) -> None:
        self.sources = self.failed = self._untold = 0
        self.totals: dict[tuple[str, str, str, str], Total] = defaultdict(Total)
        self.failures: list[str] = []
        self._kept = max(kept, LISTED)
        self._busiest: list[tuple[int, int, Entry, Row]] = []
        self._notes: Counter[str] = Counter()
        self._examples: dict[str, list[str]] = defaultdict(list)

    def add(self, entry: Entry, tally: Tally) -> None:
        """Take in a source that was counted."""
        self.sources += 1
        (row,) = tally.rows["sources"]
        heapq.heappush(self._busiest, (row["tracks"], -self.sources, entry, row))
        if len(self._busiest) > self._kept:
            heapq.heappop(self._busiest)
        for own in tally.rows["totals"]:
            label = own["class_name"] or str(own["class"])
            total = self.totals[own["what"], own["name"] or "", label, own["direction"] or ""]
            total.count += own["count"]
            if (mean := own[f"mean_{row['unit']}"]) is not None:
                total.lengths[row["unit"]] += mean * own["count"]
                total.measured[row["unit"]] += own["count"]
        for note in (*tally.result.notes, *_misplaced(tally)):
            self._note(entry.name, note)

    def fail(self, name: str, error: str) -> None:
        """Take in a source that could not be counted."""
        self.failed += 1
        self.failures += [f"{name}: {error}"][: _MOST_NOTES - len(self.failures)]

    def _note(self, name: str, note: str) -> None:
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

    @property
    def has_classes(self) -> bool:
        """False where all tracks are of class 0 and it has no name, as in MOTChallenge text."""
        return any(label != "0" for _, _, label, _ in self.totals)

    def count(self, what: str) -> int:
        """All tracks, crossings or visits."""
        return sum(total.count for key, total in self.totals.items() if key[0] == what)

    def busiest(self, most: int) -> list[tuple[Entry, Row]]:
        """The sources with the most tracks, and their rows of `sources`, in the order in which they were counted."""
        chosen = sorted(heapq.nlargest(most, self._busiest), key=lambda kept: -kept[1])
        return [(entry, row) for _, _, entry, row in chosen]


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
