"""Boxes for the frames of a live source that the detector passes over."""

from typing import NamedTuple

import numpy as np

from mpt_torch.tracking.columns import Reported


class Coasting(NamedTuple):
    """The tracks `[K, 8]` of the last look, its time, and `[K, 2]` how many pixels a second each was moving by."""

    tracks: np.ndarray
    time: float
    velocity: np.ndarray

    @classmethod
    def of(
        cls,
        tracks: np.ndarray,
        ids: np.ndarray,
        time: float,
        velocities: np.ndarray,
        warp: np.ndarray | None,
        since: float,
    ) -> "Coasting":
        """Note a look's `tracks`, whose `ids` `[K]` are those in the tracker's `velocities` `[N, 3]` id, vx, vy.

        The camera is taken to go on as it moved by `warp` `[3, 3]`, from the look at the time `since`.
        """
        by_id = {row[0]: row[1:] for row in np.nan_to_num(velocities).tolist()}
        velocity = np.array([by_id.get(own, (0, 0)) for own in ids.tolist()], float).reshape(-1, 2)
        if warp is not None and time > since:
            boxes = tracks[:, Reported.BOX]
            centres = (boxes[:, :2] + boxes[:, 2:]) / 2
            moved = centres @ warp[:, :2].T + warp[:, 2]
            velocity += (moved[:, :2] / moved[:, 2:] - centres) / (time - since)
        return cls(tracks, time, velocity)

    def at(self, time: float) -> np.ndarray:
        """Give the tracks `[K, 8]` where they will be by then."""
        tracks = self.tracks.copy()
        tracks[:, Reported.BOX] += np.tile(self.velocity * (time - self.time), 2)
        return tracks
