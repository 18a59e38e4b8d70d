"""The sink that stores cameras, so that a kill or a power cut loses a few seconds at most."""

import math
import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, suppress
from itertools import groupby
from pathlib import Path

import numpy as np
from PIL import Image

from mpt_torch.streams.journal import COUNTERS, PARTS, SERVED, STILL, TRACKED, Journal, Used, folder_name, read_used
from mpt_torch.streams.parts import Rows, expire_parts, join_parts, write_part
from mpt_torch.streams.pipeline import FrameResult
from mpt_torch.streams.result_files import (
    TextFile,
    drop_moved_parts,
    finish_cvat,
    finish_parquet,
    highest_id,
    result_path,
)
from mpt_torch.streams.stored_cameras import BLURRED, OUTAGE, StoredCamera, find_cameras, has_results
from mpt_torch.system.atomic import atomic_path
from mpt_torch.system.terminal import log
from mpt_torch.tracking.columns import Reported, as_track_rows

SAVE_EVERY, TIDY_EVERY = 2.0, 30.0  # seconds
MOST_WAITING = 20_000  # frames with rows that a camera holds while it cannot store them
_STILL_SOONEST, _STILL_LATEST = 10.0, 3600.0  # seconds after which an emptier picture, or any, replaces the still
_DAY = 86_400


class Recording:
    """One camera's rows, coverage and still. `write` does little, and `save`, on another thread, does the rest."""

    def __init__(self, output: Path, name: str, format: str | None, blur: bool) -> None:
        self.name, self._output, self._format, self._blur = name, output, format, blur
        self.journal = journal = Journal(output / (TRACKED if format else SERVED) / folder_name(name), name, output)
        if format and has_results(stored := StoredCamera(output, journal.folder, journal.description)):
            drop_moved_parts(stored)
        elif format:
            journal.forget_coverage()
            journal.use(0, highest_id(output, journal.folder.name))
        self.lost_rows = 0
        self._text: TextFile | None = None
        self._like: Rows | None = None  # the first frame's rows
        self._waiting: list[Rows] = []
        self._spans: list[list[float]] = []  # not yet stored; the last one is open
        self._connection: int | None = None
        self._still: np.ndarray | None = None
        self._still_time, self._still_crowd = -math.inf, 0
        self._changing, self._saving, self._tidying = threading.Lock(), threading.Lock(), threading.Lock()
        self._closed = False

    def write(self, result: FrameResult) -> None:
        """Take the camera's next frame."""
        frame, description = result.frame, self.journal.description
        extras = {name: extra for name, extra in result.extras.items() if extra.dtype.kind == "f"}
        rows = Rows(as_track_rows(result.tracks, frame.number), np.full(len(result.tracks), frame.arrival), extras)
        description.size, description.class_names = result.size, dict(result.class_names)
        if self._like is None:
            self._like = rows
            if self._format in ("mot", "csv", "jsonl"):
                path = result_path(self._output, self.journal, self._format)
                self._text = TextFile(path, self._format, self.journal, rows)
        self._consider_still(result)
        with self._changing:
            follows = self._spans and 0 <= frame.arrival - self._spans[-1][1] <= OUTAGE
            if follows and frame.connection == self._connection:
                self._spans[-1][1] = frame.arrival
            else:
                self._spans.append([frame.arrival, frame.arrival])
            self._connection = frame.connection
            if len(rows.tracks) and not self._text:
                self._waiting.append(rows)
        self.journal.use(frame.number, int(np.maximum(result.tracks[:, Reported.ID], result.own_ids).max(initial=0)))
        if len(rows.tracks) and self._text:
            self._text.write(rows)

    def _consider_still(self, result: FrameResult) -> None:
        age, crowd = abs(result.frame.arrival - self._still_time), len(result.tracks)
        if age > _STILL_LATEST or (age > _STILL_SOONEST and crowd < self._still_crowd):
            self._still = result.picture(self._blur)
            self._still_time, self._still_crowd = result.frame.arrival, crowd

    def save(self) -> None:
        """Put all that has come on the disk. If that fails, it is kept for the next call, up to a limit."""
        with self._saving:
            if not self._closed:
                self._save()

    def _save(self) -> None:
        with self._changing:
            waiting, spans = self._waiting[:], [span[:] for span in self._spans]
        if not spans:
            return
        try:
            self.journal.save_description()
            if self._text:
                self._text.sync()
            else:
                (self.journal.folder / PARTS).mkdir(exist_ok=True)
            for _, group in groupby(waiting, lambda rows: tuple(rows.extras)):  # a reload may bring a ground
                write_part(self.journal.folder / PARTS, frames := list(group), self.journal.description.class_names)
                with self._changing:
                    del self._waiting[: len(frames)]
            self.journal.cover(spans)  # last, so that it never claims a time whose rows are missing
        except OSError:
            with self._changing:
                if len(self._waiting) > MOST_WAITING:
                    self.lost_rows += sum(len(rows.tracks) for rows in self._waiting)
                    self._waiting, self._spans = [], []
            raise
        with self._changing:
            del self._spans[: len(spans) - 1]
        if (still := self._still) is not None:
            with atomic_path(self.journal.folder / STILL) as partial:
                Image.fromarray(still).save(partial, quality=85, comment=BLURRED if self._blur else b"")
            if self._still is still:
                self._still = None

    def tidy(self, now: float, keep_from: float | None) -> None:
        """Join small parts, and delete those from before the Unix time `keep_from`."""
        with self._tidying:
            if self._closed:
                return
            if keep_from is not None:
                expire_parts(self.journal.folder / PARTS, keep_from)
                description = self.journal.description
                description.kept_from = max(description.kept_from, keep_from // 3600 * 3600)
                self.journal.save_description()
            join_parts(self.journal.folder / PARTS, now)

    def close(self) -> None:
        """Store the rest, and complete the camera's file."""
        with self._saving, self._tidying, ExitStack() as stack:
            self._closed = True
            stack.callback(self.journal.close)
            if self._text:
                stack.callback(self._text.close)
            self._save()
            if self._like and self._format == "parquet":
                finish_parquet(result_path(self._output, self.journal, "parquet"), self.journal, self._like)
            elif self._like and self._format == "cvat":
                finish_cvat(result_path(self._output, self.journal, "cvat"), self.journal)


class Recorder(AbstractContextManager["Recorder"]):
    """Stores the cameras that have been opened in `output`. As a context, it saves and tidies in the background.

    Args:
        format: of each camera's file. With None, as in the service, there are only Parquet parts, and no fault of the
            disk is raised.

    Attributes:
        faults: what cannot be stored at present, and why.
        retention_days: for how long parts are kept, or None.
    """

    def __init__(self, output: Path, format: str | None, blur: bool = False) -> None:
        self.output, self._format, self._blur = output, format, blur
        self.recordings: dict[str, Recording] = {}
        self.faults: dict[str, str] = {}
        self.retention_days: float | None = None
        self._stopping, self._opening = threading.Event(), threading.Lock()
        self._threads = [
            threading.Thread(target=self._repeat, args=job, name="recorder", daemon=True)
            for job in ((self.save, SAVE_EVERY), (self.tidy, TIDY_EVERY))
        ]

    def __enter__(self) -> "Recorder":
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        for thread in self._threads:
            thread.join()
        with ExitStack() as stack:
            for name in list(self.recordings):
                stack.callback(self.close, name)

    def open(self, name: str) -> Used:
        """Take a camera's journal, and tell where its earlier runs ended. Raises a ValueError if another run has it."""
        with self._opening:
            self.recordings[name] = recording = Recording(self.output, name, self._format, self._blur)
        return recording.journal.used

    def highest_id(self) -> int:
        """The highest id that any camera in the output has had."""
        highest = 0
        for counters in (path for place in (SERVED, TRACKED) for path in (self.output / place).glob(f"*/{COUNTERS}")):
            with suppress(ValueError):  # it is reported when that camera is opened
                highest = max(highest, read_used(counters.parent).id)
        return highest

    def write(self, result: FrameResult) -> None:
        try:
            self.recordings[result.name].write(result)
        except OSError as error:
            if self._format:
                raise
            self._report(f"the tracks of {result.name}", error)

    def close(self, name: str) -> None:
        recording, what = self.recordings.pop(name), f"the tracks of {name}"
        if self._format:
            recording.close()
        else:
            self._attempt(what, recording.close)
        self.faults.pop(what, None)
        self.faults.pop(f"the joined tracks of {name}", None)

    def save(self) -> None:
        """Put what all cameras have seen on the disk."""
        for name, recording in list(self.recordings.items()):
            lost = recording.lost_rows
            self._attempt(f"the tracks of {name}", recording.save)
            if recording.lost_rows > lost:
                log(f"{name}: {recording.lost_rows - lost} rows could not be stored, and are lost")

    def tidy(self, now: float | None = None) -> None:
        """Join the cameras' small parts, and delete the old ones, also of cameras that have left."""
        now = time.time() if now is None else now
        keep_from = None if self.retention_days is None else now - self.retention_days * _DAY
        for name, recording in list(self.recordings.items()):
            self._attempt(f"the joined tracks of {name}", recording.tidy, now, keep_from)
        if keep_from is not None:
            self._attempt("the tracks of former cameras", self._expire_former, now, keep_from)

    def _expire_former(self, now: float, keep_from: float) -> None:
        for camera in find_cameras(self.output):
            with self._opening:
                is_due = camera.description.kept_from <= keep_from - 3600
                if is_due and camera.name not in self.recordings and camera.folder.parent == self.output / SERVED:
                    recording = Recording(self.output, camera.name, None, False)
                    with ExitStack() as stack:
                        stack.callback(recording.close)
                        recording.tidy(now, keep_from)

    def _repeat(self, job: Callable[[], None], seconds: float) -> None:
        while not self._stopping.wait(seconds):
            job()

    def _attempt(self, what: str, job: Callable[..., None], *arguments: object) -> None:
        try:
            job(*arguments)
        except Exception as error:  # if this thread ended, nothing more would be stored
            self._report(what, error)
        else:
            if self.faults.pop(what, None):
                log(f"{what} are stored again")

    def _report(self, what: str, error: Exception) -> None:
        reason = getattr(error, "strerror", None) or str(error)
        if what not in self.faults:
            log(f"{what} cannot be stored: {reason}")
        self.faults[what] = reason
