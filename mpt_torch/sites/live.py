"""One id for an object in all of a site's cameras, while they run."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from mpt_torch.sites.footprints import Foot, certainty, footprints
from mpt_torch.sites.ground import Ground
from mpt_torch.sites.live_grouping import Judge, group, name_groups, place
from mpt_torch.sites.live_tracks import LiveTracks
from mpt_torch.sites.sightings import TICK
from mpt_torch.sites.site_tracks import SiteTracks
from mpt_torch.tracking.columns import Reported

_ROUND = 0.4  # seconds between rounds, unless a track needs an id sooner
_KEPT = 15.0  # seconds for which a track that is not seen keeps its shared id
_SLOWEST = 2.0  # seconds after which a camera's last frame says nothing about the present
_MOST_WAITING = 256  # frames


class _Frame(NamedTuple):
    """The K tracks of one update."""

    rows: list[int]  # in `LiveTracks`
    table: np.ndarray  # [K, 8] as `Reported`
    times: list[float]
    looks: Tensor | None  # [K, D]


class SharedIds:
    """Gives an object one id in all the live streams that look at one ground.

    It lies above the tracker, whose own ids stay as they are. A track's shared id changes when it turns out to follow
    an object that has another. No id is given to a second object, and memory does not grow with time.

    Args:
        grounds: by stream, the `[3, 3]` homography from its pixels to the ground, in any one unit.
        sizes: by stream, its frames' height and width. They show which boxes have their feet cut off.
        first_id: the first id to give.
        device: where the tensors are.

    Attributes:
        next_id: the first id that has not been given; pass it as `first_id` after a restart.
        ended: the shared ids that the last `update` or `remove` retired.

    Example:
        >>> door, yard = [[1, 0, 0], [0, 1, 0], [0, 0, 100]], [[1, 0, 50], [0, 1, 0], [0, 0, 100]]
        >>> shared = SharedIds({"door": door, "yard": yard})
        >>> cameras = MultiStreamTracker()
        >>> tracks = cameras.update({"door": [[60, 20, 100, 120, 0.9]], "yard": [[10, 20, 50, 120, 0.9]]})
        >>> [rows[:, 4].tolist() for rows in shared.update(tracks, times=0.0).values()]
        [[1.0], [1.0]]
    """

    def __init__(
        self,
        grounds: Mapping[Any, Any] | None = None,
        *,
        sizes: Mapping[Any, tuple[int, int] | None] | None = None,
        first_id: int = 1,
        device: torch.device | str = "cpu",
    ) -> None:
        if first_id < 1:
            raise ValueError(f"first_id must be 1 or more, not {first_id}")
        self.next_id, self._device = first_id, torch.device(device)
        self.ended: list[int] = []
        self._cameras: dict[Hashable, int] = {}
        self._homographies = torch.zeros(0, 3, 3, dtype=torch.float64, device=device)
        self._sizes = self._homographies.new_zeros(0, 2)
        self._clocks: list[float] = []  # the time of each camera's latest frame
        self._tracks, self._judge = LiveTracks.blank(0, 0, self._device), Judge(self._device)
        self._shown: list[int] = []  # the shared ids in the last update
        # Between rounds, frames only wait here and ids are looked up, so the device is neither called nor waited for.
        self._waiting: list[_Frame] = []
        self._rows: dict[tuple[int, int], int] = {}  # each track's row, by its camera and its own id
        self._ids: list[int] = []  # each row's shared id
        self._look_length = 0
        self._last_round = self._last_sweep = self._now = -np.inf
        for stream, ground in (grounds or {}).items():
            self.add(stream, ground, (sizes or {}).get(stream))

    @torch.inference_mode()
    def add(self, name: Hashable, homography: Any, size: tuple[int, int] | None = None) -> None:
        """Let a stream join. For one that is here already, this changes its ground and size, and its tracks go on."""
        ground = homography if isinstance(homography, Ground) else Ground.of_homography(homography)
        camera = self._cameras.setdefault(name, min(set(range(len(self._cameras) + 1)) - set(self._cameras.values())))
        if camera == len(self._clocks):
            self._homographies = pad(self._homographies, (0, 0, 0, 0, 0, 1))
            self._sizes = pad(self._sizes, (0, 0, 0, 1))
            self._clocks.append(0.0)
        self._homographies[camera] = torch.tensor(ground.homography)
        self._sizes[camera] = torch.tensor(size or (torch.nan, torch.nan))
        self._judge.agreement.forget(camera)

    @torch.inference_mode()
    def remove(self, name: Hashable) -> None:
        """Let a stream leave, if it is here. Remove and add a stream whose own ids start again."""
        self._take_waiting()
        self.ended = self._keep(self._tracks.cameras != self._cameras.pop(name, -1))

    def update(
        self,
        tracks: Mapping[Any, Any],
        times: Mapping[Any, float] | float,
        embeddings: Mapping[Any, Any] | None = None,
    ) -> dict[Any, Any]:
        """Take a frame of any of the streams, and give its tracks back with shared ids.

        Args:
            tracks: by stream, `[K, 8]` as `MultiStreamTracker.update` gives them. Those of a stream that has no ground
                come back as they are.
            times: the frames' times in seconds on one clock; by stream, or one for all.
            embeddings: by stream, `[M, D]` of the frame's detections.
        """
        self.ended, self._shown = [], []
        if not (names := [stream for stream in tracks if stream in self._cameras]):
            return dict(tracks)
        moments = [_time_of(stream, times) for stream in names]
        given = [_rows_of(stream, tracks[stream]) for stream in names]
        looks = self._looks_of(names, given, embeddings) if embeddings else None
        rows, row_times, self._now, is_settled = [], [], max(moments), True
        for stream, own, moment in zip(names, given, moments, strict=True):
            camera, known = self._cameras[stream], self._rows
            own_rows = [known.setdefault((camera, int(one)), len(known)) for one in own[:, Reported.ID].tolist()]
            # A track that comes back may find its id on another one in its camera.
            is_settled &= len(known) == len(self._ids) and len({self._ids[row] for row in own_rows}) == len(own)
            self._clocks[camera] = moment
            rows += own_rows
            row_times += [moment] * len(own)
        self._waiting.append(_Frame(rows, np.concatenate(given), row_times, looks))
        if not is_settled or abs(self._now - self._last_round) >= _ROUND or len(self._waiting) >= _MOST_WAITING:
            self._round(rows)
        else:
            self._shown = [self._ids[row] for row in rows]
        results, done = dict(tracks), 0
        for stream, own in zip(names, given, strict=True):
            own[:, Reported.ID] = self._shown[done : (done := done + len(own))]
            results[stream] = torch.from_numpy(own) if isinstance(tracks[stream], Tensor) else own
        return results

    @torch.inference_mode()
    def places(self) -> SiteTracks:
        """Give the place on the ground of each object in the last `update`, from all the cameras that see it."""
        self._take_waiting()
        tracks = self._tracks
        is_shown = torch.isin(tracks.ids, tracks.ids.new_tensor(self._shown)) & (self._idle() == 0)
        rows = (is_shown & (self._now - tracks.seen < _SLOWEST)).nonzero()[:, 0]
        feet = footprints(
            tracks.boxes[rows], self._homographies[tracks.cameras[rows]], self._sizes[tracks.cameras[rows]]
        )
        placed = feet[:, Foot.SIZE].isfinite()
        rows, feet = rows[placed], feet[placed]
        ids, index, counts = tracks.ids[rows].unique(return_inverse=True, return_counts=True)
        moved = tracks.feet[rows, Foot.VELOCITY].nan_to_num() * (self._now - tracks.seen[rows])[:, None]
        weighted = pad(feet[:, Foot.PLACE] + moved, (0, 1), value=1) * certainty(feet)[:, None]
        sums = weighted.new_zeros(len(ids), 3).index_add_(0, index, weighted)
        labels = torch.zeros_like(ids).scatter_(0, index, tracks.labels[rows])
        columns = ids, labels, sums[:, :2] / sums[:, 2:], counts
        return SiteTracks(np.full(len(ids), self._now), *(column.cpu().numpy() for column in columns))

    def _looks_of(self, names: list[Any], given: list[np.ndarray], embeddings: Mapping[Any, Any]) -> Tensor | None:
        """`[K, D]` the embedding of each track's detection, or zeros."""
        found = {
            stream: torch.as_tensor(own, device=self._device).detach()
            for stream in names
            if (own := embeddings.get(stream)) is not None and len(own)
        }
        if not found:
            return None
        dim = self._look_length or next(iter(found.values())).shape[-1]
        parts, indices, start = [torch.zeros(1, dim, device=self._device)], [], 1
        for stream, rows in zip(names, given, strict=True):
            own, index = found.get(stream, parts[0][:0]), rows[:, Reported.INDEX].astype(np.int64)
            if stream in found and (own.shape[1:] != (dim,) or index.max(initial=0) >= len(own)):
                raise ValueError(
                    f"stream {stream!r}: embeddings must have the shape [detections, {dim}], not {list(own.shape)}"
                )
            indices.append(np.where((index >= 0) & (stream in found), start + index, 0))
            parts.append(own.float())
            start += len(own)
        self._look_length = dim
        return normalize(torch.cat(parts)[np.concatenate(indices)].nan_to_num(0, 0, 0))

    def _take_waiting(self) -> None:
        """Add the frames that wait to the tracks."""
        tracks, waiting, self._waiting = self._tracks, self._waiting, []
        if known := list(self._rows)[len(tracks) :]:
            tracks.grow(len(known))
            tracks.cameras[-len(known) :], tracks.own_ids[-len(known) :] = tracks.ids.new_tensor(known).T
        if not len(rows := np.array([row for frame in waiting for row in frame.rows])):
            return
        table, times = (np.concatenate([frame[part] for frame in waiting]) for part in (1, 2))
        table = np.column_stack([table[:, Reported.BOX], times, np.ones(len(rows)), table[:, Reported.LABEL], rows])
        latest = len(rows) - 1 - np.unique(rows[::-1], return_index=True)[1]
        every, last = (torch.from_numpy(own).to(self._device) for own in (table, table[latest]))
        tracks.sums.index_add_(0, every[:, 7].long(), every[:, :6])
        labels, at = last[:, 6:].long().unbind(1)
        tracks.boxes[at], tracks.seen[at], tracks.labels[at] = last[:, :4], last[:, 4], labels
        if looked := [frame for frame in waiting if frame.looks is not None]:
            at = at.new_tensor([row for frame in looked for row in frame.rows])
            tracks.looks = pad(tracks.looks, (0, self._look_length - tracks.looks.shape[1]))
            tracks.looks.index_add_(0, at, torch.cat([frame.looks for frame in looked if frame.looks is not None]))

    def _idle(self) -> Tensor:
        """`[N]` the seconds from each track's latest box to its camera's latest frame."""
        return self._tracks.seen.new_tensor(self._clocks)[self._tracks.cameras] - self._tracks.seen

    def _keep(self, kept: Tensor) -> list[int]:
        """Drop the tracks that are not `kept` `[N]`, and give the shared ids that end with them."""
        tracks, ended = self._tracks, self._tracks.keep(kept)
        keys = zip(tracks.cameras.tolist(), tracks.own_ids.tolist(), strict=True)
        self._rows, self._ids = {key: row for row, key in enumerate(keys)}, tracks.ids.tolist()
        return ended

    @torch.inference_mode()
    def _round(self, shown: list[int]) -> None:
        """Group the tracks afresh, and forget old ones. `shown` are the rows of this update."""
        self._take_waiting()
        tracks, idle = self._tracks, self._idle()
        self._last_round, before, present = self._now, set(self._ids), idle == 0
        seconds = place(tracks, self._homographies, self._sizes)
        is_active = (self._now - tracks.seen).abs() < torch.where(present, _SLOWEST, TICK * 0.9)
        active = is_active.index_fill(0, tracks.ids.new_tensor(shown), True).nonzero()[:, 0]
        if len(active):
            evidence = self._judge.weigh(tracks, active, seconds[active], present[active])
            self.next_id = name_groups(tracks, active, group(evidence), self._judge.likeness, self.next_id)
        self._ids = tracks.ids.tolist()
        self._shown = [self._ids[row] for row in shown]
        if abs(self._now - self._last_sweep) > _KEPT / 10:
            self._last_sweep = self._now
            self._keep(idle.abs() < _KEPT)
        self.ended = sorted(before.difference(self._ids))


def _time_of(stream: Hashable, times: Mapping[Any, float] | float) -> float:
    time = times.get(stream) if isinstance(times, Mapping) else times
    if time is None or not np.isfinite(float(time)):
        raise ValueError(f"stream {stream!r} needs the time of its frame, in seconds, to share ids")
    return float(time)


def _rows_of(stream: Hashable, tracks: Any) -> np.ndarray:
    """Copy a frame's tracks as float64 `[K, 8]`."""
    if not isinstance(tracks, np.ndarray | Tensor | list):
        raise TypeError(f"stream {stream!r}: tracks must be an array or a tensor, not {type(tracks).__name__}")
    rows = np.array(tracks.numpy(force=True) if isinstance(tracks, Tensor) else tracks, np.float64)
    if rows.size and rows.shape[1:] != (Reported.COLUMNS,):
        raise ValueError(f"stream {stream!r}: tracks must have the shape [K, 8], not {list(rows.shape)}")
    return rows.reshape(-1, Reported.COLUMNS)
