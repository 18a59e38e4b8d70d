"""The same job on a Dask cluster. Workers share the file system, so only names and counts cross the network."""

import logging
import os
import time
import uuid
import warnings
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from mpt_torch import __version__
from mpt_torch.archive.job import Job, Task
from mpt_torch.archive.progress import Outcome, Progress, Tally
from mpt_torch.archive.worker import Order, Report, next_share, run_share, still_to_do
from mpt_torch.system.devices import DeviceLostError
from mpt_torch.system.stages import stage

try:
    import dask
    from distributed import Client, Future, KilledWorker, Nanny, Scheduler, SpecCluster, wait
except ImportError:
    raise ImportError('--scheduler and --workers need Dask: pip install ".[cluster]" in a checkout') from None

_POLL = 0.5  # seconds between looks at which workers there are
_START = 120  # seconds
_FETCH = 30  # seconds for a finished share's report to arrive
_TRIES = 3  # workers that may die over one video before it counts as bad


@dataclass
class _Share:
    """Tasks that one worker runs as a batch."""

    tasks: list[Task]
    deaths: int = 0


def run_on_cluster(job: Job, tasks: Sequence[Task], tally: Tally) -> None:
    """Run `tasks` at the job's `scheduler`, which is an address or a file, or else on new local `workers`."""
    scheduler, workers = job.scheduler, job.workers
    target: dict[str, Any]
    with ExitStack() as stack:
        with stage("waiting for the cluster", once=True):
            if scheduler is None:
                target = {"address": stack.enter_context(_local_cluster(workers or 1, job.device))}
            elif scheduler.endswith(".json"):
                target = {"scheduler_file": _awaited(scheduler)}
            else:
                target = {"address": scheduler}
            client = stack.enter_context(Client(**target))
        _Dispatcher(client, job, tasks, tally).run()


def _awaited(file: str) -> str:
    """Wait a while for a scheduler that is still starting to write its file. Dask would wait for ever."""
    deadline = time.monotonic() + _START
    while not Path(file).exists():
        if time.monotonic() > deadline:
            raise FileNotFoundError(f"the scheduler file {file} did not appear within {_START} s")
        time.sleep(_POLL)
    return file


@contextmanager
def _local_cluster(workers: int, device: str) -> Iterator[SpecCluster]:
    """Start a cluster on the loopback address alone, so that Dask need not look for a route to find its own."""
    local = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {**local, "nthreads": max(torch.get_num_threads() // workers, 1), "memory_limit": 0}
    specs = {
        index: {"cls": Nanny, "options": {**options, "env": environment, "silence_logs": logging.CRITICAL}}
        for index, environment in enumerate(worker_environments(workers, device))
    }
    # Dask's default for malloc hands every large tensor back to the system, which slows the networks.
    with (
        dask.config.set({"distributed.nanny.pre-spawn-environ": {}}),
        SpecCluster(specs, {"cls": Scheduler, "options": {**local, "port": 0}}, silence_logs=logging.CRITICAL) as made,
    ):
        yield made


def worker_environments(workers: int, device: str) -> list[dict[str, str]]:
    """Hand out the GPUs in turn, one to each worker, unless `device` names one or none."""
    if device != "cuda":
        return [{} for _ in range(workers)]
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    gpus = visible.split(",") if visible else [str(index) for index in range(torch.cuda.device_count())]
    return [{"CUDA_VISIBLE_DEVICES": gpus[index % len(gpus)]} for index in range(workers)]


class _Dispatcher:
    """Keeps one share on each worker. Dask's own queue would hand a worker one for each of its threads."""

    def __init__(self, client: Client, job: Job, tasks: Sequence[Task], tally: Tally) -> None:
        self.client, self.job, self.tally = client, job, tally
        self.waiting = deque(sorted(tasks, key=lambda task: -task.weight))
        self.weight = sum(task.weight for task in tasks)
        self.orphans: deque[_Share] = deque()
        self.running: dict[str, tuple[Future, _Share]] = {}
        self.broken: dict[str, str] = {}  # the workers whose device has failed, and how
        self.heard: deque[dict[str, Any]] = deque()  # filled by the client's thread
        self.topic = f"mpt-{uuid.uuid4().hex}"

    def run(self) -> None:
        self.client.subscribe_topic(self.topic, self._hear)
        warned = False
        try:
            while self.waiting or self.orphans or self.running:
                workers = self.client.nthreads()
                for address in list(self.running):
                    self._collect(address, alive=address in workers)
                sound = [address for address in workers if address not in self.broken]
                if workers and not sound and (self.waiting or self.orphans):
                    raise DeviceLostError(f"no worker is left with a device: {self.broken[next(iter(workers))]}")
                idle = [address for address in sound if address not in self.running]
                for address, share in zip(idle, self._shares(len(idle), len(sound)), strict=False):
                    self._submit(address, share)
                if not workers and not warned:
                    warnings.warn("the scheduler has no workers; waiting for one", stacklevel=2)
                    warned = True
                self._wait()
        finally:
            with suppress(Exception):  # the scheduler may be what failed
                self.client.cancel([future for future, _ in self.running.values()])

    def _hear(self, event: tuple[float, dict[str, Any]]) -> None:
        self.heard.append(event[1])

    def _wait(self) -> None:
        if self.running:
            with suppress(TimeoutError, CancelledError):
                wait([future for future, _ in self.running.values()], _POLL, "FIRST_COMPLETED")
        elif self.waiting or self.orphans:
            time.sleep(_POLL)
        while self.heard:
            news = self.heard.popleft()
            if not self.tally.frames:  # the time that workers take to start says nothing of the pace
                self.tally.start_clock(news["elapsed"])
            for name, progress in news["progress"].items():
                self.tally.advance(name, Progress(*progress))
            self.tally.worker_stages.pop(news["address"], None)
            if news["stage"] and news["address"] in self.running:
                self.tally.worker_stages[news["address"]] = news["stage"]

    def _shares(self, count: int, workers: int) -> list[_Share]:
        """Cut up to `count` shares. They shrink as the work runs out, so that the workers end together."""
        shares = [self.orphans.popleft() for _ in range(min(count, len(self.orphans)))]
        while self.waiting and len(shares) < count:
            left = sum(task.weight for task in self.waiting)
            shares.append(_Share(next_share(self.job, self.waiting, left / (2 * workers))))
        return shares

    def _submit(self, address: str, share: _Share) -> None:
        scale = self.weight / sum(task.weight for task in share.tasks)
        order = Order(self.job, share.tasks, scale, self.topic)
        future = self.client.submit(run_share, __version__, order, workers=[address], key=f"mpt-{uuid.uuid4().hex}")
        self.running[address] = future, share

    def _collect(self, address: str, alive: bool) -> None:
        future, share = self.running[address]
        if alive and not future.done():
            return
        try:
            report = future.result(_FETCH) if alive else None
        except (KilledWorker, CancelledError, TimeoutError):
            report = None
        del self.running[address]
        self.tally.worker_stages.pop(address, None)
        if report is None:
            future.cancel()
            self._adopt(share)
        else:
            self._take(address, share, report)

    def _take(self, address: str, share: _Share, report: Report) -> None:
        report.add_to(self.tally)
        if report.device_failure:
            self.broken[address] = report.device_failure
            warnings.warn(f"the worker {address} gets no more work: {report.device_failure}", stacklevel=2)
            self.waiting.extendleft(task for task in share.tasks[::-1] if task.source.name not in self.tally.outcomes)

    def _adopt(self, share: _Share) -> None:
        """Have a dead worker's share go on from its checkpoints, in halves, in case one video was the cause."""
        left = still_to_do(self.job, share.tasks, self.tally)
        if len(left) > 1:
            self.orphans += [_Share(left[::2]), _Share(left[1::2])]
        elif left and share.deaths + 1 < _TRIES:
            self.orphans.append(_Share(left, share.deaths + 1))
        elif left:
            error = f"{_TRIES} workers died while they worked on {left[0].source.path}"
            self.tally.conclude(Outcome(left[0].source.name, "failed", error=error))
