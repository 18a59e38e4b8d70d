"""Where a job's time goes."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

STAGES = (
    "loading",
    "reading",
    "decoding",
    "detector",
    "re-identification",
    "camera motion",
    "tracking",
    "post-processing",
    "writing",
    "drawing",
)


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
