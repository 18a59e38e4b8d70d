"""Looking a source over before it is tracked: when it began, and how the pieces of a recording lie.

What each piece holds is kept in an index in the output's hidden folder, so that a later run opens only the new ones.
"""

import hashlib
import os
import time
import warnings
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise, takewhile
from pathlib import Path

import numpy as np
from pydantic import BaseModel

from mpt_torch.archive.finished import index_path
from mpt_torch.archive.job import Job
from mpt_torch.archive.records import FORMAT_VERSION, SAMPLE, NewerFormatError, check_version, digest, sampled
from mpt_torch.io.sources.recordings import piece_source
from mpt_torch.io.sources.source import Source
from mpt_torch.io.sources.stored import StoredDetections
from mpt_torch.io.tables.mot import read_times, survey_detections
from mpt_torch.io.video.frames import DEFAULT_FRAME_RATE
from mpt_torch.io.video.pieces import Recording
from mpt_torch.sites.clocks import iso_time
from mpt_torch.sites.timelines import Survey, Timeline, lay_out
from mpt_torch.system.atomic import atomic_path
from mpt_torch.system.messages import explain, some_of
from mpt_torch.system.stages import duration, stage
from mpt_torch.tracking.columns import Stored

_SETTLING = 1.0  # seconds for which the newest piece must have stayed as it is
_ORIGINS = {"site file": "the site file", "names": "the file's name", "metadata": "the file's metadata"}
_HOLES_NAMED = 3


class _Entry(BaseModel):
    """A piece as it was when it was surveyed."""

    survey: Survey
    rate: float
    stat: list[int]  # the bytes and the time of change of each of its files
    tail: str = ""  # a digest of a video's last bytes, which stay as they are when it grows
    earliest: int = 1  # the first frame that has a detection
    is_stated: bool = True  # else the rate is the job's


class _Index(BaseModel):
    version: int = FORMAT_VERSION
    entries: dict[str, _Entry] = {}  # by the path from the recording's folder, in the order of time


def surveyed(job: Job, source: Source) -> Source:
    """Give a source its clock if the job has a site, and a recording its layout.

    Raises:
        ValueError: a piece cannot be read, or the pieces are not of one camera.
    """
    if source.pieces:
        return _recording(job, source)
    if job.site is None:
        return source
    created, start = None, job.camera(source).start
    if start is None and source.frames and source.frames.is_file():
        from mpt_torch.io.video.headers import creation_time  # only now, as it loads FFmpeg

        created = creation_time(source.frames)
    whole = Survey(str(source.path), "", frames=1, seconds=1, created=created)
    return _with_clock(job, source, lay_out([whole], job.site_file.timezone, start))


def _with_clock(job: Job, source: Source, timeline: Timeline) -> Source:
    notes = list(timeline.notes)
    if timeline.start is not None and timeline.origin:
        began = iso_time(timeline.start, job.site_file.timezone, "seconds")
        notes.insert(0, f"it begins at {began}, by {_ORIGINS[timeline.origin]}")
    elif source.pieces:
        order = ", and its pieces follow each other in the order of their names" * (len(source.pieces) > 1)
        notes.insert(0, f"neither names nor metadata tell when it began, so its times count from 0{order}")
    return replace(source, clock_start=timeline.start, clock_origin=timeline.origin, notes=tuple(notes))


def _recording(job: Job, source: Source) -> Source:
    if job.detections:
        raise ValueError("--detections does not go with a recording; give the detection files as its pieces")
    known, notes = _read_index(index_path(job, source)), list[str]()
    paths = {os.path.relpath(path, source.path): path for path in source.pieces}
    # A recorder deletes its oldest pieces. They keep their place, and their tracks stay.
    gone = list(takewhile(lambda key: key not in paths and not (source.path / key).exists(), known))
    entries = {key: known[key] for key in gone if len(gone) < len(known)}
    if entries:
        notes.append(f"the tracks of pieces that are gone were kept: {some_of(gone)}")
    entries |= _entries(job, source, paths, known, notes)
    files = {str(source.path / key): key for key in entries} | {str(path): key for key, path in paths.items()}
    named = {key: path for path, key in files.items()}
    surveys = [replace(entry.survey, path=named[key]) for key, entry in entries.items()]
    timeline = lay_out(surveys, job.site_file.timezone, job.camera(source).start)
    entries = {files[piece.path]: entries[files[piece.path]] for piece in timeline.pieces}
    if (renumbered := _numbered_throughout(surveys, timeline, [*entries.values()])) is not None:
        timeline = lay_out(renumbered, job.site_file.timezone, job.camera(source).start)
    notes += _changes(entries)
    if entries != known:
        with atomic_path(index_path(job, source), durable=False) as partial:
            partial.write_text(_Index(entries=entries).model_dump_json())
    first = next(iter(entries.values()))
    is_video = source.detections is None
    recording = Recording(str(source.path), tuple(timeline.pieces), first.rate, first.survey.size, is_video)
    timeline.notes.extend([*_holes(job, recording, timeline.start), *notes])
    if is_video:
        source = replace(source, frames=recording.first_file)
    else:
        last = piece_source(Path(recording.pieces[-1].path))
        about = {"frames": None, "times": None, "missing_video": None, "length": recording.length}
        source = replace(last, name=source.name, path=source.path, pieces=source.pieces, **about)  # type: ignore[arg-type]
        source = replace(source, frame_rate=first.rate if first.is_stated else None)
    return _with_clock(job, replace(source, recording=recording), timeline)


def _read_index(path: Path) -> dict[str, _Entry]:
    try:
        index = _Index.model_validate_json(path.read_bytes())
        check_version(index.version, path)
    except NewerFormatError:
        raise
    except (ValueError, FileNotFoundError):
        return {}
    return index.entries


def _entries(
    job: Job, source: Source, paths: dict[str, Path], known: dict[str, _Entry], notes: list[str]
) -> dict[str, _Entry]:
    """Survey the pieces that are new or changed. Those that cannot be used are left out, with a note."""
    entries, errors = {}, {}
    rate = job.config.changes_for(source.name, None).get("frame_rate", job.config.settings.frame_rate)
    unread = [Survey(str(path), key, 1, 1e-3) for key, path in paths.items()]
    newest = None
    with suppress(ValueError):  # it is raised again once the pieces are known
        newest = lay_out(unread, job.site_file.timezone).pieces[-1].mark
    with stage(f"looking over the pieces of {source.name}") as progress:
        for done, (key, path) in enumerate(paths.items()):
            progress(done, len(paths))
            try:
                if key == newest and len(paths) > 1 and _is_growing(path):
                    raise ValueError("it is growing")
                entries[key] = _entry(job, piece_source(path), known.get(key), rate)
            except (ValueError, OSError) as error:
                errors[key] = explain(error)
    if not entries:
        raise ValueError(next(iter(errors.values())))
    for key, cause in errors.items():
        if key == newest:
            notes.append(f"{key} cannot be read to its end and may still be being written, so it waits for a later run")
            entries |= {key: known[key]} if key in known and _has_grown(paths[key], known[key]) else {}
        elif job.skip_damaged or not os.path.getsize(paths[key]):  # noqa: PTH202
            notes.append(f"left out: {cause}")
        else:
            raise ValueError(cause if "--skip-damaged" in cause else f"{cause}; --skip-damaged leaves this piece out")
    return entries


def _is_growing(path: Path) -> bool:
    before = path.stat()
    if not 0 <= (age := time.time() - before.st_mtime) < _SETTLING:
        return False
    time.sleep(_SETTLING - age)
    return path.stat().st_size != before.st_size


def _entry(job: Job, piece: Source, known: _Entry | None, rate: float) -> _Entry:
    if piece.error:
        raise ValueError(piece.error)
    files = [path for path in piece.files if path != piece.frames or not piece.detections]
    stat = [number for status in map(Path.stat, files) for number in (status.st_size, status.st_mtime_ns)]
    if known and known.stat == stat and (known.is_stated or known.rate == rate):
        return known
    return _stored_entry(piece, files, stat, rate) if piece.detections else _video_entry(job, piece.path, stat, known)


def _video_entry(job: Job, path: Path, stat: list[int], known: _Entry | None) -> _Entry:
    from mpt_torch.io.video.decoding import probe  # only now, as these load FFmpeg
    from mpt_torch.io.video.headers import creation_time, extent_of

    if not path.is_file():
        raise ValueError(f"{path} is not a regular file")
    footage = probe(path, job.skip_damaged)
    rate = footage.frame_rate or DEFAULT_FRAME_RATE
    frames, seconds = extent_of(path, rate, job.skip_damaged)
    mark = known.survey.mark if known and _has_grown(path, known) else digest(sampled(path))
    survey = Survey("", mark, frames, seconds, footage.size, creation_time(path), stat[1] / 1e9)
    return _Entry(survey=survey, rate=rate, stat=stat, tail=_tail(path, stat[0]))


def _has_grown(path: Path, known: _Entry) -> bool:
    return bool(known.tail) and path.stat().st_size >= known.stat[0] and _tail(path, known.stat[0]) == known.tail


def _tail(path: Path, size: int) -> str:
    with path.open("rb") as file:
        file.seek(start := max(size - SAMPLE, size // 2))
        return hashlib.sha256(file.read(size - start)).hexdigest()[:32]


def _stored_entry(piece: Source, files: list[Path], stat: list[int], assumed_rate: float) -> _Entry:
    stored = StoredDetections(piece)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they come again when it is read
        if stored.is_table:
            _, earliest, last, _ = survey_detections(stored.path)
        else:
            frames = stored.whole()[:, Stored.FRAME]
            earliest, last = (int(frames.min()), int(frames.max())) if len(frames) else (1, 0)
    first, rate = min(earliest, 1), piece.frame_rate or assumed_rate
    count = max(piece.length or 0, last - first + 1, 1)
    times = read_times(piece.times) if piece.times else np.zeros(0)
    seconds = float(times[-1] - times[0]) + 1 / rate if len(times) >= count else count / rate
    mark = digest([stat, *(sampled(path) for path in files if path.is_file())])
    survey = Survey("", mark, count, seconds, piece.size, first_number=first, has_end=piece.length is not None)
    return _Entry(survey=survey, rate=rate, stat=stat, earliest=earliest, is_stated=piece.frame_rate is not None)


def _numbered_throughout(surveys: list[Survey], timeline: Timeline, entries: list[_Entry]) -> list[Survey] | None:
    """Where each table's frames come after those of the one before, they are numbers in the whole recording."""
    lasts = [entry.survey.first_number + entry.survey.frames - 1 for entry in entries]
    rising = all(later.earliest > last > 1 for last, later in zip(lasts, entries[1:], strict=False))
    if len(entries) < 2 or not rising or any(entry.survey.has_end for entry in entries):
        return None
    paths = [piece.path for piece in timeline.pieces]
    by_path, rate = {survey.path: survey for survey in surveys}, entries[0].rate
    is_timed = lay_out(surveys, None).origin is not None
    renumbered = [by_path[paths[0]]]
    for path, piece, entry, before, last in zip(
        paths[1:], timeline.pieces[1:], entries[1:], lasts, lasts[1:], strict=False
    ):
        by_clock = round(piece.offset * rate) + entries[0].survey.first_number
        if is_timed and by_clock - rate > entry.earliest:  # its frames are earlier than its name, so they are its own
            if entry.earliest - before > rate:
                return None
            by_clock = before + 1
        first = min(max(by_clock, before + 1), entry.earliest) if is_timed else before + 1
        count = last - first + 1
        renumbered.append(replace(by_path[path], first_number=first, frames=count, seconds=count / rate))
    return renumbered


def _changes(entries: dict[str, _Entry]) -> list[str]:
    """Note where the size or the rate changes. Refuses pictures of another shape, and detections in other pixels."""
    notes, first = [], next(iter(entries.values()))
    for before, (key, entry) in ((one[1], other) for one, other in pairwise(entries.items())):
        size, usual = entry.survey.size, first.survey.size
        if size and usual and size != before.survey.size and size != usual:
            found = f"{key} is {size[1]}x{size[0]}, and the first piece {usual[1]}x{usual[0]}"
            if not entry.tail or abs(size[1] / size[0] * usual[0] / usual[1] - 1) > 0.02:
                raise ValueError(f"{found}; the pieces from there on need a recording of their own")
            notes.append(f"{found}, in whose pixels all boxes are given")
        if abs(entry.rate / before.rate - 1) > 0.1:
            notes.append(f"at {key} the rate changes from {before.rate:.4g} to {entry.rate:.4g} frames a second")
    return notes


def _holes(job: Job, recording: Recording, start: float | None) -> list[str]:
    if not (holes := recording.holes()) or start is None:
        return []
    each = [
        f"{duration(round(after.offset - before.end))} from "
        + iso_time(start + before.end, job.site_file.timezone, "seconds")
        for before, after in holes
    ]
    return [f"there is no data for {some_of(each, _HOLES_NAMED)}"]
