"""Giving a site's finished results the ids that its cameras share.

Each camera's own tracks are kept in the output's hidden folder, so that joining them again tracks nothing again.
"""

import json
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from zipfile import BadZipFile

import numpy as np
from filelock import FileLock
from pydantic import BaseModel

from mpt_torch.archive.finished import OWN, own_tracks_path
from mpt_torch.archive.job import Job
from mpt_torch.archive.postprocessing import carried_ids
from mpt_torch.archive.records import (
    FORMAT_VERSION,
    Provenance,
    Record,
    check_version,
    digest,
    load_record,
    record_file,
    sampled,
)
from mpt_torch.archive.result_files import Layout, Rows, write_result
from mpt_torch.io.tables.results import SUFFIXES
from mpt_torch.sites.ground import Ground
from mpt_torch.sites.joining import View, share_ids
from mpt_torch.sites.site_tracks import SITE_TRACKS, SiteTracks, read_site_tracks, write_site_tracks
from mpt_torch.system.atomic import atomic_path
from mpt_torch.system.messages import some_of
from mpt_torch.system.replacing import HIDDEN, make_way, may_replace, replacing
from mpt_torch.system.stages import stage
from mpt_torch.tracking.columns import Track

_EXTRA = "extra-"
_GIVEN = "given.npy"  # [R, 4] the frame, own id and left edge of each row, and the shared id that it was given
_CHUNK = 1 << 14


class About(BaseModel):
    """What joining needs to know of a result, beside its rows and its record."""

    version: int = FORMAT_VERSION
    name: str
    result: str  # the file's name
    origins: list[str]
    frames: tuple[int, int, int]  # a range's start, stop and step
    homography: list[list[float]]


def keep_own_tracks(path: Path, about: About, parts: Iterable[Rows], embeddings: np.ndarray | None) -> None:
    """Store a camera's final rows at `path`, and beside it the `embeddings` `[detections, D]` of each."""
    tracks, times, extras = zip(*parts, strict=True)
    arrays = {"tracks": np.concatenate(tracks), "about": np.array(about.model_dump_json())}
    arrays |= {_EXTRA + name: np.concatenate([part[name] for part in extras]) for name in extras[0]}
    if times[0] is not None:
        arrays["times"] = np.concatenate(times)
    for stale in path.parent.glob("*.np[yz]"):
        if stale.name != _GIVEN:
            stale.unlink()
    if embeddings is not None and len(source := arrays["tracks"][:, Track.SOURCE].astype(np.int64)):
        with atomic_path(path.with_suffix(".npy")) as partial, partial.open("wb") as file:
            shape = len(source), embeddings.shape[1]
            np.lib.format.write_array_header_1_0(file, {"descr": "<f2", "fortran_order": False, "shape": shape})
            for rows in np.split(source, range(_CHUNK, len(source), _CHUNK)):
                file.write(np.where(rows[:, None] < 0, 0, embeddings[rows]).astype("<f2").tobytes())
    with atomic_path(path) as partial:
        np.savez(partial, **arrays)  # type: ignore[arg-type]


@dataclass
class _Member:
    """A finished result of a camera that has a ground."""

    about: About
    record: Record
    path: Path  # of its own tracks

    @property
    def provenance(self) -> Provenance:
        assert self.record.provenance is not None
        return self.record.provenance

    @property
    def start(self) -> float | None:
        return self.provenance.clock_start

    def rows(self) -> Rows:
        try:
            with np.load(self.path) as stored:
                extras = {key.removeprefix(_EXTRA): stored[key] for key in stored if key.startswith(_EXTRA)}
                return Rows(stored["tracks"], stored.get("times"), extras)
        except (BadZipFile, EOFError, KeyError, ValueError):
            self.path.unlink()
            raise ValueError(f"{self.path} was damaged; the same command tracks {self.about.name} again") from None


def join_results(job: Job) -> str | None:
    """Share ids between all the site's results in the output, unless that has been done. Gives a line for the user."""
    with FileLock(job.output / HIDDEN / "joining.lock"):
        members = {member.about.name: member for member in _members(job)}
        joined = digest({name: member.path.name for name, member in members.items()})
        is_done = all(member.record.joined == joined for member in members.values())
        if not members or (is_done and (job.output / SITE_TRACKS).exists()):
            return None
        with stage(f"joining {len(members)} cameras"):
            count = _join(job, members, joined)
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
    with stage(f"drawing {target.name}"), replacing(target, "shared ids", origin) as partial:
        render_plan(partial, on_the_ground, cameras, zone=job.site_file.timezone)
    return f"{target}: the site from above"


def _members(job: Job) -> Iterator[_Member]:
    for path in sorted((job.output / HIDDEN / OWN).glob("*/[!.]*.npz")):
        try:
            with np.load(path) as stored:
                about = About.model_validate_json(str(stored["about"]))
        except (BadZipFile, EOFError, KeyError, ValueError):
            path.unlink()
            raise ValueError(f"{path} was damaged; the same command tracks its camera again") from None
        check_version(about.version, path)
        if not about.result.endswith(SUFFIXES[job.format]) or not job.site_file.camera(about.name).ground:
            continue
        with suppress(ValueError, OSError):
            record = load_record(record_file(result := job.output / about.result, about.name))
            if own_tracks_path(result, about.name, record) == path and record.results[about.result] == sampled(result):
                yield _Member(about, record, path)


def _join(job: Job, members: dict[str, _Member], joined: str) -> int:
    starts = [member.start for member in members.values() if member.start is not None]
    own, views = {name: member.rows() for name, member in members.items()}, {}
    # Those without a start begin together, with the earliest of the others.
    shifts = {name: min(starts, default=0.0) * (member.start is None) for name, member in members.items()}
    for name, member in members.items():
        (tracks, times, _), provenance = own[name], member.provenance
        if times is None:
            rate = job.config.changes_for(name, None).get("frame_rate", job.config.settings.frame_rate)
            times = (tracks[:, Track.FRAME] - provenance.first_frame) / rate
        embedded = member.path.with_suffix(".npy")
        embeddings = np.load(embedded, mmap_mode="r") if embedded.exists() else None
        homography = np.array(member.about.homography)
        views[name] = View(tracks, times + shifts[name], homography, provenance.size, embeddings)
    _warn_if_apart(views)
    shared = share_ids(views)
    given = {name: _given(own[name].tracks, view.tracks, view.rows) for name, view in shared.views.items()}
    ids = np.unique(np.concatenate([shared.tracks.ids, *(view.tracks[:, Track.ID] for view in shared.views.values())]))
    final = _as_before(ids, members, given)
    site_ids = final[ids.searchsorted(shared.tracks.ids)].astype(shared.tracks.ids.dtype)
    order = np.lexsort((site_ids, shared.tracks.times))
    on_the_ground = SiteTracks(*(np.asarray(column)[order] for column in shared.tracks._replace(ids=site_ids)))
    with replacing(job.output / SITE_TRACKS, "shared ids") as partial:
        write_site_tracks(partial, on_the_ground)
    for name, view in shared.views.items():
        tracks, extras = view.tracks.copy(), {key: extra[view.rows] for key, extra in own[name].extras.items()}
        tracks[:, Track.ID], given[name][:, 3] = (
            final[ids.searchsorted(x)] for x in (tracks[:, Track.ID], given[name][:, 3])
        )
        for extra in extras.values():
            extra[view.rows < 0] = np.nan
        order = np.lexsort((tracks[:, Track.ID], tracks[:, Track.FRAME]))
        if recording := members[name].provenance.recording:
            order = order[recording.holds(tracks[order, Track.FRAME])]
        times = None if own[name].times is None else view.times[order] - shifts[name]
        _rewrite(
            job, members[name], Rows(tracks[order], times, {key: one[order] for key, one in extras.items()}), joined
        )
        with atomic_path(members[name].path.with_name(_GIVEN), durable=False) as partial:
            np.save(partial, given[name])
    return len(ids)


def _warn_if_apart(views: dict[str, View]) -> None:
    spans = {name: (view.times.min(), view.times.max()) for name, view in views.items() if len(view.times)}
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


def _given(own: np.ndarray, shared: np.ndarray, rows: np.ndarray) -> np.ndarray:
    real = rows >= 0
    return np.column_stack([own[rows[real]][:, [Track.FRAME, Track.ID, Track.BOX.start]], shared[real, Track.ID]])


def _as_before(ids: np.ndarray, members: dict[str, _Member], given: dict[str, np.ndarray]) -> np.ndarray:
    """Renumber the sorted `ids`, so that the rows of an earlier joining keep theirs as far as they can."""
    new, old, last_id = [np.zeros(0)], [np.zeros(0)], 0
    for name, member in members.items():
        with suppress(OSError, ValueError, EOFError):
            before = np.load(member.path.with_name(_GIVEN))
            keys = (np.ascontiguousarray(rows[:, :3]).view("V24").ravel() for rows in (given[name], before))
            _, now, then = np.intersect1d(*keys, return_indices=True)  # type: ignore[call-overload]
            if 2 * len(then) > len(before):  # else the camera was tracked anew
                new.append(given[name][now, 3])
                old.append(before[then, 3])
                last_id = max(last_id, int(before[:, 3].max()))
    votes = np.concatenate(new)
    return carried_ids(ids, votes, np.concatenate(old), np.ones(len(votes)), last_id)


def _rewrite(job: Job, member: _Member, rows: Rows, joined: str) -> None:
    about, record, provenance = member.about, member.record, member.provenance
    target, ground = job.output / about.result, Ground(np.array(about.homography))
    layout = Layout(job.format, provenance.class_names, range(*about.frames), provenance.size, ground)
    with atomic_path(target, member.path.parent) as staged:
        count, ids_by_class = write_result(staged, layout, [rows])
        make_way(target, staged, about.origins)
        results = {target.name: sampled(staged)}
        is_same = results.items() <= record.results.items()  # else its drawn video has other ids
        changes = {"results": record.results if is_same else results, "count": count, "joined": joined}
        provenance = provenance.model_copy(update={"ids_by_class": ids_by_class, "shared_ids": True})
        with atomic_path(record_file(target, about.name), member.path.parent, durable=False) as partial:
            partial.write_text(json.dumps(record.model_copy(update=changes | {"provenance": provenance}).model_dump()))
