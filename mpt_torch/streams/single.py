"""Tracking one live stream, a frame a call."""

from pathlib import Path
from typing import Any

import numpy as np

from mpt_torch.streams.multi import MultiStreamTracker
from mpt_torch.streams.snapshots import read_snapshots
from mpt_torch.tracking.configuration import Preset


class StreamTracker:
    """Tracks one stream, a frame a call. It can be saved, loaded and pickled.

    Args:
        preset: a preset's name or a `Tracker`; `default` if there is none.
        config: a YAML file of settings, in place of a preset.
        device: where the step runs; the CPU by default.
        compile: None runs the step in ONNX Runtime, and changes to the compiled step once that is cached or, for a
            long stream, has been built in the background. True compiles before the first frame. False runs it eagerly.
        embedding_dim, warps: announce these inputs, so that their first use does not need another compile.
        cuda_graphs: replay the step as a graph on a CUDA device.
        options: any other keyword changes the setting of that name, such as `frame_rate=25`.

    Example:
        >>> tracker = StreamTracker(frame_rate=25)
        >>> tracker.update([[10, 20, 50, 120, 0.9]])[:, 4].tolist()
        [1.0]
    """

    def __init__(self, preset: Preset | None = None, **options: Any) -> None:
        self._streams, self._name = MultiStreamTracker(preset, **options), "video"
        self._streams.add(self._name)

    def update(self, detections: Any, *, time: float | None = None, embeddings: Any = None, warp: Any = None) -> Any:
        """Take the next frame's detections, and give its tracks.

        Args:
            detections: `[M, 5 or 6]` x1, y1, x2, y2, score, class as an array or tensor; `Detections` without the
                batch axis; a dict of `boxes`, `scores` and `labels`; `supervision.Detections`; an Ultralytics result;
                or None for a frame with nobody in it.
            time: the frame's time in seconds. Without it, the frame is the one after the last.
            embeddings: `[M, D]`, all zero where a detection has none.
            warp: `[3, 3]` or `[2, 3]`, the camera's motion from the last frame to this one.

        Returns:
            float64 `[K, 8]` x1, y1, x2, y2, id, score, class, detection index: a CPU tensor for tensors, else an
            array. For `supervision.Detections`, those that were tracked, with their `tracker_id`.
        """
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
        """The predicted boxes of the tracks that are still kept, but that the stream's last frame did not show.

        Returns:
            `[K, 8]` x1, y1, x2, y2, id, score, class, and -1 for the detection index.
        """
        return self._streams.lost(self._name)

    def velocity(self) -> np.ndarray:
        """`[K, 3]` id, vx, vy for the rows of the last `update`: how fast each centre moves, in pixels a second."""
        return self._streams.velocity(self._name)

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
