"""What a Dask worker does with its share of a job."""

import functools
import socket
import threading
import time
import warnings
from dataclasses import replace
from typing import NamedTuple

import torch

from mpt_torch import __version__
from mpt_torch.archive.batching import Batcher
from mpt_torch.archive.job import Job, Task
from mpt_torch.archive.progress import Outcome, Progress, Tally
from mpt_torch.archive.records import HIDDEN, recipe_of
from mpt_torch.system.stopwatch import Stopwatch
from mpt_torch.vision.perception import Networks, Perception

_REPORT_EVERY = 1.0  # seconds
_BUSY = threading.Lock()  # two users' jobs take turns at a worker's device


class Order(NamedTuple):
    """A share of a job."""

    job: Job
    tasks: list[Task]
    scale: float  # the job's size over the share's
    topic: str  # for progress


class Report(NamedTuple):
    """What became of a share."""

    outcomes: list[Outcome]
    seconds: dict[str, float]
    warnings: list[str]


class _Abandoned(BaseException):
    """The job's user has gone. Like Ctrl-C, this is no video's fault."""


class _Relay(Tally):
    """Passes progress on to the job's user, and stops the work once nobody waits for it."""

    def __init__(self, topic: str) -> None:
        from distributed import get_worker

        super().__init__()
        self._worker, self._topic, self._sent = get_worker(), topic, time.monotonic()
        self._key = self._worker.get_current_task()
        self._news: dict[str, tuple[float, float, int]] = {}

    def advance(self, name: str, progress: Progress) -> None:
        task = self._worker.state.tasks.get(self._key)
        if task is None or task.state == "cancelled":
            raise _Abandoned
        self._news[name] = (float(progress.first_share), float(progress.share), progress.frames)
        if time.monotonic() - self._sent > _REPORT_EVERY:
            self._worker.log_event(self._topic, {"progress": self._news})
            self._news, self._sent = {}, time.monotonic()

    def conclude(self, outcome: Outcome) -> None:
        self.outcomes[outcome.name] = outcome


@functools.lru_cache(maxsize=1)
def _perception(networks: Networks, device: str, recipe: str) -> Perception:
    """Kept from share to share, so that the networks load once. The `recipe` changes with the weights' files."""
    return Perception(networks, device)


def run_share(version: str, order: Order) -> Report | None:
    """Run in a worker's thread, with as many cores as the worker has threads."""
    from distributed import get_worker

    job, host = order.job, socket.gethostname()
    if version != __version__:
        raise ValueError(f"the worker on {host} has mpt_torch {__version__}, and this machine has {version}")
    if not (job.output / HIDDEN).is_dir():
        raise OSError(f"the worker on {host} cannot see {job.output}; all machines need the files at the same paths")
    if job.device == "auto":
        job = replace(job, device="cuda" if torch.cuda.is_available() else "cpu")
    with _BUSY, warnings.catch_warnings(record=True) as caught:
        torch.set_num_threads(get_worker().state.nthreads)
        perception, relay = _perception(job.networks, job.device, recipe_of(job)), _Relay(order.topic)
        perception.stopwatch = Stopwatch()
        try:
            Batcher(job, perception, relay, order.scale).run(order.tasks)
        except _Abandoned:
            return None
    return Report(list(relay.outcomes.values()), perception.stopwatch.seconds, [str(own.message) for own in caught])
