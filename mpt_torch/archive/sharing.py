"""Giving a site's finished results the ids that its cameras share.

Each camera's own tracks are kept in the output's hidden folder, so that joining them again tracks nothing again.
"""

import json
import warnings
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from uuid import uuid4

import numpy as np
from filelock import FileLock
from pydantic import BaseModel

from mpt_torch.archive.finished import OWN, own_tracks_path
from mpt_torch.archive.job import Job
from mpt_torch.archive.records import (
    Provenance,
    Record,
    digest,
    load_record,
    record_file,
    sampled,
)
from mpt_torch.archive.result_files import Layout, Rows, write_result
from mpt_torch.archive.site_windows import Camera, join_in_windows
from mpt_torch.archive.stores import INDEX, ROWS, Store
from mpt_torch.archive.workspace import RIDER
from mpt_torch.io.tables.results import SUFFIXES
from mpt_torch.sites.ground import Ground
from mpt_torch.sites.site_tracks import SITE_TRACKS, SiteTracks, read_site_tracks, write_site_tracks
from mpt_torch.system.atomic import atomic_path
from mpt_torch.system.messages import some_of
from mpt_torch.system.replacing import HIDDEN, make_way, may_replace, replacing
from mpt_torch.system.stages import stage
from mpt_torch.tracking.columns import Track

_JOINED = "joined"  # the hidden folder of the latest joining


class About(BaseModel):
    """What joining needs to know of a result, beside its rows and its record."""

    name: str
    result: str  # the file's name
    origins: list[str]
    frames: tuple[int, int, int]  # a range's start, stop and step
    homography: list[list[float]]


def keep_own_tracks(
    path: Path, about: About, parts: Iterable[Rows], embeddings: Callable[[], np.ndarray | None]
) -> None:
    """Store a camera's final rows beside `path`, their index, with each one's row of the detections' `embeddings`."""
    store = Store.begun(path.parent)
    for tracks, times, extras in parts:
        arrays = {"tracks": tracks, "times": times} | {RIDER + name: extra for name, extra in extras.items()}
        for name, rows in arrays.items():
            if rows is not None:
                store.append(name, rows)
        for source in np.split(tracks[:, Track.SOURCE].astype(np.int64), range(ROWS, len(tracks), ROWS)):
            if len(source) and (looks := embeddings()) is not None:
                store.append("embeddings", np.where(source[:, None] < 0, 0, looks[source]).astype(np.float16))
    store.seal(about.model_dump())


@dataclass
class _Member:
    """A finished result of a camera that has a ground."""

    about: About
    record: Record
    own: Store

    @property
    def provenance(self) -> Provenance:
        assert self.record.provenance is not None
        return self.record.provenance

    @property
    def start(self) -> float | None:
        return self.provenance.clock_start

    def times(self, rows: slice, rate: float, shift: float) -> np.ndarray:
        """Give the site's time of some rows. Their own is the site's less `shift`, or else counts frames at `rate`."""
        if "times" in self.own:
            return self.own["times"][rows] + shift
        return (self.own["tracks"][rows, Track.FRAME] - self.provenance.first_frame) / rate + shift


def join_results(job: Job) -> str | None:
    """Share ids between all the site's results in the output, unless that has been done. Gives a line for the user."""
    with FileLock(job.output / HIDDEN / "joining.lock"):
        members = {member.about.name: member for member in _members(job)}
        joined = digest({name: member.own.folder.name for name, member in members.items()})
        is_done = all(member.record.joined == joined for member in members.values())
        if not members or (is_done and (job.output / SITE_TRACKS).exists()):
            return None
        with stage(f"joining {len(members)} cameras") as progress:
            count = _join(job, members, joined, progress)
    return f"{job.output / SITE_TRACKS}: {count} ids across {len(members)} camera{'s' * (len(members) > 1)}"


def draw_plan(job: Job) -> str | None:
    """Draw the site's own tracks on a plan, unless that has been done. Gives a line for the user."""
    from mpt_torch.sites.plan import PLAN_VIDEO, render_plan  # only now, as it loads FFmpeg

    target, tracks = job.output / PLAN_VIDEO, job.output / SITE_TRACKS
    if not tracks.exists():
        return None
    origin = digest(sampled(tracks))
    if target.exists() and may_replace(target, [origin]):
        return None
    cameras = {
        member.about.name: (np.array(member.about.homography), member.provenance.size) for member in _members(job)
    }
    if not len((on_the_ground := read_site_tracks(tracks)).ids):
        return None
    with stage(f"drawing {target.name}"), replacing(target, "shared ids", origin) as staged:
        render_plan(staged, on_the_ground, cameras, zone=job.site_file.timezone)
    return f"{target}: the site from above"


def _members(job: Job) -> Iterator[_Member]:
    for path in sorted((job.output / HIDDEN / OWN).glob(f"*/*/{INDEX}")):
        if (own := Store.opened(path.parent)) is None:
            path.unlink()
            raise ValueError(f"{path.parent} was damaged; the same command tracks its camera again")
        about = About.model_validate(own.about)
        if not about.result.endswith(SUFFIXES[job.format]) or not job.site_file.camera(about.name).ground:
            continue
        with suppress(ValueError, OSError):
            record = load_record(record_file(result := job.output / about.result, about.name))
            if own_tracks_path(result, about.name, record) == path and record.results[about.result] == sampled(result):
                yield _Member(about, record, own)


def _join(job: Job, members: dict[str, _Member], joined: str, progress: Callable[[int, int], None]) -> int:
    starts = [member.start for member in members.values() if member.start is not None]
    # Those without a start begin together, with the earliest of the others.
    shifts = {name: min(starts, default=0.0) * (member.start is None) for name, member in members.items()}
    cameras = {}
    for name, member in members.items():
        rate = job.config.changes_for(name, None).get("frame_rate", job.config.settings.frame_rate)
        times = partial(member.times, rate=rate, shift=shifts[name])
        cameras[name] = Camera(member.own, member.about.homography, member.provenance.size, times)
    _warn_if_apart(cameras)
    folder = job.output / HIDDEN / _JOINED
    earlier = next(filter(None, (Store.opened(index.parent) for index in folder.glob(f"*/{INDEX}"))), None)
    join_in_windows(cameras, earlier, store := Store.begun(folder / uuid4().hex), progress)
    with replacing(job.output / SITE_TRACKS, "shared ids") as staged:
        write_site_tracks(staged, map(SiteTracks.of_table, store.parts("site")))
    ids: set[float] = set()
    for name, member in members.items():
        _rewrite(job, member, _shared_rows(member, store, shifts[name], ids), joined)
    return len(ids)


def _shared_rows(member: _Member, joining: Store, shift: float, ids: set[float]) -> Iterator[Rows]:
    """Yield a camera's result, some whole frames at a time, and add its ids to `ids`."""
    own, name, after = member.own, member.about.name, -np.inf
    while after < np.inf:
        frames, filled = own["tracks"][:, Track.FRAME], joining[f"filled {name}"]
        first = bisect_right(frames, after)
        last = frames[first + ROWS] if first + ROWS < len(frames) else np.inf
        rows = slice(first, bisect_right(frames, last))
        filled = filled[slice(*(bisect_right(filled[:, 1 + Track.FRAME], frame) for frame in (after, last)))]
        tracks, after = np.concatenate([own["tracks"][rows], filled[:, 1:]]), last
        tracks[: rows.stop - first, Track.ID] = joining[f"given {name}"][rows]
        # At a window's edge a box may have been filled in where the next window has a real one.
        order = np.unique(tracks[:, Track.FRAME] + 1j * tracks[:, Track.ID], return_index=True)[1]
        order = order[tracks[order, Track.ID] > 0]
        if recording := member.provenance.recording:
            order = order[recording.holds(tracks[order, Track.FRAME])]
        times = np.append(own["times"][rows], filled[:, 0] - shift)[order] if "times" in own else None
        extras = {key.removeprefix(RIDER): own[key][rows] for key in own if key.startswith(RIDER)}
        blanks = {key: np.full((len(filled), *one.shape[1:]), np.nan, one.dtype) for key, one in extras.items()}
        ids.update(np.unique(tracks[order, Track.ID]).tolist())
        yield Rows(
            tracks[order], times, {key: np.concatenate([one, blanks[key]])[order] for key, one in extras.items()}
        )


def _warn_if_apart(cameras: dict[str, Camera]) -> None:
    ends = {name: np.append(own.times(slice(1)), own.times(slice(-1, None))) for name, own in cameras.items()}
    spans = {name: span for name, span in ends.items() if len(span)}
    apart = [
        name
        for name, (start, end) in spans.items()
        if not any(other != name and begins <= end and start <= ends for other, (begins, ends) in spans.items())
    ]
    if apart and len(spans) > 1:
        warnings.warn(
            f"no other camera sees anybody at the same time as {some_of(apart)}, so no ids are shared with them; "
            "if their clocks are wrong, give each a `start` in the site file",
            stacklevel=2,
        )


def _rewrite(job: Job, member: _Member, parts: Iterable[Rows], joined: str) -> None:
    about, record, provenance = member.about, member.record, member.provenance
    target, ground = job.output / about.result, Ground(np.array(about.homography))
    layout = Layout(job.format, provenance.class_names, range(*about.frames), provenance.size, ground)
    scratch = member.own.folder.parent
    with atomic_path(target, scratch) as staged:
        count, ids_by_class = write_result(staged, layout, parts)
        make_way(target, staged, about.origins)
        results = {target.name: sampled(staged)}
        is_same = results.items() <= record.results.items()  # else its drawn video has other ids
        changes = {"results": record.results if is_same else results, "count": count, "joined": joined}
        provenance = provenance.model_copy(update={"ids_by_class": ids_by_class, "shared_ids": True})
        with atomic_path(record_file(target, about.name), scratch, durable=False) as written:
            written.write_text(json.dumps(record.model_copy(update=changes | {"provenance": provenance}).model_dump()))
