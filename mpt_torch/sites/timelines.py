"""Laying a camera's files out in time: their order, and the holes and overlaps between them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, tzinfo
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from mpt_torch.io.video.pieces import Piece
from mpt_torch.sites.clocks import StartOrigin, iso_time, time_in_name, unix_times
from mpt_torch.system.listing import natural_key
from mpt_torch.system.messages import some_of

_PRECISION = 0.999  # seconds; names leave out the parts of a second, so a smaller gap or overlap is none
_MOST_SLACK = 2.0  # and likewise between long pieces, whose recorder may wait for a key frame
_ADJOINING = 3.0  # seconds between two pieces, up to which one is taken to follow the other in the repeated hour
_LAG = 300.0  # seconds by which a file's own dates may differ from its name
_LONGEST_SKIP = 3600.0  # seconds of a hole that frame numbers skip
_MOST_DRIFT = 0.02  # the share by which a piece's times are stretched to keep up with the names


@dataclass(frozen=True)
class Survey:
    """What one file holds."""

    path: str
    mark: str  # the same for the same content
    frames: int
    seconds: float
    size: tuple[int, int] | None = None
    created: datetime | None = None  # by its metadata
    modified: float | None = None  # Unix time
    first_number: int = 1  # that of its first frame
    has_end: bool = True  # else, as in a table of detections, more frames may have followed that showed nothing

    @property
    def name(self) -> str:
        """The file's name."""
        return Path(self.path).name


class Timeline(NamedTuple):
    """The pieces in order, the Unix time of the first frame and where it is from, and sentences for the user."""

    pieces: list[Piece]
    start: float | None
    origin: StartOrigin | None
    notes: list[str]


def lay_out(files: Sequence[Survey], zone: tzinfo | None, start: float | None = None) -> Timeline:
    """Order `files` by the times in their names or metadata, or else by name and without holes.

    A `start` is that of the first frame, whatever the names say. They still tell the holes.

    Raises:
        ValueError: two files begin at once, as those of two cameras do.
    """
    notes: list[str] = []
    files = sorted(files, key=lambda file: [natural_key(Path(part)) for part in Path(file.path).parts])
    origin: StartOrigin | None = "names"
    if not (timed := _by_names(files, zone, notes)):
        timed, origin = _by_metadata(files, zone), "metadata"
    if not timed:
        timed, origin = _end_to_end(files, 0.0), None
    pieces = _placed(_without_copies(timed, zone, notes), notes)
    if start is not None:
        return Timeline(pieces, start, "site file", notes)
    return Timeline(pieces, timed[0][0] if origin else None, origin, notes)


Timed = list[tuple[float, Survey]]  # files in order, each with its start


def _end_to_end(files: Sequence[Survey], start: float) -> Timed:
    timed = []
    for file in files:
        timed.append((start, file))
        start += file.seconds
    return timed


def _by_names(files: Sequence[Survey], zone: tzinfo | None, notes: list[str]) -> Timed:
    shown = {file: time for file in files if (time := time_in_name(Path(file.path)))}
    if 2 * len(shown) <= len(files):
        return []
    if unnamed := [file.name for file in files if file not in shown]:
        notes.append(f"left out for want of a date and time in the name: {some_of(unnamed)}")
    choices = {file: unix_times(time, zone) for file, time in shown.items()}
    if skipped := [file for file in shown if not choices[file]]:
        notes.append(
            f"the clocks never showed the time in {skipped[0].name}, as they were put forward then; if the camera "
            "keeps no summer time, give its offset as `timezone`, such as +01:00"
        )
        choices |= {file: [shown[file].replace(tzinfo=zone).timestamp()] for file in skipped}
    counted = len({file.mark for file in shown}) == len({Path(file.path).stem for file in shown}) == len(shown) > 1
    if counted and len(set(shown.values())) == 1 and len(first := next(iter(choices.values()))) == 1:
        notes.append("all its names hold the same time, so the pieces were taken to follow each other from then")
        return _end_to_end(list(shown), first[0])
    starts = _resolved(choices, notes)
    return sorted(((starts[file], file) for file in shown), key=lambda pair: pair[0])


def _resolved(choices: dict[Survey, list[float]], notes: list[str]) -> dict[Survey, float]:
    """Choose between the two readings of each name in the hour that repeats when summer time ends."""
    starts = {file: times[0] for file, times in choices.items() if len(times) == 1}
    while unsure := [file for file in choices if file not in starts]:
        near = {file: start for file, start in starts.items() if abs(start - choices[unsure[0]][0]) < 86_400}
        ends = [start + file.seconds for file, start in near.items()]
        readings = [(file, time) for file in unsure for time in choices[file]]
        free = [(file, time) for file, time in readings if not _overlaps(file, time, near)]
        follows, leads = _adjoining(free, ends, at_end=False), _adjoining(free[::-1], [*near.values()], at_end=True)
        earlier = [(file, time) for file, time in free if time == choices[file][0]]
        bridges = _adjoining(earlier, [choices[file][1] for file in unsure], at_end=True)
        stated = [(file, time) for file, time in free if _was_written_at(file, time)]
        if not (sure := stated or follows or bridges or leads):
            notes.append(f"the clocks showed the time in {unsure[0].name} twice; the earlier that fits was taken")
        file, time = (sure or free or readings)[0]
        starts[file] = time
    return starts


def _adjoining(readings: list[tuple[Survey, float]], times: list[float], at_end: bool) -> list[tuple[Survey, float]]:
    """Keep the readings that begin, or end, at about one of `times`, the nearest first."""

    def gap(reading: tuple[Survey, float]) -> float:
        file, start = reading
        return min((abs(start + file.seconds * at_end - time) for time in times), default=float("inf"))

    return sorted((reading for reading in readings if gap(reading) <= _ADJOINING), key=gap)


def _overlaps(file: Survey, start: float, others: dict[Survey, float]) -> bool:
    shared = (min(start + file.seconds, time + other.seconds) - max(start, time) for other, time in others.items())
    return any(seconds > min(_ADJOINING, file.seconds / 2) for seconds in shared)


def _was_written_at(file: Survey, start: float) -> bool:
    """Tell whether the file's own dates, which know no summer time, show that it began then."""
    if file.created is not None and file.created.tzinfo is not None and abs(file.created.timestamp() - start) < _LAG:
        return True
    return file.modified is not None and abs(file.modified - start - file.seconds) < _LAG


def _by_metadata(files: Sequence[Survey], zone: tzinfo | None) -> Timed:
    times = [unix_times(file.created, zone) if file.created else [] for file in files]
    if not all(times):
        return []
    timed = sorted(zip([own[0] for own in times], files, strict=True), key=lambda pair: pair[0])
    if timed[0][0] == timed[-1][0]:  # cut from one file
        return _end_to_end(files, timed[0][0])
    # Files that were converted or exported in one go tell when that was done.
    is_hasty = any(later - start < file.seconds / 2 for (start, file), (later, _) in pairwise(timed))
    return [] if is_hasty else timed


def _without_copies(timed: Timed, zone: tzinfo | None, notes: list[str]) -> Timed:
    kept = timed[:1]
    for start, file in timed[1:]:
        before, other = kept[-1]
        if start == before and file.mark == other.mark:
            notes.append(f"{file.name} is a copy of {other.name}, and was left out")
        elif start == before and file.seconds and other.seconds:
            raise ValueError(
                f"{other.path} and {file.name} both begin at {iso_time(start, zone, 'seconds')}; "
                "a recording is of one camera, so give each its own folder, or its own `files` in a site file"
            )
        else:
            kept.append((start, file))
    return kept


def _placed(timed: Timed, notes: list[str]) -> list[Piece]:
    """Give each file its place. That depends only on the files before it, so that a later one moves nothing."""
    pieces: list[Piece] = []
    origin, said_end, frame, time = timed[0][0], 0.0, 1, 0.0  # `said_end` is where the names have the last piece end
    overlaps, covered, has_end = {}, [], True
    for start, file in timed:
        rate, offset, skipped, pace = file.frames / file.seconds, start - origin, 0, 1.0
        gap = offset - said_end
        slack = min(max(_PRECISION, file.seconds * _MOST_DRIFT), _MOST_SLACK)
        if gap <= -slack:
            if (skipped := round(-gap * rate)) >= file.frames:
                covered.append(file.name)
                continue
            overlaps[file.name] = -gap
        elif gap >= (slack if has_end else 0.5 / rate) and offset - time >= 0.5 / rate:
            frame, time = frame + round(min(offset - time, _LONGEST_SKIP) * rate), offset
        seconds, said_end = (file.frames - skipped) / rate, offset + file.seconds
        if abs(drift := said_end - time - seconds) >= _PRECISION:
            pace += min(max(drift / seconds, -_MOST_DRIFT), _MOST_DRIFT)
        length, skipped = file.frames - skipped, skipped + file.first_number - 1
        pieces.append(Piece(file.path, frame, length, round(time, 6), seconds * pace, skipped, pace, file.mark))
        frame, time, has_end = frame + length, time + seconds * pace, file.has_end
    if overlaps:
        lost = f"{sum(overlaps.values()):.1f} s that the piece before holds too were left out"
        notes.append(f"pieces overlap, so {lost}, at the start of {some_of(list(overlaps))}")
    if covered:
        notes.append(f"left out, since earlier pieces cover the same time: {some_of(covered)}")
    return _with_quiet_ends(pieces, {file.path for _, file in timed if not file.has_end})


def _with_quiet_ends(pieces: list[Piece], open_ended: set[str]) -> list[Piece]:
    """Let a table of detections last as long as the pieces usually do: its last frames may have shown nobody."""
    spacings = Counter(round(later.offset - piece.offset) for piece, later in pairwise(pieces))
    usual = max(piece.seconds for piece in pieces)
    if spacings and spacings[shortest := min(spacings)] > 1 and shortest <= _LONGEST_SKIP:
        usual = max(usual, shortest)
    for index, (piece, later) in enumerate(pairwise(list(pieces))):
        if piece.path in open_ended:
            room, period = later.offset - piece.offset, piece.seconds / piece.length
            if room <= usual * 1.1 + _PRECISION:
                pieces[index] = replace(piece, length=later.first_frame - piece.first_frame, seconds=room)
            else:
                length = min(round(usual / period), later.first_frame - piece.first_frame - 1)
                pieces[index] = replace(piece, length=length, seconds=length * period)
    return pieces
