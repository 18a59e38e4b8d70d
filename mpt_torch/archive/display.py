"""A job's progress and summary on the terminal."""

import sys
import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any, Self

from mpt_torch.archive.finished import record_path
from mpt_torch.archive.job import Job
from mpt_torch.archive.progress import Outcome, Tally
from mpt_torch.io.sources.discovery import Source
from mpt_torch.system.messages import some_of
from mpt_torch.system.stages import current_stage, duration, percent
from mpt_torch.system.terminal import logging_progress, say
from mpt_torch.vision.looking import describe_looks

_MOST_NOTES = 10  # of one source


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
            self._stack.enter_context(logging_progress(lambda: None))  # the bar stands in for any other lines
            self._stack.enter_context(Live(console=console, get_renderable=self._bar, **options))
        else:
            self._stack.enter_context(logging_progress(self.status))
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def status(self) -> str:
        """Say in one line how far the job is. While a long stage holds the frames up, it is about that stage."""
        sources = f"{len(self.outcomes)} of {len(self._sources)} sources"
        if long_stage := current_stage():
            return f"{sources}; {long_stage}"
        elsewhere = "".join(f"; {stage}" for stage in list(self.worker_stages.values())[:2])
        if not self.frames:
            waited = duration(time.monotonic() - self.started)
            return sources + (elsewhere or f"; the first frames are under way, {waited} so far")
        if not (seconds := self.seconds_left):  # the length is unknown, or all frames are through
            return f"{sources}, {self.frames:,} frames, {self.rate:,.1f} frames/s{elsewhere}"
        left = f"{duration(seconds)} left{' without the drawing' * self._job.render}"
        return f"{percent(self.share)}, {sources}, {self.rate:,.1f} frames/s, {left}{elsewhere}"

    def _bar(self) -> Any:
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        if long_stage := current_stage():
            bar = ProgressBar(long_stage.total or None, long_stage.done, width=12)
        else:
            bar = ProgressBar(1, self.share, width=12)
        row = Table.grid(padding=(0, 1))
        row.add_row(bar, Text(self.status(), no_wrap=False, overflow="fold"))
        return row

    def conclude(self, outcome: Outcome) -> None:
        """Print a source's line as soon as it has ended."""
        super().conclude(outcome)
        if outcome.only_drawn:
            say(f"{self._job.targets(self._sources[outcome.name])[1]}: drawn from the finished result")
        elif outcome.status == "done":
            target = self._job.targets(self._sources[outcome.name])[0]
            resumed = "" if outcome.resumed_at is None else f", resumed at frame {outcome.resumed_at}"
            say(f"{target}: {outcome.count} {'tracks' if self._job.tracks else 'detections'}{resumed}")
        elif outcome.status == "failed" and len(self._sources) > 1:
            say(f"failed: {self._failure(outcome)}", sys.stderr)

    def announce(self, line: str | None) -> None:
        """Print it."""
        if line:
            say(line)

    def _failure(self, outcome: Outcome) -> str:
        path, error = str(self._sources[outcome.name].path), str(outcome.error)
        return error if path in error else f"{path}: {error.removeprefix(f'{outcome.name}: ')}"

    def interrupted(self) -> None:
        """Say what Ctrl-C has left."""
        finished = len(self.outcomes) - len(self.having("failed"))
        say(f"interrupted after {finished} of {len(self._sources)} sources; the same command goes on", sys.stderr)

    def summarise(self) -> None:
        """Print the counts, the notes and the time by stage. Raises a ValueError that names the sources that failed."""
        done, skipped, failed = map(self.having, ("done", "skipped", "failed"))
        if failed and len(self._sources) == 1:
            raise ValueError(self._failure(failed[0]))
        elapsed = time.monotonic() - self.started
        counts = f"{len(done)} done, {len(skipped)} skipped as finished, {len(failed)} failed"
        pace = f"{self.frames:,} frames in {elapsed:.1f} s, {self.frames / elapsed:,.1f} frames/s"
        say(f"{counts}: {pace if self.frames else f'{elapsed:.1f} s'}")
        for change, count in Counter(
            self.changes[name] for name in (outcome.name for outcome in done) if name in self.changes
        ).items():
            say(f"{count} done again because {change}")
        self._say_notes([*done, *skipped])
        if note := self.note_on_earlier("--force"):
            say(f"note: {note}")
        for description in self.descriptions:
            say(f"used: {description}")
        if self.looks:
            say(describe_looks(self.looks))
        if total := sum(self.seconds.values()):
            spent = ((stage, seconds) for stage, seconds in self.seconds.items() if seconds >= total / 2000)
            say("time: " + ", ".join(f"{stage} {seconds / total:.1%}" for stage, seconds in spent))
        if failed:
            causes = "".join(f"\n  {self._failure(outcome)}" for outcome in failed)
            say(f"failed: {', '.join(outcome.name for outcome in failed)}")
            raise ValueError(f"{len(failed)} of {len(self._sources)} sources failed:{causes}")

    def _say_notes(self, outcomes: Sequence[Outcome]) -> None:
        """Each once, with the sources that have it. A badly damaged recording may have thousands."""
        noted: dict[str, list[str]] = defaultdict(list)
        for outcome in outcomes:
            notes = list(outcome.notes)
            if len(notes) > _MOST_NOTES:
                record = record_path(self._job, self._sources[outcome.name])
                notes[_MOST_NOTES - 1 :] = [f"{len(notes) - _MOST_NOTES + 1:,} more notes are in {record}"]
            for note in notes:
                noted[note].append(outcome.name)
        for note, names in noted.items():
            say(f"note: {some_of(sorted(names))}: {note}")
