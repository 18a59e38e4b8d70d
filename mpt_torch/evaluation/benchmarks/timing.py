"""Timing several contenders in turn, so that a drifting machine favours none."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

from mpt_torch.system.stages import stage

Rows = dict[str, dict[str, float | str]]


class Work(NamedTuple):
    """Something to time, and how many frames or matrices it gets through."""

    run: Callable[[], object]
    size: int


def seconds(run: Callable[[], object]) -> float:
    """Wall time of one call. Work on a device must end by reading its result."""
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def rates(works: Mapping[str, Work], runs: int) -> dict[str, float]:
    """Each work's size over its median time."""
    times = []
    with stage(f"timing {', '.join(works)}") as progress:
        for done in range(1, runs + 1):
            times.append({name: seconds(work.run) for name, work in works.items()})
            progress(done, runs)
    return {name: work.size / statistics.median(run[name] for run in times) for name, work in works.items()}


def compare(works: Mapping[str, Work], runs: int, unit: str = "frames/s") -> Rows:
    """Each work's rate, and its ratio to the first's."""
    found = rates(works, runs)
    return {name: {unit: round(rate), "ratio": rate / next(iter(found.values()))} for name, rate in found.items()}
