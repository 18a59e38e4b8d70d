"""Running a job from a terminal: its progress, its summary and the signals that stop it."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from typer import Exit

from mpt_torch.cli.options import chosen_device

if TYPE_CHECKING:
    from mpt_torch.archive.job import Job


def run_archive(job: "Job", paths: list[Path]) -> None:
    """Run a job with its progress and summary. Raises a ValueError at the end if a source failed."""
    from mpt_torch.archive.display import Display
    from mpt_torch.archive.files import prepare_job
    from mpt_torch.archive.run import run_job

    ready, sources = prepare_job(job if job.scheduler else replace(job, device=chosen_device(job.device)), paths)
    with Display(job, sources) as display:
        try:
            run_job(ready, sources, display)
        except KeyboardInterrupt:
            display.interrupted()
            raise Exit(130) from None
    display.summarise()


@contextmanager
def stopped_by_signals() -> Iterator[threading.Event]:
    """Give an event that the first signal sets, so that files can close. A second signal acts as it usually does."""
    stop, main = threading.Event(), threading.current_thread() is threading.main_thread()
    hangup = getattr(signal, "SIGHUP", None)
    numbers = [signal.SIGINT, signal.SIGTERM]
    if hangup and signal.getsignal(hangup) != signal.SIG_IGN:  # as it is under nohup
        numbers.append(hangup)
    usual = {number: signal.getsignal(number) for number in numbers if main}

    def restore() -> None:
        for number, handler in usual.items():
            signal.signal(number, handler)

    def ask_to_stop(*_: object) -> None:
        restore()
        if hangup:
            signal.signal(hangup, signal.SIG_IGN)  # a terminal that closes sends it twice
        stop.set()

    for number in usual:
        signal.signal(number, ask_to_stop)
    try:
        yield stop
    finally:
        restore()
