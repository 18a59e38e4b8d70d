"""What has become of a job's sources so far, and how long the rest will take."""

import time
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from mpt_torch import __version__
from mpt_torch.archive.job import Task
from mpt_torch.archive.records import Record
from mpt_torch.system.stages import STAGES, seconds_preparing


@dataclass(frozen=True)
class Outcome:
    """The end of one source."""

    name: str
    status: Literal["done", "skipped", "failed"]
    count: int = 0  # of tracks; of detections for `mpt detect`
    frames: int = 0  # that this run took
    resumed_at: int | None = None  # the first frame after the checkpoint
    error: str | None = None
    notes: tuple[str, ...] = ()  # what its user should know, such as an assumed frame rate
    only_drawn: bool = False  # its result was finished, and this run added the video
    earlier: bool = False  # its result is that of an earlier version

    @classmethod
    def of(cls, name: str, status: Literal["done", "skipped"], record: Record, only_drawn: bool = False) -> "Outcome":
        """Describe a source whose result was found finished."""
        earlier = record.release != __version__
        return cls(name, status, record.count, notes=tuple(record.notes), only_drawn=only_drawn, earlier=earlier)


class Progress(NamedTuple):
    """How far a source has got."""

    first_share: float  # where this run found it, in 0..1
    share: float
    frames: int
    own_pace: bool = False  # it is hardly quicker once the others have ended, as with stored detections


class Tally:
    """Takes the runner's reports. Another thread may read it meanwhile."""

    def __init__(self) -> None:
        self.outcomes: dict[str, Outcome] = {}
        self.changes: dict[str, str] = {}  # why an earlier result no longer holds
        self.descriptions: list[str] = []  # of the devices, engines and choices that were used, each once
        self.worker_stages: dict[str, str] = {}  # the long stage that each of a cluster's workers is in
        self.seconds = dict.fromkeys(STAGES, 0.0)
        self.looks: Counter[str] = Counter()  # frames by how the detector looked at them
        self.total = self.frames = 0
        self.started = time.monotonic()
        self._origin = working_clock()
        self._reported = 0.0  # `elapsed` when frames last came in
        self._weights: dict[str, int] = {}
        self._under_way: dict[str, tuple[Progress, float]] = {}  # each with the time of its first report
        self._all = self._unbegun = self._ended = self._gained = 0.0  # weights; `_gained` is what the frames covered

    def begin(self, tasks: Sequence[Task]) -> None:
        """Take on more work, beside the sources that have their outcome already."""
        if not self.frames:
            self.start_clock()
        self._weights |= {task.source.name: task.weight for task in tasks}
        self._all += (added := sum(task.weight for task in tasks))
        self._unbegun += added
        self.total = len(self.outcomes) + len(tasks)

    def start_clock(self, seconds_ago: float = 0.0) -> None:
        """Say when the work began from which the pace is judged."""
        self._origin = working_clock() - seconds_ago

    def advance(self, name: str, progress: Progress) -> None:
        """Note that a source has been opened, or has got further."""
        if name in self.outcomes or name not in self._weights:
            return
        weight = self._weights[name]
        self._unbegun -= weight * (name not in self._under_way)
        before, since = self._under_way.get(name, (Progress(0, 0, 0), self.elapsed))
        self._gained += weight * ((progress.share - progress.first_share) - (before.share - before.first_share))
        if progress.frames > before.frames:
            self._reported = self.elapsed
        self.frames += progress.frames - before.frames
        self._under_way[name] = progress, since

    def conclude(self, outcome: Outcome) -> None:
        """Note that a source has ended."""
        last, _ = self._under_way.get(outcome.name, (Progress(0, 0, 0), 0))
        frames = max(outcome.frames, last.frames)
        # What was never read took no time, and says nothing of the pace.
        share = 1 if outcome.status == "done" and frames else last.share
        self.advance(outcome.name, Progress(last.first_share, share, frames))
        if self._under_way.pop(outcome.name, None):
            self._ended += self._weights[outcome.name]
        self.outcomes[outcome.name] = outcome

    def announce(self, line: str | None) -> None:
        """Take word of a file of the whole site, if one was written."""

    def spend(self, seconds: Mapping[str, float]) -> None:
        """Add a runner's time in each stage."""
        for stage, spent in seconds.items():
            self.seconds[stage] += spent

    def describe(self, description: str) -> None:
        """Add what a runner ran on."""
        if description and description not in self.descriptions:
            self.descriptions.append(description)

    def having(self, status: str) -> list[Outcome]:
        """List the outcomes of one kind."""
        return [outcome for outcome in list(self.outcomes.values()) if outcome.status == status]

    def note_on_earlier(self, remedy: str) -> str | None:
        """Say how many results of an earlier version were kept, and that `remedy` does them again."""
        if not (count := sum(outcome.earlier for outcome in self.outcomes.values())):
            return None
        kept = "1 result is" if count == 1 else f"{count:,} results are"
        return (
            f"{kept} from an earlier version of mpt_torch, which may have tracked less well; {remedy} redoes the work"
        )

    @property
    def elapsed(self) -> float:
        """Seconds of work, without loading, compiling and waiting."""
        return max(working_clock() - self._origin, 1e-9)

    @property
    def rate(self) -> float:
        """Frames a second, up to the last report: those of the round under way are not counted yet."""
        return self.frames / self._reported if self._reported else 0.0

    @property
    def share(self) -> float:
        """The share of this run's time that has passed; or of its bytes, while the pace is unknown."""
        if (left := self.seconds_left) is not None:
            return self.elapsed / (self.elapsed + left)
        return self._ended / self._all if self._all else 0

    @property
    def seconds_left(self) -> float | None:
        """The time left at the pace so far. Bytes count only for sources that have given no frame."""
        if not self.frames or self._gained <= 0:
            return None
        elapsed, frames, unknown, slowest = self._reported, 0.0, self._unbegun, 0.0
        for name, (progress, since) in list(self._under_way.items()):
            if (gain := progress.share - progress.first_share) <= 0:
                unknown += self._weights[name] * (1 - progress.share)
                continue
            frames += progress.frames * (1 - progress.share) / gain
            if progress.own_pace:
                slowest = max(slowest, (elapsed - since) * (1 - progress.share) / gain)
        left = max(elapsed * (frames / self.frames + unknown / self._gained), slowest)
        waited = self.elapsed - elapsed
        return max(left - waited, min(left, waited) / 4)  # an estimate that has run out was too low


def working_clock() -> float:
    """Read a clock that is put back by the time that each loading, compiling or waiting has taken."""
    return time.monotonic() - seconds_preparing()
