"""What a read has passed over: the frames lost to damage, and those after the last one that it gave."""

from dataclasses import dataclass, field
from typing import NamedTuple

HINT = "--skip-damaged tracks what can be decoded"


class Gap(NamedTuple):
    """Frames `first` to `last`, from `start` to `end` seconds. `last` is None if the rest of the video is lost."""

    first: int
    last: int | None  # before `first` where damage was met but no frame is known to be lost
    start: float
    end: float

    def describe(self) -> str:
        """A sentence for the user."""
        start, end = _clock(self.start), _clock(self.end)
        if self.last is None:
            return f"the frames from {self.first} on ({start}) are missing or damaged"
        if self.last < self.first:
            return f"there is damage near frame {self.first} ({start}), where frames may be missing"
        if self.last == self.first:
            return f"frame {self.first} ({start}) is damaged and was skipped"
        return f"frames {self.first} to {self.last} ({start} to {end}) are damaged and were skipped"


@dataclass
class ReadLog:
    """Filled in as `decode_frames` goes."""

    gaps: list[Gap] = field(default_factory=list)
    last_number: int = 0  # the last frame that was reached, even if a stride passed over it
    last_time: float = 0.0

    def lose(self, first: int, last: int | None, start: float, end: float) -> None:
        """Add a gap, as part of the one before if they touch."""
        if self.gaps and self.gaps[-1].last == first - 1:
            first, _, start, _ = self.gaps.pop()
        self.gaps.append(Gap(first, last, start, end))


def _clock(seconds: float) -> str:
    minutes, hundredths = divmod(round(max(seconds, 0) * 100), 6000)
    return f"{minutes // 60}:{minutes % 60:02}:{hundredths / 100:05.2f}"
