"""A job's progress and summary on the terminal."""

import sys
import threading
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from datetime import timedelta
from typing import Any, Self, TextIO

from mpt_torch.archive.job import Job
from mpt_torch.archive.progress import Outcome, Tally
from mpt_torch.io.sources.discovery import Source

_FIRST_LINE, _LINE_EVERY = 4.0, 60.0  # seconds, where the output is a log; the pause doubles from one to the other


def _say(line: str, stream: TextIO | None = None) -> None:
    """A file name that the terminal cannot spell must not end the job."""
    stream = stream or sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    print(line.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


class Display(Tally):
    """Results go to standard output, a line each. Progress and failures go to standard error."""

    def __init__(self, job: Job, sources: Sequence[Source]) -> None:
        super().__init__()
        self._job, self._sources = job, {source.name: source for source in sources}
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        if sys.stderr.isatty():
            from rich.console import Console
            from rich.live import Live

            options: dict[str, Any] = {"transient": True, "redirect_stdout": sys.stdout.isatty()}
            console = Console(stderr=True, soft_wrap=True)
            self._stack.enter_context(Live(console=console, get_renderable=self._bar, **options))
        else:
            ended = threading.Event()
            threading.Thread(target=self._log, args=(ended,), daemon=True).start()
            self._stack.callback(ended.set)
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def status(self) -> str:
        """One line on how far the job is."""
        left = "" if (seconds := self.seconds_left) is None else f", {timedelta(seconds=round(seconds))} left"
        return (
            f"{self.share:.0%}, {len(self.outcomes)} of {len(self._sources)} sources, {self.rate:,.1f} frames/s{left}"
        )

    def _bar(self) -> Any:
        from rich.progress_bar import ProgressBar
        from rich.table import Table

        row = Table.grid(padding=(0, 1))
        row.add_row(ProgressBar(1, self.share, width=20), self.status())
        return row

    def _log(self, ended: threading.Event) -> None:
        pause = _FIRST_LINE
        while not ended.wait(pause):
            if self.frames:
                _say(self.status(), sys.stderr)
                pause = min(2 * pause, _LINE_EVERY)

    def conclude(self, outcome: Outcome) -> None:
        """Print a source's line as soon as it has ended."""
        super().conclude(outcome)
        if outcome.status == "done":
            target = self._job.targets(self._sources[outcome.name])[0]
            resumed = "" if outcome.resumed_at is None else f", resumed at frame {outcome.resumed_at}"
            _say(f"{target}: {outcome.count} {'tracks' if self._job.tracks else 'detections'}{resumed}")
        elif outcome.status == "failed" and len(self._sources) > 1:
            _say(f"failed: {self._failure(outcome)}", sys.stderr)

    def _failure(self, outcome: Outcome) -> str:
        path, error = str(self._sources[outcome.name].path), str(outcome.error)
        return error if path in error else f"{path}: {error.removeprefix(f'{outcome.name}: ')}"

    def interrupted(self) -> None:
        """Say what Ctrl-C has left."""
        finished = len(self.outcomes) - len(self.having("failed"))
        _say(f"interrupted after {finished} of {len(self._sources)} sources; the same command goes on", sys.stderr)

    def summarise(self) -> None:
        """Print the counts and the time by stage. Raises a ValueError that names the sources that failed."""
        done, skipped, failed = map(self.having, ("done", "skipped", "failed"))
        if failed and len(self._sources) == 1:
            raise ValueError(self._failure(failed[0]))
        elapsed = time.monotonic() - self.started
        counts = f"{len(done)} done, {len(skipped)} skipped as finished, {len(failed)} failed"
        _say(f"{counts}: {self.frames:,} frames in {elapsed:.1f} s, {self.frames / elapsed:,.1f} frames/s")
        for change, count in Counter(self.changes[own.name] for own in done if own.name in self.changes).items():
            _say(f"{count} done again because {change}")
        if total := sum(self.seconds.values()):
            spent = ((stage, seconds) for stage, seconds in self.seconds.items() if seconds >= total / 2000)
            _say("time: " + ", ".join(f"{stage} {seconds / total:.1%}" for stage, seconds in spent))
        if failed:
            causes = "".join(f"\n  {self._failure(outcome)}" for outcome in failed)
            _say(f"failed: {', '.join(outcome.name for outcome in failed)}")
            raise ValueError(f"{len(failed)} of {len(self._sources)} sources failed:{causes}")
