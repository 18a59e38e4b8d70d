"""Tracking one live stream, a frame a call."""

from pathlib import Path
from typing import Any

import numpy as np

from mpt_torch.streams.multi import MultiStreamTracker
from mpt_torch.streams.snapshots import read_snapshots
from mpt_torch.tracking.configuration import Preset


class StreamTracker:
    """One stream. The arguments are those of `MultiStreamTracker`."""

    def __init__(self, preset: Preset | None = None, **options: Any) -> None:
        self._streams, self._name = MultiStreamTracker(preset, **options), "video"
        self._streams.add(self._name)

    def update(self, detections: Any, *, time: float | None = None, embeddings: Any = None, warp: Any = None) -> Any:
        """The tracks in the next frame. `MultiStreamTracker.update` describes the arguments and the result."""
        name = self._name
        return self._streams.update(
            {name: detections},
            times=None if time is None else {name: time},
            embeddings=None if embeddings is None else {name: embeddings},
            warps=None if warp is None else {name: warp},
        )[name]

    @property
    def ended(self) -> list[int]:
        """The ids of the tracks that the last `update` ended."""
        return self._streams.ended.get(self._name, [])

    @property
    def revisions(self) -> np.ndarray:
        """`[K, 9]` the rows of earlier frames that the last `update` replaces, and how many updates ago they came."""
        return self._streams.revisions.get(self._name, np.zeros((0, 9)))

    def lost(self) -> np.ndarray:
        """`[K, 8]` as from `update`: the predicted boxes of the tracks that the last frame did not show."""
        return self._streams.lost(self._name)

    def set(self, **settings: float) -> None:
        """Change numeric settings from the next frame on."""
        self._streams.set(self._name, **settings)

    def reset(self) -> list[int]:
        """End all tracks and give their ids."""
        return self._streams.reset(self._name)

    def save(self, path: str | Path) -> None:
        """Write the stream to a safetensors file."""
        self._streams.save(path)

    def load(self, path: str | Path) -> None:
        """Go on from a file that holds one stream, in place of the present tracks."""
        snapshots, last_number = read_snapshots(path, self._streams.settings)
        if len(snapshots) != 1:
            raise ValueError(f"{path} holds {len(snapshots)} streams; load it into a MultiStreamTracker")
        self._streams._admit(snapshots, last_number, replacing=self._name)
        self._name = self._streams.names[0]
