"""Tracking live streams by name, a tick at a time."""

import warnings
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mpt_torch.engines.flat_step import OptionalInputs
from mpt_torch.engines.stream_step import MALFORMED, OUTSIDE, UNPROVEN
from mpt_torch.streams.inputs import ByName, Numbers, drop_faint, in_kind, read_tick
from mpt_torch.streams.snapshots import Snapshot, read_snapshots, snapshot, write_snapshots
from mpt_torch.streams.state_pool import StatePool
from mpt_torch.streams.stream import ID_BLOCK, Numbering, Stream
from mpt_torch.tracking.columns import Detected, Reported, Track, as_reported
from mpt_torch.tracking.configuration import Preset, config_of
from mpt_torch.tracking.presets import numeric_changes
from mpt_torch.tracking.report import velocities


class MultiStreamTracker:
    """Tracks any number of named streams in one batch. Each gets the result that it would get alone.

    Args:
        preset: a preset's name, or a `Tracker`; or else `config`, a config file. Keywords override settings.
        device: where the step runs.
        compile: None runs the step in ONNX Runtime, and changes to the compiled step once that is cached or, for a
            long stream, has been built in the background. True compiles before the first frame. False runs it eagerly.
        unique_ids: add 10^9 times the stream's number to its ids.
        embedding_dim, warps: announce these inputs, so that their first use does not need another compile.
        cuda_graphs: replay the step as a graph on a CUDA device.

    Attributes:
        ended: for the streams in which the last `update` ended tracks, their ids.
        revisions: likewise `[K, 9]`, the rows of earlier frames that it replaces, and how many updates ago they came.
        unproven: the streams whose matching in the last `update` ran out of `solver_budget`.

    Example:
        >>> cameras = MultiStreamTracker()
        >>> tracks = cameras.update({"door": [[10, 20, 50, 120, 0.9]], "lobby": None})
        >>> tracks["door"][:, 4].tolist()
        [1.0]
    """

    def __init__(
        self,
        preset: Preset | None = None,
        *,
        config: str | Path | None = None,
        device: torch.device | str = "cpu",
        compile: bool | None = None,
        unique_ids: bool = False,
        embedding_dim: int | None = None,
        warps: bool = False,
        cuda_graphs: bool = True,
        **overrides: Any,
    ) -> None:
        chosen, device = config_of(preset, config, overrides), torch.device(device)
        self.settings, self._sequences, self._unique_ids = chosen.settings, chosen.sequences, unique_ids
        optional = OptionalInputs(
            warps, True, embedding_dim if self.settings.appearance_distance != "none" else None, device
        )
        self._pool = StatePool(self.settings, optional, compile, cuda_graphs and device.type == "cuda")
        self._streams: dict[Hashable, Stream] = {}
        self._numbering = Numbering()
        self.ended: dict[Any, list[int]] = {}
        self.revisions: dict[Any, np.ndarray] = {}
        self.unproven: list[Any] = []

    @property
    def names(self) -> list[Any]:
        """The streams, in the order in which they joined."""
        return list(self._streams)

    def update(
        self, detections: Mapping[Any, Any], *, times: ByName = None, embeddings: ByName = None, warps: ByName = None
    ) -> dict[Any, Any]:
        """Advance the streams in `detections` by a frame. A new name joins; a stream that is left out stays as it is.

        Args:
            detections: by name, `[M, 5 or 6]` x1, y1, x2, y2, score, class as an array or tensor; `Detections` without
                the batch axis; a dict of `boxes`, `scores` and `labels`; `supervision.Detections`; an Ultralytics
                result; or None for a frame with nobody in it.
            times: by name, the frame's time in seconds. Without it, a frame is the one after the stream's last.
            embeddings: by name, `[M, D]`.
            warps: by name, `[3, 3]` or `[2, 3]` from the stream's last frame to this one.

        Returns:
            By name, float64 `[K, 8]` x1, y1, x2, y2, id, score, class, detection index: a CPU tensor for tensors, else
            an array. For `supervision.Detections`, those that were tracked, with their `tracker_id`.
        """
        pool, streams = self._pool, self._streams
        given = read_tick(self.settings, pool.optional.embedding_dim, detections, times, embeddings, warps)
        self.ended, self.revisions, self.unproven = {}, {}, []
        if not (rows := given.rows):
            return {}
        if joining := [name for name in rows if name not in streams]:
            pool.reserve(len(joining))
            for name in joining:
                self.add(name)
        tick, places, times = [(-1, 1.0)] * pool.size, {}, times or {}
        counts = {name: len(own) for name, own in rows.items()}
        kept = {name: drop_faint(given, name, streams[name].settings) for name in rows}
        for name, own in rows.items():
            places[name] = row = streams[name].row
            tick[row] = (len(own), streams[name].elapsed(times.get(name)))

        report, troubles, revisions = pool.advance(np.array(tick, np.float32), given, places)

        if troubles is not None:
            self._take_troubles(troubles, rows)
        results = {}
        for name, row in places.items():
            tracks, ended = streams[name].record(report[row].copy(), times.get(name), counts[name])
            if (indices := kept[name]) is not None:
                tracks[:, Reported.INDEX] = indices[tracks[:, Reported.INDEX].astype(np.int64)]
            results[name] = in_kind(tracks, detections[name])
            if ended:
                self.ended[name] = ended
            if revisions is not None and len(revised := revisions.rows[revisions.streams == row]):
                revised[:, Track.ID] += streams[name].offset
                self.revisions[name] = np.column_stack([as_reported(revised), revised[:, Track.FRAME]])
        return results

    def _take_troubles(self, troubles: np.ndarray, rows: Mapping[Any, Numbers]) -> None:
        counts = {name: troubles[self._streams[name].row].tolist() for name in rows}
        if outside := [name for name in rows if counts[name][OUTSIDE]]:
            scores = rows[outside[0]][:, Detected.SCORE]
            raise ValueError(
                f"stream {outside[0]!r}: scores run from {scores.min():g} to {scores.max():g}, but must lie in 0..1. "
                "Map them there with the settings score_scale and score_offset; score_scale=0.01 suits per cent."
            )
        self.unproven = [name for name in rows if counts[name][UNPROVEN]]
        for name in rows:
            self._streams[name].count_malformed(counts[name][MALFORMED])

    def _stream(self, name: Hashable) -> Stream:
        if name not in self._streams:
            raise ValueError(f"there is no stream {name!r}")
        return self._streams[name]

    def _refuse_taken(self, names: Iterable[Hashable]) -> None:
        if taken := [name for name in names if name in self._streams]:
            raise ValueError(f"stream {taken[0]!r} is already here; `remove` it first")

    def add(self, name: Hashable, *, number: int | None = None, **settings: float) -> None:
        """Let a stream join with numeric `settings` of its own, or with a `number` of your choice for `unique_ids`."""
        self._refuse_taken([name])
        changes = {**self._sequences.get(str(name), {}), **settings}
        changes = numeric_changes(self.settings, changes) if changes else {}
        if number is not None and not self._unique_ids:
            raise ValueError("a stream's number needs unique_ids=True")
        offset = self._numbering.give(name, number) if self._unique_ids else 0
        own = self.settings.changed(changes) if changes else self.settings
        self._streams[name] = Stream(name, self._pool.take(own), own, changes, offset)

    def set(self, name: Hashable, **settings: float) -> None:
        """Change a stream's numeric settings from its next frame on."""
        stream = self._stream(name)
        stream.changes |= numeric_changes(stream.settings, settings)
        stream.settings = self.settings.changed(stream.changes)
        self._pool.set(stream.row, stream.settings)

    def reset(self, name: Hashable) -> list[int]:
        """End a stream's tracks and give their ids. Its ids start again at 1, unless they are to be unique."""
        old = self._stream(name)
        offset = old.offset + int(self._pool.state.last_id[old.row].max()) if self._unique_ids else 0
        self._pool.wipe(old.row)
        self._streams[name] = Stream(name, old.row, old.settings, old.changes, offset)
        return old.public(old.alive)

    def remove(self, name: Hashable) -> list[int]:
        """Let a stream leave, and give the ids of the tracks that end with it."""
        old = self._streams.pop(self._stream(name).name)
        if kept := self._pool.release(old.row):
            moved = {before: after for after, before in enumerate(kept)}
            for stream in self._streams.values():
                stream.row = moved[stream.row]
        return old.public(old.alive)

    def lost(self, name: Hashable) -> np.ndarray:
        """The predicted boxes of the tracks that are still kept, but that the stream's last frame did not show.

        Returns:
            `[K, 8]` x1, y1, x2, y2, id, score, class, and -1 for the detection index.
        """
        return self._stream(name).lost()

    def velocity(self, name: Hashable) -> np.ndarray:
        """`[K, 3]` id, vx, vy for the stream's last `update`: how fast each centre moves, in pixels a second.

        Camera motion that was given as warps is left out. With `filter: none` there is no estimate, and it is NaN.
        """
        stream, state = self._stream(name), self._pool.state
        moving = velocities(self.settings, state, stream.settings.frame_rate)[stream.row]
        return stream.velocities(state.ids[stream.row].numpy(force=True), moving.numpy(force=True))

    def __getstate__(self) -> dict[str, Any]:
        """Engines hold native code, so a pickle has the state alone, on the CPU."""
        pool = self._pool
        rows = {name: pool.state[stream.row].to("cpu") for name, stream in self._streams.items()}
        streams = {name: replace(stream, alive=set(stream.alive)) for name, stream in self._streams.items()}
        return vars(self) | {"_pool": (pool.optional, pool.compile, pool.graphs, rows), "_streams": streams}

    def __setstate__(self, kept: dict[str, Any]) -> None:
        vars(self).update(kept)
        optional, compile, graphs, rows = kept["_pool"]
        self._pool = StatePool(self.settings, optional, compile, graphs)
        self._pool.reserve(len(rows))
        for name, stream in self._streams.items():
            stream.row = self._pool.take(stream.settings)
            self._pool.put(stream.row, rows[name])

    def ignored(self, name: Hashable) -> int:
        """How many malformed detections the stream has brought."""
        return self._stream(name).malformed

    def save(self, path: str | Path, names: Iterable[Hashable] | None = None) -> None:
        """Write all streams, or those of `names`, to a safetensors file."""
        chosen = self.names if names is None else [names] if isinstance(names, str | int) else names
        streams = [self._stream(name) for name in dict.fromkeys(chosen)]
        write_snapshots(path, self.settings, self._pool.state, streams, self._numbering.last)

    def load(self, path: str | Path) -> list[Any]:
        """Let the streams of a saved file join where they left off, and give their names."""
        snapshots, last_number = read_snapshots(path, self.settings)
        self._admit(snapshots, last_number)
        return [saved.entry.name for saved in snapshots]

    def move(self, name: Hashable, target: "MultiStreamTracker") -> None:
        """Hand a stream with its tracks to a tracker of the same structural settings, on any device."""
        ours, theirs = self.settings.structure(), target.settings.structure()
        if different := [key for key in ours if ours[key] != theirs[key] and key != "solver_budget"]:
            raise ValueError(f"stream {name!r} cannot move to a tracker with another {', '.join(different)}")
        target._admit([snapshot(self._stream(name), self._pool.state)], 0)
        self.remove(name)

    def _admit(self, snapshots: list[Snapshot], last_number: int, replacing: Hashable | None = None) -> None:
        self._refuse_taken(saved.entry.name for saved in snapshots if saved.entry.name != replacing)
        for entry, state, _ in snapshots:
            if entry.offset and not self._unique_ids:
                raise ValueError(f"stream {entry.name!r} has unique ids, so this tracker needs unique_ids=True")
            dim = self._pool.optional.embedding_dim
            if dim and state.memory is not None and (theirs := state.memory.total.shape[2]) != dim:
                raise ValueError(f"stream {entry.name!r} has embeddings of length {theirs}, and this tracker {dim}")
        if replacing is not None:
            self.remove(replacing)
        self._numbering.last = max(self._numbering.last, last_number)
        self._pool.reserve(len(snapshots))
        for entry, state, report in snapshots:
            number, used = divmod(entry.offset, ID_BLOCK)
            if self._unique_ids and not (number and self._numbering.is_free(number, entry.name)):
                warnings.warn(f"stream {entry.name!r} gets a new number, and so new ids, to be unique", stacklevel=3)
                number = 0
            self.add(entry.name, number=number or None, **entry.settings)
            stream = self._streams[entry.name]
            self._pool.put(stream.row, state)
            stream.offset += used
            stream.report, stream.alive = report, set(entry.alive)
            stream.time, stream.malformed = entry.time, entry.malformed
