"""The tracks of several cameras, sampled at the same ticks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from mpt_torch.offline.rows import new_track, run_lengths
from mpt_torch.sites.footprints import Foot, footprints
from mpt_torch.sites.ground import Ground
from mpt_torch.tracking.columns import Track

TICK = 0.5  # seconds, unless a camera is slower
_LONGEST_TICK = 2.0
_CHUNK = 1 << 14  # rows of embeddings that are in memory at once


class View(NamedTuple):
    """What one camera saw of the site."""

    tracks: np.ndarray  # [R, 8 or more] as `Track`
    times: np.ndarray  # [R] seconds, on a clock that all cameras share
    homography: np.ndarray  # [3, 3] from pixels to the ground
    size: tuple[int, int] | None = None  # the picture's height and width
    embeddings: np.ndarray | None = None  # [R, D]; a row of zeros stands for none


class Sightings(NamedTuple):
    """N sightings, each of one camera's track around one tick. They are sorted by camera, track and tick."""

    cameras: np.ndarray  # [N]
    tracks: np.ndarray  # [N] numbered across the cameras
    ticks: np.ndarray  # [N]
    labels: np.ndarray  # [N]
    boxes: np.ndarray  # [N, 4] the mean
    feet: np.ndarray  # [N, 10] as `Foot`; NaN above the horizon
    spans: np.ndarray  # [N, 2] from when until when the track has boxes, in ticks
    looks: np.ndarray | None  # [N, D] of unit length, or zero

    @property
    def placed(self) -> np.ndarray:
        """`[N]`: whether each has a place on the ground."""
        return np.isfinite(self.feet[:, Foot.SIZE])


class Clock(NamedTuple):
    """The site's ticks."""

    start: float  # the time of tick 0
    tick: float  # seconds


def frame_period(view: View) -> float:
    """The usual seconds from one box of a track to its next, or 0 if no track has two."""
    order = np.lexsort((view.times, view.tracks[:, Track.ID]))
    steps = np.diff(view.times[order])[np.diff(view.tracks[order, Track.ID]) == 0]
    return float(np.median(steps)) if len(steps) else 0.0


def clock_of(views: Sequence[View], periods: Sequence[float], origin: float | None) -> Clock:
    """Choose ticks that are far enough apart for every camera to have a frame at each."""
    start = min(float(view.times.min()) for view in views if len(view.times))
    tick = min(max([TICK, *periods]), _LONGEST_TICK)
    return Clock(start if origin is None else origin + (start - origin) // tick * tick, tick)


def sight(views: Sequence[View], periods: Sequence[float], clock: Clock) -> tuple[Sightings, list[np.ndarray]]:
    """Sample `views` that are not empty. Also gives, for each view, the sighting `[R]` that each row is part of."""
    dims = sorted({view.embeddings.shape[1] for view in views if view.embeddings is not None})
    if len(dims) > 1:
        raise ValueError(f"cameras that share ids need one kind of embedding, but have the lengths {dims}")
    dim = sum(dims)
    parts: list[Sightings] = []
    owners, count, tracks = [], 0, 0
    for camera, (view, period) in enumerate(zip(views, periods, strict=True)):
        own, owner = _sight(view, period, clock, dim)
        parts.append(own._replace(cameras=own.cameras + camera, tracks=own.tracks + tracks))
        owners.append(owner + count)
        count, tracks = count + len(own.ticks), tracks + int(own.tracks[-1]) + 1
    joined = Sightings(*map(np.concatenate, zip(*parts, strict=True)))
    return (joined if dim else joined._replace(looks=None)), owners


def _sight(view: View, period: float, clock: Clock, dim: int) -> tuple[Sightings, np.ndarray]:
    order = np.lexsort((view.times, view.tracks[:, Track.ID]))
    rows, moments = view.tracks[order], (view.times[order] - clock.start) / clock.tick
    ticks = np.floor(moments + 0.499).astype(np.int64)  # not 0.5, on which the frames of even rates would fall
    starts, lengths = run_lengths(new_track(rows) | (np.diff(ticks) != 0))
    owner = np.empty(len(rows), np.int64)
    owner[order] = np.repeat(np.arange(len(starts)), lengths)
    tracks = np.cumsum(np.append(False, new_track(rows[starts])))

    boxes = np.add.reduceat(rows[:, Track.BOX], starts, dtype=np.float64) / lengths[:, None]
    homography = torch.tensor(Ground.of_homography(view.homography).homography)
    size = torch.tensor([view.size or (np.nan, np.nan)], dtype=torch.float64)
    feet = footprints(torch.from_numpy(boxes), homography[None], size).numpy()
    middles = np.add.reduceat(moments, starts) / lengths
    velocities = _velocities(feet[:, Foot.PLACE], middles, tracks)
    feet[:, Foot.PLACE] += velocities * (ticks[starts] - middles)[:, None]
    feet[:, Foot.VELOCITY] += velocities / clock.tick

    margin = (period or clock.tick) / clock.tick / 2
    spans = np.column_stack([moments[starts] - margin, moments[starts + lengths - 1] + margin])
    labels = rows[starts, Track.LABEL].astype(np.int64)
    looks = np.zeros((len(starts), dim), np.float32)
    if view.embeddings is not None:
        for first in range(0, len(rows), _CHUNK):
            chunk = torch.tensor(np.nan_to_num(view.embeddings[first : first + _CHUNK], posinf=0, neginf=0))
            unit = torch.nn.functional.normalize(chunk.float())
            torch.from_numpy(looks).index_add_(0, torch.from_numpy(owner[first : first + _CHUNK]), unit)
        looks /= np.maximum(np.linalg.norm(looks, axis=1, keepdims=True), 1e-9)
    return Sightings(np.zeros_like(tracks), tracks, ticks[starts], labels, boxes, feet, spans, looks), owner


def _velocities(places: np.ndarray, moments: np.ndarray, tracks: np.ndarray) -> np.ndarray:
    """`[N, 2]` by central differences along each track; 0 where it has no neighbour."""
    index = np.arange(len(places))
    joined = (np.diff(tracks) == 0) & (np.diff(moments) < 2.5) & np.isfinite(np.diff(places[:, 0]))
    before, after = index - np.append(False, joined), index + np.append(joined, False)
    return (places[after] - places[before]) / np.maximum(moments[after] - moments[before], 0.5)[:, None]
