"""Sharing ids between long results a window at a time, from the first moment at which anything is new.

A joining is a store. For each camera it has what was `seen`, the id that each row was `given` (0 if it was dropped),
and the rows that were `filled` in, each with its time in front. It also has the `site`'s own tracks.
"""

from bisect import bisect_left
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from mpt_torch.archive.postprocessing import carried_ids
from mpt_torch.archive.stores import Store
from mpt_torch.sites.joining import View, share_ids
from mpt_torch.tracking.columns import Track

_WINDOW_SECONDS, _WINDOW_ROWS = 120.0, 150_000  # a window has at least this much of both
_CONTEXT_SECONDS, _CONTEXT_ROWS = 20.0, 25_000  # and likewise what is read on either side of it
_RECENT = 2.0  # seconds; where a window carries ids over, what is this much older counts 1/e as much
_TIME, _ID = 0, 1 + Track.ID  # columns of a track's row with its time in front


class Camera(NamedTuple):
    """A camera's `own` store of `tracks` and perhaps `embeddings`, and the site's time of some of its rows."""

    own: Store
    homography: list[list[float]]
    size: tuple[int, int] | None
    times: Callable[[slice], np.ndarray]


def join_in_windows(
    cameras: Mapping[str, Camera], earlier: Store | None, store: Store, progress: Callable[[int, int], None]
) -> None:
    """Fill and seal `store`. What the `earlier` joining gave stays, up to the first row that it did not have."""
    joining = _Joining(cameras, earlier, store)
    start = joining.keep_earlier()
    left = joining.rows_from(start)
    while remaining := joining.rows_from(start):
        progress(left - remaining, left)
        start = joining.join_window(start)
    store.seal({"cameras": joining.layout, "last_id": joining.last_id})


class _Joining:
    def __init__(self, cameras: Mapping[str, Camera], earlier: Store | None, store: Store) -> None:
        self.cameras, self.earlier, self.store = cameras, earlier, store
        self.layout = {name: [*own.homography, list(own.size or ())] for name, own in cameras.items()}
        self.last_id = 0
        self.latest: dict[str, dict[float, float]] = {name: {} for name in cameras}  # each own id's last shared one
        self.agreed = dict.fromkeys(cameras, 0)  # the rows that each camera begins with in both joinings
        store.append("site", np.zeros((0, 6)))
        for name, camera in cameras.items():
            done = 0
            for tracks in camera.own.parts("tracks"):
                times = camera.times(slice(done, done := done + len(tracks)))
                store.append(f"seen {name}", np.column_stack([times, tracks[:, : Track.BOX.stop]]))
            store.append(f"given {name}", np.zeros(0))
            store.append(f"filled {name}", np.zeros((0, 1 + Track.COLUMNS)))
        self.origin = min(self._time(name, 0) for name in cameras)

    def _row(self, name: str, time: float) -> int:
        return bisect_left(self.store[f"seen {name}"][:, _TIME], time)

    def _time(self, name: str, row: int, store: Store | None = None) -> float:
        seen = (store or self.store)[f"seen {name}"]
        return -np.inf if row < 0 else float(seen[row, _TIME]) if row < len(seen) else np.inf

    def rows_from(self, time: float) -> int:
        return sum(len(self.store[f"seen {name}"]) - self._row(name, time) for name in self.cameras)

    def keep_earlier(self) -> float:
        """Copy what still holds, and give the time from which ids are shared anew."""
        if (earlier := self.earlier) is None:
            return -np.inf
        known = earlier.about["cameras"]
        for name in self.cameras.keys() & known.keys():
            for new, old in zip(*(own.parts(f"seen {name}") for own in (self.store, earlier)), strict=False):
                same = np.append((new[: len(old)] == old[: len(new)]).all(1), False).argmin()
                self.agreed[name] += int(same)
                if same < len(old):
                    break
        if not any(self.agreed.values()):  # all were tracked anew, so no id has a past
            return -np.inf
        held = {name: rows * (self.layout[name] == known.get(name)) for name, rows in self.agreed.items()}
        start = min(self._time(name, held[name]) for name in self.cameras)
        start = min(start, *(self._time(name, held.get(name, 0), earlier) for name in known))
        self.last_id = earlier.about["last_id"]
        for name in self.cameras.keys() & known.keys():
            rows = self._row(name, start)
            parts = earlier.parts(f"seen {name}", rows), earlier.parts(f"given {name}", rows)
            for seen, given in zip(*parts, strict=True):
                self._give(name, seen[:, _ID], given)
        for table in ("site", *(f"filled {name}" for name in self.cameras if name in known)):
            for part in earlier.parts(table, bisect_left(earlier[table][:, _TIME], start)):
                self.store.append(table, part)
        return start

    def _give(self, name: str, own_ids: np.ndarray, given: np.ndarray) -> None:
        self.store.append(f"given {name}", given)
        ids, last = np.unique(own_ids[given > 0][::-1], return_index=True)
        self.latest[name].update(zip(ids.tolist(), given[given > 0][::-1][last].tolist(), strict=True))

    def _reach(self, time: float, seconds: float, rows: int) -> float:
        """Go from `time` by so many seconds and rows at least. Both are negative to go back."""
        ends = [self._time(name, self._row(name, time) + rows // len(self.cameras)) for name in self.cameras]
        return max(min(ends), time + seconds) if rows > 0 else min(max(ends), time + seconds)

    def join_window(self, start: float) -> float:
        """Share the ids of the rows from the time `start` on, and give the time before which that has been done."""
        first = min(self._time(name, self._row(name, start)) for name in self.cameras)
        end = self._reach(first, _WINDOW_SECONDS, _WINDOW_ROWS)
        low = self._reach(start, -_CONTEXT_SECONDS, -_CONTEXT_ROWS)
        high = self._reach(end, _CONTEXT_SECONDS, _CONTEXT_ROWS)
        end = end if self.rows_from(high) else np.inf
        spans, views = {name: slice(self._row(name, low), self._row(name, high)) for name in self.cameras}, {}
        for name, (own, homography, size, times) in self.cameras.items():
            looks = own["embeddings"][spans[name]] if "embeddings" in own else None
            views[name] = View(own["tracks"][spans[name]], times(spans[name]), np.array(homography), size, looks)
        shared = share_ids(views, origin=self.origin)

        def inside(table: np.ndarray) -> np.ndarray:
            return table[(table[:, _TIME] >= start) & (table[:, _TIME] < end)]

        site, given, filled, claims = inside(np.column_stack(shared.tracks)), {}, {}, []
        for name, (tracks, moments, rows) in shared.views.items():
            view, found = views[name], np.zeros(len(views[name].tracks))
            found[rows[rows >= 0]] = tracks[rows >= 0, Track.ID]
            claims.append(self._votes(name, view, spans[name], found, start))
            given[name] = inside(np.column_stack([view.times, view.tracks[:, Track.ID], found]))
            filled[name] = inside(np.column_stack([moments, tracks])[rows < 0])
        columns = [site[:, 1], *(table[:, _ID] for table in (*given.values(), *filled.values()))]
        ids, votes = np.setdiff1d(np.concatenate(columns), [0]), np.concatenate(claims, 1)
        new, old, weights = votes[:, np.isin(votes[0], ids) & (votes[1] > 0)]
        final = np.append(0, carried_ids(ids, new, old, weights, self.last_id))
        self.last_id = max(self.last_id, int(final.max()))
        for column in columns:
            column[:] = final[ids.searchsorted(column, "right")]
        self.store.append("site", site[np.lexsort((site[:, 1], site[:, _TIME]))])
        for name in self.cameras:
            self._give(name, given[name][:, 1], given[name][:, _ID])
            self.store.append(f"filled {name}", filled[name])
        return end

    def _votes(self, name: str, view: View, span: slice, found: np.ndarray, start: float) -> np.ndarray:
        """`[3, V]` an id that was `found` `[R]`, one that it might keep, and the weight of that claim.

        The rows just before the window come first, then a track that has been out of sight, then the earlier joining.
        """
        settled = self.store[f"given {name}"][span.start :]
        count = len(settled)
        votes = [[found[:count], settled, 1 + 1e6 * np.exp((view.times[:count] - start) / _RECENT)]]
        own_ids, firsts = np.unique(view.tracks[count:, Track.ID], return_index=True)
        latest = [self.latest[name].get(own, 0) for own in own_ids.tolist()]
        votes.append([found[count + firsts], np.array(latest), np.full(len(firsts), 0.5)])
        if self.earlier is not None and self.agreed[name]:
            before = self.earlier[f"given {name}"][span.start + count : min(span.stop, self.agreed[name])]
            votes.append([found[count : count + len(before)], before, np.full(len(before), 1e-7)])
        return np.concatenate(votes, 1)
