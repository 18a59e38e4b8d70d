"""What one process does with its share of a job, by itself, beside another or as a Dask worker."""

import socket
import threading
import warnings
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import torch

from mpt_torch import __version__
from mpt_torch.archive.batching import Batcher
from mpt_torch.archive.faults import raise_if_general
from mpt_torch.archive.finished import is_drawn, read_record
from mpt_torch.archive.job import Job, Task
from mpt_torch.archive.progress import Outcome, Progress, Tally
from mpt_torch.system.devices import DeviceLostError, choose_device
from mpt_torch.system.replacing import HIDDEN
from mpt_torch.system.stages import Stopwatch
from mpt_torch.system.terminal import stage_status
from mpt_torch.vision.perception import Perception

_MOST_VIDEOS, _MOST_STORED = 64, 1024  # in a share; a worker's batch drains at the end of each
_REPORT_EVERY = 1.0  # seconds
_BUSY = threading.Lock()  # two users' jobs take turns at a worker's device
_LOADED: dict[str, tuple[str, Perception]] = {}  # for the last job, by its topic


class Order(NamedTuple):
    """A share of a job."""

    job: Job
    tasks: list[Task]
    scale: float  # the job's size over the share's
    topic: str  # for progress; each run of a job has its own


class Report(NamedTuple):
    """What became of a share."""

    outcomes: list[Outcome]
    seconds: dict[str, float]
    warnings: list[str]
    descriptions: list[str]
    looks: Counter[str]
    device_failure: str | None  # which ended the share early, and leaves the worker of no use

    def add_to(self, tally: Tally) -> None:
        """Count it in the whole job's `tally`, and repeat its warnings."""
        for message in self.warnings:
            warnings.warn(message, stacklevel=2)
        for outcome in self.outcomes:
            tally.conclude(outcome)
        tally.spend(self.seconds)
        tally.looks += self.looks
        for description in self.descriptions:
            tally.describe(description)


def next_share(job: Job, waiting: deque[Task], weight: float) -> list[Task]:
    """Take the first of the `waiting` tasks, up to about this `weight`."""
    most = _MOST_VIDEOS if job.decodes(waiting[0].source) else _MOST_STORED
    share = [waiting.popleft()]
    while waiting and (weight := weight - share[-1].weight) > 0 and len(share) < most:
        share.append(waiting.popleft())
    return share


def still_to_do(job: Job, tasks: Sequence[Task], tally: Tally) -> list[Task]:
    """Conclude those of a dead worker's tasks that it had finished, and give the others."""
    left = []
    for task in (task for task in tasks if task.source.name not in tally.outcomes):
        if (record := read_record(job, task)[0]) and is_drawn(job, task.source, record):
            tally.conclude(Outcome.of(task.source.name, "done", record))
        else:
            left.append(task)
    return left


def run_tasks(job: Job, tasks: Sequence[Task], perception: Perception, tally: Tally, scale: float = 1) -> None:
    """Give each task its outcome in `tally`, in this process. `scale` is the whole job's size over theirs."""
    perception.stopwatch, perception.looks = Stopwatch(), Counter()
    try:
        if job.render:
            from mpt_torch.archive.rendering import draw_finished  # only now, as it loads FFmpeg

            tasks = draw_finished(job, tasks, tally, perception.stopwatch)
        if tasks:
            Batcher(job, perception, tally, scale).run(tasks)
            tally.describe(perception.describe() or f"stored detections on {job.device}")
    except Exception as error:  # from outside any one video's work, such as loading the networks
        raise_if_general(error, job.device)
        raise
    finally:
        tally.spend(perception.stopwatch.seconds)
        tally.looks += perception.looks


class _Abandoned(BaseException):
    """The job's user has gone. Like Ctrl-C, this is no video's fault."""


class _Relay(Tally):
    """Passes progress on to the job's user, and stops the work once nobody waits for it."""

    def __init__(self, topic: str) -> None:
        from distributed import get_worker

        super().__init__()
        self._worker, self._topic = get_worker(), topic
        self._key = self._worker.get_current_task()
        self._news: dict[str, tuple[float, float, int, bool]] = {}

    def advance(self, name: str, progress: Progress) -> None:
        self._check_wanted()
        self._news[name] = (float(progress.first_share), float(progress.share), progress.frames, progress.own_pace)

    def conclude(self, outcome: Outcome) -> None:
        self.outcomes[outcome.name] = outcome
        self._check_wanted()
        if outcome.status == "done" and outcome.frames:  # the outcome itself comes only with the share's report
            self._news[outcome.name] = (self._news.get(outcome.name, (0.0,))[0], 1.0, outcome.frames, False)

    def _check_wanted(self) -> None:
        task = self._worker.state.tasks.get(self._key)
        if task is None or task.state == "cancelled":
            raise _Abandoned

    @contextmanager
    def reporting(self) -> Iterator[None]:
        """Report from a thread, which is heard during a long stage too."""
        ended = threading.Event()

        def report() -> None:
            sent: dict[str, tuple[float, float, int, bool]] = {}
            while not ended.wait(_REPORT_EVERY):
                news = {name: latest for name, latest in self._news.copy().items() if sent.get(name) != latest}
                state = {"address": self._worker.address, "stage": stage_status(), "elapsed": self.elapsed}
                self._worker.log_event(self._topic, state | {"progress": news})
                sent |= news

        threading.Thread(target=report, daemon=True).start()
        try:
            yield
        finally:
            ended.set()


def run_share(version: str, order: Order) -> Report | None:
    """Run in a worker's thread, with as many cores as the worker has threads."""
    from distributed import get_worker

    job, host = order.job, socket.gethostname()
    if version != __version__:
        raise ValueError(f"the worker on {host} has mpt_torch {__version__}, and this machine has {version}")
    if not (job.output / HIDDEN).is_dir():
        raise OSError(f"the worker on {host} cannot see {job.output}; all machines need the files at the same paths")
    with _BUSY, warnings.catch_warnings(record=True) as caught:
        torch.set_num_threads(get_worker().state.nthreads)
        relay, failure = _Relay(order.topic), None
        try:
            device, perception = _equipment(order)
            with relay.reporting():
                run_tasks(replace(job, device=device), order.tasks, perception, relay, order.scale)
        except _Abandoned:
            return None
        except DeviceLostError as error:
            failure = f"on {host}, {error}"
    messages = [str(warning.message) for warning in caught]
    return Report(list(relay.outcomes.values()), relay.seconds, messages, relay.descriptions, relay.looks, failure)


def _equipment(order: Order) -> tuple[str, Perception]:
    """Give the worker's device and networks, which are kept from share to share so that they load once."""
    if order.topic not in _LOADED:
        _LOADED.clear()
        try:
            device = choose_device(order.job.device).device
        except ValueError as error:  # other workers may have that device
            raise DeviceLostError(str(error)) from None
        _LOADED[order.topic] = device, Perception(order.job.networks, device)
    return _LOADED[order.topic]
