"""One id for an object in all of a site's cameras, from their finished tracks.

Sightings of one tick are grouped by their places and looks. The groups are then chained through time by the votes of
the cameras' tracks, so that a camera which switches an id is outvoted. Last, chains are joined across short gaps.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mpt_torch.offline.rows import run_lengths
from mpt_torch.ops.boxes import array_intersection
from mpt_torch.sites.agreement import CLEAR, SWITCH
from mpt_torch.sites.clustering import Edges, cluster
from mpt_torch.sites.cross_views import (
    Candidates,
    find_candidates,
    log_odds_of_looks,
    log_odds_of_places,
    pool_over_time,
)
from mpt_torch.sites.filling import fill_gaps
from mpt_torch.sites.footprints import Foot
from mpt_torch.sites.gaps import bridges
from mpt_torch.sites.paths import Paths, fuse
from mpt_torch.sites.sightings import Clock, Sightings, View, clock_of, frame_period, sight
from mpt_torch.sites.site_tracks import SiteTracks
from mpt_torch.tracking.columns import Track

__all__ = ["SharedTracks", "SharedView", "View", "share_ids"]

_GLIMPSE = 0.55  # seconds in all cameras together; what is seen no longer is mostly a stray box, and no site's track
# Evidence is in log odds.
_POOLED = 0.5  # the weight of pooled evidence, since neighbouring ticks repeat each other
_APART = 6.0  # against two sightings of one tick that are out of each other's reach
_TWINS = 20.0  # against two that one camera sees at once
_STRAY = 0.5  # the same once tracks have a say: one that no other camera bears out is mostly just badly placed
_BENEFIT = 0.5  # for any pair, since the cameras' agreement is fitted to their better boxes
_VOTE = 6.0  # for a track's next sighting
_MEETING, _JUMP, _GAP = 3.0, 1.5, 1.0  # how much each weakens that vote
_SURE = 2.0  # weaker votes wait for what the paths on the ground say


class SharedView(NamedTuple):
    """One camera's tracks with the shared ids, sorted by frame and id."""

    tracks: np.ndarray  # [R, as given]
    times: np.ndarray  # [R]
    rows: np.ndarray  # [R] the row that each was given as; -1 for a box that fills a gap


class SharedTracks(NamedTuple):
    """What the cameras of a site saw together."""

    views: dict[str, SharedView]
    tracks: SiteTracks


def share_ids(views: Mapping[str, View], first_id: int = 1, origin: float | None = None) -> SharedTracks:
    """Give each object one id in all `views`, from `first_id` on as they appear, and trace it on the ground.

    A track is cut where other cameras show that it switched, and a short gap is filled where they saw through it. Of
    two boxes that one camera has on one object, one is dropped. The order of the views does not matter. The site's
    tracks have a row at whole ticks from the time `origin`, by default the first.
    """
    shared = {name: SharedView(view.tracks, view.times, np.zeros(0, np.int64)) for name, view in views.items()}
    names = sorted(name for name, view in views.items() if _has_tracks(name, view))
    if not names:
        return SharedTracks(shared, SiteTracks.empty())
    seen = [views[name] for name in names]
    periods = [frame_period(view) for view in seen]
    clock = clock_of(seen, periods, origin)
    sightings, owners = sight(seen, periods, clock)
    groups = _group(sightings, clock)
    kept = [_one_box_each(view, owner, sightings, groups) for view, owner in zip(seen, owners, strict=True)]
    ids = _numbered(groups, sightings) + first_id
    paths = fuse(sightings._replace(looks=None), ids - first_id)
    for name, view, period, owner, rows in zip(names, seen, periods, owners, kept, strict=True):
        tracks, times = view.tracks[rows].astype(np.float64), view.times[rows]
        tracks[:, Track.ID] = ids[owner[rows]] - first_id
        filled, moments = fill_gaps(view._replace(tracks=tracks, times=times), period, paths, clock)
        tracks, times = np.concatenate([tracks, filled]), np.concatenate([times, moments])
        tracks[:, Track.ID] += first_id
        order = np.lexsort((tracks[:, Track.ID], tracks[:, Track.FRAME]))
        shared[name] = SharedView(tracks[order], times[order], np.append(rows, np.full(len(filled), -1))[order])
    labels = np.zeros(ids.max() - first_id + 1, np.int64)
    labels[ids - first_id] = sightings.labels
    on_the_ground = _site_tracks(paths, labels, clock, first_id)
    seconds = np.bincount(ids - first_id, np.diff(sightings.spans)[:, 0]) * clock.tick
    is_real = seconds > min(_GLIMPSE, seconds.max() / 2)
    return SharedTracks(shared, on_the_ground.take(is_real[on_the_ground.ids - first_id]))


def _has_tracks(name: str, view: View) -> bool:
    if view.tracks.ndim != 2 or view.tracks.shape[1] <= Track.LABEL:
        raise ValueError(f"{name}: tracks must have the shape [rows, 8 or more], not {list(view.tracks.shape)}")
    for what, column in (("times", view.times), ("embeddings", view.embeddings)):
        if column is not None and len(column) != len(view.tracks):
            raise ValueError(f"{name}: there are {len(column)} {what} for {len(view.tracks)} rows of tracks")
    if not np.isfinite(view.times).all():
        raise ValueError(f"{name}: sharing ids needs the time of every frame")
    return len(view.tracks) > 0


def _group(sightings: Sightings, clock: Clock) -> np.ndarray:
    """`[N]` the object of each sighting, named after one of its sightings."""
    near, ticks = find_candidates(sightings), sightings.ticks
    one_camera = sightings.cameras[near.first] == sightings.cameras[near.second]
    across, within = (Candidates(near.first[kind], near.second[kind]) for kind in (~one_camera, one_camera))
    evidence = log_odds_of_places(sightings, *across, clock.tick) + _BENEFIT
    pooled = pool_over_time(sightings, across, evidence, SWITCH)
    if sightings.looks is not None:
        evidence = evidence + log_odds_of_looks(sightings.looks, across, pooled) * (evidence > -CLEAR)
        pooled = pool_over_time(sightings, across, evidence, SWITCH)
    pooled = pooled * _POOLED
    spans = sightings.spans[np.stack(within)]
    at_once = (spans[..., 1].min(0) - spans[..., 0].max(0)).clip(0, 1)

    def simultaneous(apart: float) -> Edges:
        """The edges within ticks, if any two sightings of a tick are `apart` to begin with."""
        twins = Edges(*within, apart - (apart + _TWINS) * at_once)
        return Edges.of(Edges(*across, pooled + apart).where(pooled > -apart), twins)

    groups = cluster(np.arange(len(ticks)), simultaneous(_APART), ticks, _APART)
    edges = Edges.of(simultaneous(_STRAY), _votes(sightings, within))
    groups = cluster(groups, edges, ticks, _STRAY, _SURE)
    gaps = bridges(fuse(sightings, groups), clock.tick)
    gaps = gaps._replace(weight=gaps.weight * _POOLED)
    gaps = gaps.where(sightings.labels[gaps.first] == sightings.labels[gaps.second])
    return cluster(groups, Edges.of(edges, gaps), ticks, _STRAY)


def _votes(sightings: Sightings, neighbours: Candidates) -> Edges:
    """Join each sighting to its track's next. A track is doubted where it meets another, has a gap, or jumps."""
    first, second = (sightings.boxes[side].T for side in neighbours)
    areas = sum((box[2] - box[0]) * (box[3] - box[1]) for box in (first, second))
    overlap = np.zeros(len(sightings.ticks))
    for side in neighbours:
        np.maximum.at(overlap, side, 2 * array_intersection(first, second) / areas)
    earlier = np.flatnonzero(np.diff(sightings.tracks) == 0)
    before, after = sightings.feet[earlier], sightings.feet[earlier + 1]
    lag = sightings.ticks[earlier + 1] - sightings.ticks[earlier]
    jump = np.nan_to_num(np.square(after - before)[:, Foot.VELOCITY].sum(1) / (before * after)[:, Foot.SIZE])
    jump /= max(np.median(jump) if len(jump) else 0, 1e-3)
    doubt = (
        _MEETING * np.maximum(overlap[earlier], overlap[earlier + 1]) + _JUMP * np.log1p(jump / 4) + _GAP * np.log(lag)
    )
    return Edges(earlier, earlier + 1, _VOTE / (1 + doubt))


def _one_box_each(view: View, owner: np.ndarray, sightings: Sightings, groups: np.ndarray) -> np.ndarray:
    """Give the rows to keep, so that no group has two boxes in a frame. The track with more rows in a group prevails.

    Another box that overlaps its box is dropped. One that does not is another object, and leaves the group in `groups`.
    """
    piece = np.unique(groups[owner] * len(groups) + sightings.tracks[owner], return_inverse=True)[1]
    order = np.lexsort((piece, -np.bincount(piece)[piece], view.tracks[:, Track.FRAME], groups[owner]))
    starts, lengths = run_lengths(
        (np.diff(groups[owner[order]]) != 0) | (np.diff(view.tracks[order, Track.FRAME]) != 0)
    )
    winners = order[np.repeat(starts, lengths)]
    losers, winners = order[winners != order], winners[winners != order]
    touch = array_intersection(view.tracks[losers, Track.BOX].T, view.tracks[winners, Track.BOX].T) > 0
    leaving = np.unique(owner[losers[~touch]])
    own = np.unique(sightings.tracks[leaving], return_inverse=True)[1]
    groups[leaving] = groups.max() + 1 + own
    return np.delete(np.arange(len(owner)), losers[~np.isin(owner[losers], leaving)])


def _numbered(groups: np.ndarray, sightings: Sightings) -> np.ndarray:
    """`[N]` the groups, numbered from 0 as they appear."""
    order = np.argsort(sightings.spans[:, 0], kind="stable")
    _, firsts, index = np.unique(groups[order], return_index=True, return_inverse=True)
    numbers = np.empty_like(groups)
    numbers[order] = firsts.argsort().argsort()[index]
    return numbers


def _site_tracks(paths: Paths, labels: np.ndarray, clock: Clock, first_id: int) -> SiteTracks:
    times = clock.start + paths.ticks * clock.tick
    tracks = SiteTracks(times, paths.groups + first_id, labels[paths.groups], paths.places, paths.cameras)
    return tracks.take(np.argsort(paths.ticks, kind="stable"))
