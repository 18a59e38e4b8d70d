"""What has become of a job's sources so far."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from mpt_torch.archive.job import Task
from mpt_torch.system.stopwatch import STAGES


@dataclass(frozen=True)
class Outcome:
    """The end of one source."""

    name: str
    status: Literal["done", "skipped", "failed"]
    count: int = 0  # of tracks; of detections for `mpt detect`
    frames: int = 0  # that this run took
    resumed_at: int | None = None  # the first frame after the checkpoint
    error: str | None = None


class Progress(NamedTuple):
    """How far a source has got."""

    first_share: float  # where this run found it, in 0..1
    share: float
    frames: int


class Tally:
    """Takes the runner's reports. Another thread may read it meanwhile."""

    def __init__(self) -> None:
        self.outcomes: dict[str, Outcome] = {}
        self.changes: dict[str, str] = {}  # why an earlier result no longer holds
        self.seconds = dict.fromkeys(STAGES, 0.0)
        self.total = self.frames = 0
        self.started = self._working_since = time.monotonic()
        self._weights: dict[str, int] = {}
        self._progress: dict[str, Progress] = {}
        self._all = self._left = self._gained = 0.0

    def begin(self, tasks: Sequence[Task]) -> None:
        """The work that is left, beside the sources that have their outcome already."""
        self._weights = {task.source.name: task.weight for task in tasks}
        self._all = self._left = sum(self._weights.values())
        self.total = len(self.outcomes) + len(tasks)

    def advance(self, name: str, progress: Progress) -> None:
        """A source has got further."""
        if name in self.outcomes or name not in self._weights:
            return
        if not self.frames:  # loading the networks says nothing of the pace
            self._working_since = time.monotonic()
        before = self._progress.get(name, Progress(0, 0, 0))
        step = (progress.share - before.share) * self._weights[name]
        self._left -= step
        self._gained += step - (progress.first_share - before.first_share) * self._weights[name]
        self.frames += progress.frames - before.frames
        self._progress[name] = progress

    def conclude(self, outcome: Outcome) -> None:
        """A source has ended."""
        last = self._progress.get(outcome.name, Progress(0, 0, 0))
        # The part of a failed source that was never read took no time.
        unread = 1 - last.share if outcome.status == "failed" else 0
        self.advance(outcome.name, Progress(last.first_share + unread, 1, max(outcome.frames, last.frames)))
        self._progress.pop(outcome.name, None)
        self.outcomes[outcome.name] = outcome

    def spend(self, seconds: Mapping[str, float]) -> None:
        """Add a runner's time in each stage."""
        for stage, spent in seconds.items():
            self.seconds[stage] += spent

    def having(self, status: str) -> list[Outcome]:
        """The outcomes of one kind."""
        return [outcome for outcome in list(self.outcomes.values()) if outcome.status == status]

    @property
    def share(self) -> float:
        """Of this run's work, in 0..1."""
        return min(max(1 - self._left / self._all, 0), 1) if self._all else 0

    @property
    def rate(self) -> float:
        """Frames a second."""
        return self.frames / max(time.monotonic() - self._working_since, 1e-9)

    @property
    def seconds_left(self) -> float | None:
        """At the pace so far."""
        elapsed = time.monotonic() - self._working_since
        return max(self._left, 0) * elapsed / self._gained if self._gained > 0 else None
