"""What is known of a source's frames, as far as it has that stored."""

import math
import warnings
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

from mpt_torch.archive.job import Job
from mpt_torch.archive.workspace import Spools
from mpt_torch.batch.clips import Clip
from mpt_torch.io.sources.discovery import Source
from mpt_torch.io.sources.stored import StoredDetections
from mpt_torch.io.tables import mot
from mpt_torch.io.tables.coco import CATEGORY_IDS
from mpt_torch.tracking.columns import Stored
from mpt_torch.tracking.time_steps import intervals_of
from mpt_torch.vision.classes import ALL, COCO_CLASSES, plain_name, resolve_classes

_CHUNK = 4096  # embeddings put in order at once
_TIME_TOLERANCE = 1e-6  # seconds; a frame that is this near to --start or --end is at that time


class StoredReader:
    """Fills a source's spools, and cuts them into clips for the tracker. Only it changes its attributes.

    The spools are `detections` `[R, 6 or 7]` in the order of the frames, with a row for each in `embeddings` and
    `predictions`; and `warps` and `times`, with a row for each frame from `first_frame`.
    """

    def __init__(self, job: Job, source: Source, spools: Spools) -> None:
        self.job, self.source, self.spools, self.needs = job, source, spools, job.needs(source)
        self.first_frame, self.last_frame = 1, 0  # the source's first, and the last that is known so far
        self.start_frame = 1  # the first to track
        self.stride, self.crowd = job.stride or 1, 1.0  # the latter is detections a frame
        self.frame_rate: float | None = None
        self.size, self.settings = source.size, job.config.settings
        self.class_names: dict[int, str] = {}  # empty if they are unknown
        self.notes: list[str] = []  # plain sentences for the summary and the record
        self.embedding_dim = 0
        self.first_embedded = 0  # the row of the first embedding that is still kept
        self.complete = False  # all its frames are known
        self._maps_embeddings = False  # they are read from the source's file

    def open(self) -> None:
        """Read the whole source."""
        self._read_stored()
        if self.last_frame >= self.first_frame:
            self._keep_to_span()
        self._settle_rate(self.source.frame_rate)
        self.complete = True

    def note(self, sentence: str) -> None:
        """Add to the notes, unless they say so already."""
        if sentence not in self.notes:
            self.notes.append(sentence)

    def rows_of(self, first: int, last: int) -> slice:
        """Find the detections of some frames."""
        frames = self.spools["detections"].array()[:, Stored.FRAME]
        return slice(bisect_left(frames, first), bisect_right(frames, last))  # NumPy's search would copy the column

    def embeddings(self) -> np.ndarray | None:
        """Give `[R, D]` from the row `first_embedded` on, if there are any."""
        if self._maps_embeddings and self.source.embeddings:
            return mot.read_embeddings(self.source.embeddings, len(self.spools["detections"]))
        return self.spools.array("embeddings")

    def forget_embeddings(self) -> None:
        """Free the embeddings that were made so far, once the tracker has had them."""
        if "embeddings" in self.spools.made:
            self.first_embedded += len(self.spools["embeddings"])
            self.spools["embeddings"].cut()

    def clip(self, first: int, last: int) -> Clip:
        """Copy all that is known of some frames."""
        rows = self.rows_of(first, last)
        clip = Clip(
            self.spools["detections"].array()[rows].copy(), first_frame=first, last_frame=last, name=self.source.name
        )
        if self.settings.appearance_distance != "none" and (embeddings := self.embeddings()) is not None:
            clip.embeddings = np.array(embeddings[rows.start - self.first_embedded : rows.stop - self.first_embedded])
        if (predictions := self.spools.array("predictions")) is not None:
            clip.predictions = predictions[rows].copy()
        start, stop = first - self.first_frame, last - self.first_frame + 1
        for name in ("warps", "times"):  # stored ones, beside a video of unknown length
            if name in self.spools and (count := len(self.spools[name])) < stop:
                raise ValueError(f"{getattr(self.source, name)} has {count} {name} for {stop} frames or more")
        clip.warps, clip.intervals = self._warps(start, stop), self._intervals(start, stop)
        return clip

    def _warps(self, start: int, stop: int) -> np.ndarray | None:
        if (warps := self.spools.array("warps")) is None:
            return None
        piece = warps[start:stop].copy()
        for back in range(1, min(self.stride, start + 1)):  # the first spans the frames since the piece before
            piece[0] = piece[0] @ warps[start - back]
        return piece

    def _intervals(self, start: int, stop: int) -> np.ndarray | None:
        if (times := self.spools.array("times")) is None or not self.frame_rate:
            return None
        stamps = times[max(start - self.stride, 0) : stop : self.stride]
        steps = np.append([self.stride] * (start == 0), intervals_of(stamps, self.frame_rate))
        if (steps == self.stride).all():
            return None
        intervals = np.zeros(stop - start)
        intervals[:: self.stride] = steps
        return intervals

    def _settle_rate(self, rate: float | None) -> None:
        """Settle the source's settings, given the rate that it states and its `size`."""
        config, base = self.job.config, self.job.config.settings
        changes = config.changes_for(self.source.name, rate, self.size)
        self.frame_rate = rate or changes.get("frame_rate", base.frame_rate if config.fixed_rate else None)
        self.settings = base.changed(changes) if changes else base
        if self.job.tracks and self.frame_rate is None:
            pairing = "" if self.source.frames else ", or name the video and give the file with --detections"
            self.note(
                f"no frame rate is known, so {self.settings.frame_rate:g} frames a second were assumed; "
                f"give the true rate with --set frame_rate=N{pairing}"
            )

    def _read_stored(self) -> None:
        """Read all that need not be found in the frames, and check that its parts fit."""
        source, job = self.source, self.job
        if not self.needs.detections:
            if self.stride == 1:  # frames that the detector skipped are not frames without people
                self.stride = source.stride
            elif self.stride % source.stride:
                raise ValueError(
                    f"{source.path} was detected with --stride {source.stride}, so track it with a multiple of that"
                )
            self._read_detections(job.networks.uses_appearance(job.config.settings) and not self.needs.embeddings)
        if source.warps and job.networks.cmc == "auto":
            self._read_series("warps", mot.warp_chunks(source.warps), 3, 3)
        if source.times:
            self._read_series("times", mot.time_chunks(source.times))

    def _read_detections(self, with_embeddings: bool) -> None:
        source, chosen, count = self.source, None, None
        stored = StoredDetections(source, dict(self.job.networks.class_names or ()))
        if stored.is_table and self.job.networks.classes is None:
            with suppress(mot.UnsortedError):
                count = self._read_in_order(stored)
        if count is None:
            count, chosen = self._read_whole(stored)
        self.class_names.update(stored.class_names)
        self.notes += stored.notes
        if len(spool := self.spools["detections"]):
            first, last = spool.array()[[0, -1], Stored.FRAME].tolist()
            self.first_frame, self.last_frame = min(int(first), self.first_frame), int(last)
        self.start_frame = self.first_frame
        if with_embeddings and source.embeddings:
            embeddings = mot.read_embeddings(source.embeddings, count)
            self.embedding_dim, self._maps_embeddings = embeddings.shape[1], chosen is None
            if chosen is not None:
                in_order = self.spools.add("embeddings", embeddings.shape[1], dtype=embeddings.dtype)
                for start in range(0, len(chosen), _CHUNK):
                    in_order.append(embeddings[chosen[start : start + _CHUNK]])

    def _read_in_order(self, stored: StoredDetections) -> int:
        """Read in memory that does not grow with the file, and give its number of rows."""
        spool, frames = self.spools.add("detections", Stored.COLUMNS if self.source.classes else Stored.LABEL), 0
        for rows in stored.chunks():
            if not len(spool):
                spool = self.spools.add("detections", rows.shape[1])
            spool.append(rows)
            frames += int(np.count_nonzero(np.diff(rows[:, Stored.FRAME]))) + 1
        self.crowd = max(len(spool) / max(frames, 1), 1)
        return len(spool)

    def _read_whole(self, stored: StoredDetections) -> tuple[int, np.ndarray]:
        """Give the file's number of rows, and those of the classes asked for in the order of their frames."""
        rows, wanted = stored.whole(), self.job.networks.classes
        chosen = np.argsort(rows[:, Stored.FRAME], kind="stable")
        if wanted is not None and ALL not in wanted and len(rows):
            if rows.shape[1] > Stored.LABEL:
                labels = rows[:, Stored.LABEL]
                chosen = chosen[np.isin(labels[chosen], _class_numbers(wanted, stored, labels))]
            elif resolve_classes(wanted, stored.class_names) != (0,):
                warnings.warn(f"{stored.path} has no classes for --classes to choose from", stacklevel=2)
        self.spools.add("detections", rows.shape[1]).append(rows[chosen])
        self.first_frame = stored.first_frame
        self.crowd = max(len(chosen) / max(len(np.unique(rows[chosen, Stored.FRAME])), 1), 1)
        return len(rows), chosen

    def _read_series(self, name: str, chunks: Iterable[np.ndarray], *shape: int) -> None:
        spool, frames, length = (
            self.spools.add(name, *shape),
            self.last_frame - self.first_frame + 1,
            self.source.length,
        )
        for chunk in chunks:
            spool.append(chunk)
        # Too many would be as wrong: those of a whole sequence beside the detections of its second half.
        if len(spool) < frames or len(spool) > max(length or len(spool), frames):
            raise ValueError(
                f"{getattr(self.source, name)} has {len(spool)} {name} for {max(length or 0, frames)} frames"
            )

    def _keep_to_span(self) -> None:
        """Track only the frames from `--start` to `--end`. They keep their numbers."""
        job, times = self.job, self.spools.array("times")
        changes = job.config.changes_for(self.source.name, self.source.frame_rate)
        rate = changes.get("frame_rate", job.config.settings.frame_rate)

        def frames_before(seconds: float) -> int:
            seconds -= _TIME_TOLERANCE
            return math.ceil(seconds * rate) if times is None else int(np.searchsorted(times, times[0] + seconds))

        if job.start:
            self.start_frame += math.ceil(frames_before(job.start) / self.stride) * self.stride
            if self.start_frame > self.last_frame:
                self.notes.append(f"it has no detections after --start {job.start:g}")
        if job.end is not None:
            self.last_frame = min(self.last_frame, self.first_frame + frames_before(job.end) - 1)


def _class_numbers(wanted: Sequence[int | str], stored: StoredDetections, classes: np.ndarray) -> tuple[int, ...]:
    """Look the classes up in the file's names. Without any, its `classes` `[rows]` are taken to be COCO's."""
    names, words = stored.class_names, [word for word in wanted if isinstance(word, str)]
    if not names and words and stored.is_coco and np.isin(classes, CATEGORY_IDS).all():
        names = dict(zip(CATEGORY_IDS, COCO_CLASSES, strict=True))
        stored.notes.append("its category ids were taken to be COCO's, in which person is 1; else give --class-names")
    elif stored.names_in_rows:
        # A table names only the classes that it holds. A road without trucks is no mistake, but a misspelt name is.
        held = set(map(plain_name, names.values()))
        absent = [word for word in words if plain_name(word) in set(COCO_CLASSES) - held]
        wanted = [word for word in wanted if word not in absent]
        if absent:
            stored.notes.append(f"it has no {' or '.join(absent)}; its classes are {', '.join([*names.values()][:12])}")
    try:
        return resolve_classes(wanted, names) or ()
    except ValueError as error:
        raise ValueError(f"{stored.path}: {error}") from None
