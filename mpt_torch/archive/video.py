"""A source under way: how far it has been tracked, and how it has fared."""

import time
from bisect import bisect_left
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from mpt_torch.archive.finished import recording_path, work_path
from mpt_torch.archive.job import Job, Task
from mpt_torch.archive.progress import Outcome, Progress
from mpt_torch.archive.stored_pieces import StoredPieces
from mpt_torch.archive.stored_reader import StoredReader
from mpt_torch.archive.workspace import Spools, Workspace
from mpt_torch.batch.clips import Clip, Plan
from mpt_torch.batch.loop import Tracked
from mpt_torch.tracking.columns import Stored, Track
from mpt_torch.tracking.state import State
from mpt_torch.vision.selection import Selection

if TYPE_CHECKING:
    from mpt_torch.archive.video_reader import VideoReader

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
    attention: dict[str, Any] | None = None  # and what the choice of looks does
    settled_frame: int = 0  # of a recording, the last whose rows are final
    last_id: int = 0  # the highest among those rows
    lost: list[tuple[float, float]] = field(default_factory=list)  # the seconds between which frames were damaged


class Video:
    """Its `reader` appends to the spools, and the tracker follows a piece at a time. Only it changes its attributes.

    It adds the spools `tracks` `[K, 9]`, and any later `revisions` of those. A recording also has `settled`, its rows
    after post-processing. `footage` is the reader if that decodes.
    """

    def __init__(self, job: Job, task: Task) -> None:
        self.job, self.task, self.source, self.name = job, task, task.source, task.source.name
        self.camera = job.camera(task.source)
        folder = (recording_path if self.may_grow else work_path)(job, task.source)
        self.workspace = Workspace(folder, is_lasting=self.may_grow)
        self.spools = Spools(self.workspace)
        self.footage: VideoReader | None = None
        if job.decodes(task.source):
            from mpt_torch.archive import video_reader  # only now, as it loads FFmpeg

            self.footage = video_reader.VideoReader(job, task.source, self.spools)
        self.reader = self.footage or (StoredPieces if self.may_grow else StoredReader)(job, task.source, self.spools)
        if job.tracks:
            for name in ("tracks", "revisions")[: 1 + job.config.settings.postpones]:
                self.spools.add(name, Track.COLUMNS, made=True)
            if self.may_grow and job.post:
                self.spools.add("settled", Track.COLUMNS, made=True)
        self.state: State | None = None
        self.error: str | None = None
        self._tracked = Position(next_frame=-(2**63))  # the tracker's part of the position
        self._remembered_names: dict[int, str] = {}  # those of its checkpoint, which the detector may not repeat
        self._resumed_at: int | None = None
        self._saved_at = time.monotonic()
        self._steps, self._first_share, self._rows = 0, 0.0, slice(0, 0)  # the rows are those of the last piece
        self._kept: np.ndarray | None = None  # those among them that lie in no area to ignore

    @property
    def notes(self) -> list[str]:
        """What its user should know, each once."""
        return list(dict.fromkeys([*self.source.notes, *self.reader.notes]))

    @property
    def names(self) -> dict[int, str]:
        """All that is known of the classes' names."""
        return self._remembered_names | self.reader.class_names

    @property
    def next_frame(self) -> int:
        """The first frame that is still to be tracked."""
        return max(self._tracked.next_frame, self.reader.start_frame)

    @property
    def pending(self) -> bool:
        """Whether known frames wait to be tracked."""
        return self.job.tracks and self.next_frame <= self.reader.last_frame

    @property
    def may_grow(self) -> bool:
        """Whether it is a recording, which goes on from its last state when a piece is added."""
        return self.source.recording is not None

    @property
    def row_cost(self) -> int:
        """The bytes that tracking a detection takes."""
        return _BYTES_A_ROW + 6 * self.reader.embedding_dim

    @property
    def progress(self) -> Progress:
        """How far it has got: by frames where they are decoded, and else by rows."""
        reader, first, length = self.reader, self._first_share, self.footage and self.footage.length
        if length:
            first = min(max(first, (reader.start_frame - reader.first_frame) / length), 1)
            share = (reader.last_frame - reader.first_frame + 1) / length
        else:
            share = self._rows.stop / max(len(self.spools["detections"]), 1) if reader.complete else 0
        return Progress(first, min(max(share, first), 1), self._frames, not length)

    @property
    def _frames(self) -> int:
        return self.footage.frames_read if self.footage else self._steps

    @property
    def checkpoint_is_due(self) -> bool:
        """Whether its last checkpoint, or its start, is long enough ago."""
        return time.monotonic() - self._saved_at >= self.job.checkpoint_every

    @property
    def position(self) -> Position:
        """Where it stands."""
        reader, footage = self.reader, self.footage
        position = replace(self._tracked, next_frame=self.next_frame, last_frame=reader.last_frame)
        if footage:
            position.bookmark, position.selection = footage.bookmark, [*footage.context.selection]
            position.attention = footage.attention
            position.lost = sorted({*position.lost, *((gap.start, gap.end) for gap in footage.log.gaps)})
        return replace(position, first_embedded=reader.first_embedded)

    def mark_saved(self) -> None:
        """Note that a checkpoint has just been written."""
        self._saved_at = time.monotonic()

    def restore(self, position: Position, state: State | None, class_names: dict[int, str]) -> None:
        """Go on from a checkpoint."""
        self._tracked, self.state, self._remembered_names = position, state, class_names
        self._resumed_at = position.next_frame if self.job.tracks else position.last_frame + self.reader.stride
        if self.footage and self.may_grow:  # at its earlier end, these were filled up beyond the last look
            for name in {"times", "warps"}.intersection(self.spools.made):
                self.spools[name].cut(position.last_frame)
        if self.footage:
            memory = Selection(*position.selection), position.attention
            self.footage.restore(position.last_frame, position.bookmark, position.first_embedded, *memory)
        self._rows = self.reader.rows_of(position.next_frame, position.next_frame - 1)
        self._first_share = self.progress.share

    def fail(self, error: str) -> None:
        """End it with this cause, unless it has one already."""
        self.error = self.error or error

    def outcome(self, count: int) -> Outcome:
        """Say how it ended, with `count` tracks or detections."""
        status: Literal["failed", "done"] = "failed" if self.error else "done"
        return Outcome(self.name, status, count, self._frames, self._resumed_at, self.error, tuple(self.notes))

    def next_piece(self, most_rows: int | None = None) -> Clip:
        """Cut out the frames that wait, or as many as hold about `most_rows` detections."""
        first, last = self.next_frame, self.reader.last_frame
        frames = self.spools["detections"].array()[:, Stored.FRAME]
        if most_rows is not None and (beyond := bisect_left(frames, first) + most_rows) < len(frames):
            last = min(int(frames[beyond]), last)
        last -= (last - first) % self.reader.stride
        self._rows = self.reader.rows_of(first, last)
        clip = replace(self.reader.clip(first, last), state=self.state)
        if self.camera.ignore:
            self._kept = kept = np.flatnonzero(~self.camera.ignores(clip.rows[:, Stored.BOX]))
            by_row = {name: getattr(clip, name) for name in ("rows", "embeddings", "predictions")}
            clip = replace(clip, **{name: part[kept] for name, part in by_row.items() if part is not None})
        return clip

    def absorb(self, plan: Plan, tracked: Tracked) -> None:
        """Keep the tracks of the last piece, and move on past it."""
        piece, position, tracks = plan.clip, self._tracked, tracked.rows.numpy()
        assert piece.last_frame is not None
        if self._kept is not None:
            tracks[:, Track.SOURCE] = np.append(self._kept, -1)[tracks[:, Track.SOURCE].astype(np.int64).clip(-1)]
        tracks[:, Track.SOURCE] += self._rows.start * (tracks[:, Track.SOURCE] >= 0)
        self.spools["tracks"].append(tracks)
        if len(tracked.revisions):
            self.spools["revisions"].append(self._with_sources(tracked.revisions))
        self.state, position.next_frame = tracked.state, piece.last_frame + self.reader.stride
        self._steps += plan.steps
        position.ignored += tracked.ignored
        position.best_score = float(np.fmax.reduce(piece.rows[:, Stored.SCORE], initial=position.best_score))
        if position.largest_coordinate <= 2:
            sizes = np.abs(piece.rows[:, Stored.BOX])
            position.largest_coordinate = float(np.fmax.reduce(sizes, None, initial=position.largest_coordinate))
        if not self.job.keeps_embeddings:
            self.reader.forget_embeddings()

    def _with_sources(self, revisions: np.ndarray) -> np.ndarray:
        """Find each revision's detection, which the runner does not know: the nearest in its frame with its score."""
        for revision in (row for row in revisions if np.isfinite(row[Track.BOX]).all()):
            within = self.reader.rows_of(int(revision[Track.FRAME]), int(revision[Track.FRAME]))
            rows = self.spools["detections"].array()[within]
            unlike = ~(np.abs(self.reader.settings.rescaled(rows[:, Stored.SCORE]) - revision[Track.SCORE]) < 1e-5)
            distance = np.abs(rows[:, Stored.BOX] - revision[Track.BOX]).sum(1)
            unlike |= self.camera.ignores(rows[:, Stored.BOX])
            revision[Track.SOURCE] = within.start + np.lexsort((distance, unlike))[0]
        return revisions

    def settle(self, rows: np.ndarray, last_frame: int) -> None:
        """Keep a recording's final `rows` `[R, 9]`, which reach to `last_frame`."""
        self.spools["settled"].append(rows)
        self._tracked.settled_frame = last_frame
        self._tracked.last_id = int(rows[:, Track.ID].max(initial=self._tracked.last_id))

    def times(self, frames: np.ndarray) -> np.ndarray | None:
        """Give the seconds of `frames` from the source's first, if they are known."""
        positions = frames.astype(np.int64) - self.reader.first_frame
        if (times := self.spools.array("times")) is not None:
            return times[positions]
        rate = self.reader.frame_rate or (self.source.clock_start and self.reader.settings.frame_rate)
        return positions / rate if rate else None

    def outline(self) -> Clip:
        """Make one detection with the extremes of all, for the warnings that concern a whole video."""
        rows = np.array([[0, *[self._tracked.largest_coordinate] * 4, self._tracked.best_score]])
        return Clip(rows if self._tracked.best_score > -np.inf else rows[:0], name=self.name)
