"""Sharing a large job of stored detections with processes beside this one, since its time is spent in Python.

They are plain children that read from a pipe. Unlike forks they hold none of our locks, unlike `multiprocessing` they
do not import the user's program again, and they end when we do, however that happens.
"""

import os
import pickle
import subprocess
import sys
import threading
import warnings
from collections import deque
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from queue import Empty, SimpleQueue
from typing import Any

import torch

from mpt_torch.archive.job import Job, Task
from mpt_torch.archive.progress import Outcome, Progress, Tally
from mpt_torch.archive.worker import Report, next_share, run_tasks, still_to_do
from mpt_torch.ops.threads import one_thread
from mpt_torch.vision.perception import Perception

_START = "import sys; sys.path[:] = sys.argv[1:]; from mpt_torch.archive.side_processes import serve; serve()"
_BYTES_A_PROCESS = 48 << 20  # of detections; they take longer than another process does to start
_MOST_PROCESSES = 8  # each takes PyTorch's memory
_FEWEST_BYTES = 8 << 20  # in a share, so that it still makes a batch


def run_here(job: Job, tasks: Sequence[Task], tally: Tally) -> None:
    """Give each task its outcome in `tally`, on this machine."""
    perception = Perception(job.networks, job.device)
    stored = [task for task in tasks if not (job.decodes(task.source) or task.source.recording)]
    stored.sort(key=lambda task: -task.weight)
    # The largest is left out, since one source alone has nothing to run beside.
    count = min(sum(task.weight for task in stored[1:]) // _BYTES_A_PROCESS + 1, len(stored))
    if (count := min(count, torch.get_num_threads(), _MOST_PROCESSES)) > 1:
        with ExitStack() as stack:
            _Crew(job, stored, tally, count, stack).run(perception)
    # What failed in a side process is done here, and so shows its error.
    if left := [task for task in tasks if task.source.name not in tally.outcomes]:
        run_tasks(job, left, perception, tally)


class _Crew(Tally):
    """`count` processes, this one among them, each of which takes another share whenever it is free.

    As a tally it takes this process's reports, and passes them on with the others', so that one thread gives them all.
    """

    def __init__(self, job: Job, tasks: list[Task], tally: Tally, count: int, stack: ExitStack) -> None:
        super().__init__()
        self._job, self._tally, self._count = job, tally, count
        self._waiting, self._weight = deque(tasks), sum(task.weight for task in tasks)
        self._lock, self._busy = threading.Lock(), 0  # shares that side processes have not accounted for
        self._news: SimpleQueue[Any] = SimpleQueue()
        command, environment = [sys.executable, "-c", _START, *sys.path], os.environ | {"OMP_NUM_THREADS": "1"}
        pipe, nothing = subprocess.PIPE, subprocess.DEVNULL
        for _ in range(count - 1):
            process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=nothing, env=environment)
            (thread := threading.Thread(target=self._employ, args=(process,), daemon=True)).start()
            stack.callback(thread.join)
            stack.callback(process.kill)

    def run(self, perception: Perception) -> None:
        with one_thread():
            while order := self._order(is_own=True):
                run_tasks(self._job, order[0], perception, self, order[1])
        self._tally.spend(self.seconds)
        for description in self.descriptions:
            self._tally.describe(description)
        while self._busy:
            self._pass_on(self._news.get())

    def _order(self, is_own: bool) -> tuple[list[Task], float] | None:
        """Take a share, and give the job's size over its own."""
        with self._lock:
            if not self._waiting:
                return None
            left = sum(task.weight for task in self._waiting)
            share = next_share(self._job, self._waiting, max(left / (self._count + 0.5), _FEWEST_BYTES))
            self._busy += not is_own
        return share, self._weight / max(sum(task.weight for task in share), 1)

    def _employ(self, process: "subprocess.Popen[bytes]") -> None:
        """Keep a process at work. The end of each share is news: its report, or its tasks if it went wrong."""
        assert process.stdin and process.stdout
        order = None
        with suppress(Exception), process:  # whatever is wrong, the work is done again where its error can be shown
            pickle.load(process.stdout)  # it has started
            while order := self._order(is_own=False):
                pickle.dump((self._job, *order), process.stdin)
                process.stdin.flush()
                while not isinstance(news := pickle.load(process.stdout), Report):
                    self._news.put(news)
                self._news.put(news)
        if order:
            self._news.put(order[0])

    def advance(self, name: str, progress: Progress) -> None:
        self._hear((name, progress))

    def conclude(self, outcome: Outcome) -> None:
        self._hear(outcome)

    def _hear(self, own: object) -> None:
        self._news.put(own)
        with suppress(Empty):
            while True:
                self._pass_on(self._news.get_nowait())

    def _pass_on(self, news: Any) -> None:
        if isinstance(news, Outcome):
            self._tally.conclude(news)
        elif not isinstance(news, Report | list):
            self._tally.advance(*news)
        else:
            with self._lock:
                self._busy -= 1
            if isinstance(news, Report):
                news.add_to(self._tally)
            else:
                still_to_do(self._job, news, self._tally)


class _Relay(Tally):
    """A side process's tally, which writes to the `pipe` that it was started with."""

    def __init__(self, pipe: Any) -> None:
        super().__init__()
        self._pipe = pipe

    def send(self, news: object) -> None:
        pickle.dump(news, self._pipe)
        self._pipe.flush()

    def advance(self, name: str, progress: Progress) -> None:
        self.send((name, progress))

    def conclude(self, outcome: Outcome) -> None:
        self.send(outcome)


def serve() -> None:
    """Run the shares that come on the standard input, until that ends or one fails."""
    orders: SimpleQueue[tuple[Job, list[Task], float]] = SimpleQueue()

    def listen() -> None:
        try:
            while True:
                orders.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(1)  # at once, since the next run may already want these sources

    pipe = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that nothing else, such as a compiler, writes into the pipe
    threading.Thread(target=listen, daemon=True).start()
    _Relay(pipe).send(None)
    while True:
        job, tasks, scale = orders.get()
        with warnings.catch_warnings(record=True) as caught:
            run_tasks(job, tasks, Perception(job.networks, job.device), relay := _Relay(pipe), scale)
        messages = [str(warning.message) for warning in caught]
        relay.send(Report([], relay.seconds, messages, relay.descriptions, relay.looks, None))
