"""A source under way: what is known of its frames, and how far it has been tracked."""

import time
from bisect import bisect_left, bisect_right
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from mpt_torch.archive.job import Job, Task
from mpt_torch.archive.progress import Outcome, Progress
from mpt_torch.archive.records import work_path
from mpt_torch.archive.workspace import Spool, Workspace
from mpt_torch.batch.clips import Clip
from mpt_torch.batch.loop import Tracked
from mpt_torch.io.tables import mot
from mpt_torch.offline.rows import BOX, FRAME, SCORE, SOURCE
from mpt_torch.tracking.settings import Settings
from mpt_torch.tracking.state import State
from mpt_torch.tracking.time_steps import intervals_of

_BYTES_A_ROW = 250  # the runner's working memory for a detection, without its embedding


@dataclass
class Position:
    """How far a video has got: with its spools and the tracker's state, all that a checkpoint needs."""

    next_frame: int = 1  # to track
    last_frame: int = 0  # that is known
    bookmark: int | None = None  # the decoder's, for that frame
    first_embedded: int = 0  # the row of the first embedding that is still kept
    ignored: int = 0
    best_score: float = -np.inf
    largest_coordinate: float = 0.0
    selection: list[Any] = field(default_factory=list)  # what embedding by need remembers of the last frame


class Video:
    """Readers and networks append to its spools, and the tracker follows a piece at a time.

    The spools are `detections` `[R, 6 or 7]` in the order of the frames, with their `embeddings` and `predictions`;
    `warps` and `times`, a row for each frame from `first_frame`; and `tracks` `[K, 9]`, with any later `revisions`.
    """

    def __init__(self, job: Job, task: Task) -> None:
        self.job, self.task, self.source, self.name = job, task, task.source, task.source.name
        self.workspace = Workspace(work_path(job, task.source))
        self.spools: dict[str, Spool] = {}
        self.made: list[str] = []  # the spools that cannot be read from the source again
        self.position = Position()
        self.state: State | None = None
        self.settings: Settings = job.config.settings
        self.changes: dict[str, float] = {}  # of `settings` from the job's
        self.first_frame, self.stride = 1, job.stride
        self.frame_rate: float | None = None
        self.length: int | None = None  # an estimate
        self.size: tuple[int, int] | None = None  # height and width
        self.embedding_dim = 0
        self.maps_embeddings = False  # they are read from the source's file
        self.complete = False  # all its frames are known
        self.notes: list[str] = []  # plain sentences for the summary and the record
        self.class_names: dict[int, str] = {}  # empty if they are unknown
        self.remembered_names: dict[int, str] = {}  # those of its checkpoint, which the detector may not repeat
        self.rate_assumed = False
        self.fills: range | None = None  # the frames that must have their boxes, where not all were looked at
        self.fills_stride = False
        self.error: str | None = None
        self.resumed_at: int | None = None
        self.saved_at = time.monotonic()
        self.frames, self.first_share, self.crowd = 0, 0.0, 1.0
        self._rows = slice(0, 0)  # of the last piece

    def add_spool(self, name: str, *shape: int, dtype: np.dtype | type = np.float64, made: bool = False) -> Spool:
        """A new, empty spool."""
        workspace = self.workspace  # a reference to the video would keep its memory until the next collection
        self.spools[name] = Spool(lambda: workspace.path(f"{name}.rows"), shape, dtype)
        self.made += [name] * made
        return self.spools[name]

    def set_frame_rate(self, rate: float | None) -> None:
        """Settle the video's settings, given the rate that it states. Its `size` must be set before, if known."""
        config, base = self.job.config, self.job.config.settings
        self.changes = config.changes_for(self.name, rate, self.size)
        self.frame_rate = rate or self.changes.get("frame_rate", base.frame_rate if config.fixed_rate else None)
        self.settings = base.changed(self.changes) if self.changes else base
        if self.job.tracks and self.frame_rate is None:
            pairing = "" if self.source.frames else ", or name the video and give the file with --detections"
            self.note(
                f"no frame rate is known, so {self.settings.frame_rate:g} frames a second were assumed; "
                f"give the true rate with --set frame_rate=N{pairing}"
            )

    def note(self, sentence: str) -> None:
        """Add to the notes, unless they say so already."""
        if sentence not in self.notes:
            self.notes.append(sentence)

    @property
    def names(self) -> dict[int, str]:
        """All that is known of the classes' names."""
        return self.remembered_names | self.class_names

    def outcome(self, count: int) -> Outcome:
        """How the video ended, with `count` tracks or detections."""
        status: Literal["failed", "done"] = "failed" if self.error else "done"
        return Outcome(self.name, status, count, self.frames, self.resumed_at, self.error, tuple(self.notes))

    def array(self, name: str) -> np.ndarray | None:
        """A spool's rows, if the video has it."""
        if name == "embeddings" and self.maps_embeddings and self.source.embeddings:
            return mot.read_embeddings(self.source.embeddings, len(self.spools["detections"]))
        return self.spools[name].array() if name in self.spools else None

    def rows_of(self, first: int, last: int) -> slice:
        """Where the detections of some frames are."""
        frames = self.spools["detections"].array()[:, 0]
        return slice(bisect_left(frames, first), bisect_right(frames, last))  # NumPy's search would copy the column

    @property
    def pending(self) -> bool:
        """Whether known frames wait to be tracked."""
        return self.job.tracks and self.position.next_frame <= self.position.last_frame

    @property
    def row_cost(self) -> int:
        """The bytes that tracking a detection takes."""
        return _BYTES_A_ROW + 6 * self.embedding_dim

    @property
    def progress(self) -> Progress:
        """By frames where they are decoded, and else by rows."""
        if self.length:
            share = (self.position.last_frame - self.first_frame + 1) / self.length
        else:
            share = self._rows.stop / max(len(self.spools["detections"]), 1) if self.complete else 0
        return Progress(self.first_share, min(max(share, self.first_share), 1), self.frames, not self.length)

    def next_piece(self, most_rows: int | None = None) -> Clip:
        """The frames that wait, or as many as hold about `most_rows` detections."""
        first, last, stride = self.position.next_frame, self.position.last_frame, self.stride
        rows = self.spools["detections"].array()
        if most_rows is not None and (beyond := bisect_left(rows[:, 0], first) + most_rows) < len(rows):
            last = min(int(rows[beyond, 0]), last)
        last -= (last - first) % stride
        self._rows = self.rows_of(first, last)
        clip = Clip(rows[self._rows].copy(), first_frame=first, last_frame=last, state=self.state, name=self.name)
        if self.settings.appearance_distance != "none" and (embeddings := self.array("embeddings")) is not None:
            dropped = self.position.first_embedded
            clip.embeddings = np.array(embeddings[self._rows.start - dropped : self._rows.stop - dropped])
        if (predictions := self.array("predictions")) is not None:
            clip.predictions = predictions[self._rows].copy()
        start, stop = first - self.first_frame, last - self.first_frame + 1
        for name in ("warps", "times"):  # stored ones, beside a video of unknown length
            if name in self.spools and (count := len(self.spools[name])) < stop:
                raise ValueError(f"{getattr(self.source, name)} has {count} {name} for {stop} frames or more")
        clip.warps, clip.intervals = self._warps(start, stop), self._intervals(start, stop)
        return clip

    def _warps(self, start: int, stop: int) -> np.ndarray | None:
        if (warps := self.array("warps")) is None:
            return None
        piece = warps[start:stop].copy()
        for back in range(1, min(self.stride, start + 1)):  # the first spans the frames since the piece before
            piece[0] = piece[0] @ warps[start - back]
        return piece

    def _intervals(self, start: int, stop: int) -> np.ndarray | None:
        if (times := self.array("times")) is None or not self.frame_rate:
            return None
        stamps = times[max(start - self.stride, 0) : stop : self.stride]
        steps = np.append([self.stride] * (start == 0), intervals_of(stamps, self.frame_rate))
        if (steps == self.stride).all():
            return None
        intervals = np.zeros(stop - start)
        intervals[:: self.stride] = steps
        return intervals

    def absorb(self, piece: Clip, tracked: Tracked) -> None:
        """Move on past the last piece."""
        position, tracks = self.position, tracked.rows.numpy()
        assert piece.last_frame is not None
        tracks[:, SOURCE] += self._rows.start * (tracks[:, SOURCE] >= 0)
        self.spools["tracks"].append(tracks)
        if len(tracked.revisions):
            self.spools["revisions"].append(self._with_sources(tracked.revisions))
        self.state, position.next_frame = tracked.state, piece.last_frame + self.stride
        position.ignored += tracked.ignored
        position.best_score = float(np.fmax.reduce(piece.rows[:, 5], initial=position.best_score))
        if position.largest_coordinate <= 2:
            sizes = np.abs(piece.rows[:, 1:5])
            position.largest_coordinate = float(np.fmax.reduce(sizes, None, initial=position.largest_coordinate))
        if "embeddings" in self.made and not self.job.keeps_embeddings:
            position.first_embedded += len(self.spools["embeddings"])
            self.spools["embeddings"].cut()

    def _with_sources(self, revisions: np.ndarray) -> np.ndarray:
        """The runner does not know the rows of earlier pieces. Each is the nearest in its frame that has its score."""
        for revision in (row for row in revisions if np.isfinite(row[BOX]).all()):
            within = self.rows_of(int(revision[FRAME]), int(revision[FRAME]))
            rows = self.spools["detections"].array()[within]
            unlike = ~(np.abs(self.settings.rescaled(rows[:, 5]) - revision[SCORE]) < 1e-5)
            revision[SOURCE] = within.start + np.lexsort((np.abs(rows[:, 1:5] - revision[BOX]).sum(1), unlike))[0]
        return revisions

    def outline(self) -> Clip:
        """One detection with the extremes of all, for the warnings that concern a whole video."""
        row = [[0, *[self.position.largest_coordinate] * 4, self.position.best_score]]
        clip = Clip(np.array(row), name=self.name)
        return clip if self.position.best_score > -np.inf else replace(clip, rows=clip.rows[:0])
