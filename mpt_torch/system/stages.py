"""What a process is busy with, so that progress can name a long stage, and a summary say where the time went.

Code that may take long says so with `stage`, and prints nothing itself.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import timedelta

STAGES: tuple[str, ...] = ("loading", "reading", "decoding", "detector", "re-identification", "camera motion")
STAGES += ("tracking", "post-processing", "writing", "drawing")


@dataclass(eq=False)
class Stage:
    """A piece of work under way."""

    label: str
    done: float = 0
    total: float | None = None
    started: float = field(default_factory=time.monotonic)
    prepared: float = 0.0  # `seconds_preparing` as it began

    def __call__(self, done: float, total: float | None = None) -> None:
        """Report that `done` of `total` parts are finished."""
        self.done, self.total = done, total

    def __str__(self) -> str:
        elapsed, done, total = time.monotonic() - self.started, self.done, self.total
        if total and 0 < done < total:
            working = elapsed - (seconds_preparing() - self.prepared)
            return f"{self.label}, {percent(done / total)}, {duration(working * (total - done) / done)} left"
        return f"{self.label}, {duration(elapsed)} so far"


class _Process:
    stages: list[Stage] = []  # noqa: RUF012 (one for the process, innermost last)
    preparing = 0.0


@contextmanager
def stage(label: str, *, once: bool = False) -> Iterator[Stage]:
    """Name what the block does. Loading and compiling happen only `once`, and so say nothing of a job's pace.

    Example:
        with stage("drawing cam.mp4") as progress:
            for done, frame in enumerate(frames, 1):
                progress(done, len(frames))
    """
    own = Stage(label, started=time.monotonic(), prepared=_Process.preparing)
    _Process.stages.append(own)
    try:
        yield own
    finally:
        _Process.stages.remove(own)
        if once:  # whatever stages within it have added
            _Process.preparing = own.prepared + time.monotonic() - own.started


def current_stage(at_least: float = 1.0) -> Stage | None:
    """The innermost stage that has lasted for `at_least` seconds. Any thread may ask."""
    now = time.monotonic()
    return next((own for own in reversed(_Process.stages.copy()) if now - own.started >= at_least), None)


def seconds_preparing() -> float:
    """The time that this process has spent in finished stages that happen only once."""
    return _Process.preparing


def percent(share: float) -> str:
    """Of unfinished work, and so never 100%."""
    return f"{min(math.floor(share * 100), 99)}%"


def duration(seconds: float) -> str:
    """Rounded up, so that work that is left never shows as none."""
    return str(timedelta(seconds=max(math.ceil(min(seconds, 1e9)), 1)))


class Stopwatch:
    """Seconds on the clock for each of `STAGES`, as one thread spends them."""

    def __init__(self) -> None:
        self.seconds = dict.fromkeys(STAGES, 0.0)

    @contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        """Count the block towards `stage`."""
        start = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[stage] += time.perf_counter() - start
