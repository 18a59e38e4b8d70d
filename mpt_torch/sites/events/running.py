"""The counts so far at any frame of a result, in words for a drawn video."""

import numpy as np

from mpt_torch.sites.events.crossings import directions_of
from mpt_torch.sites.events.replay import find_crossings, find_visits
from mpt_torch.sites.events.sightings import Anchor, paths_of
from mpt_torch.sites.regions import Regions
from mpt_torch.tracking.columns import Track


class RunningCounts:
    """Counts `tracks` `[R, 8 or more]`, whose rows have `times` `[R]`, as `mpt count` does."""

    def __init__(
        self, regions: Regions, tracks: np.ndarray, times: np.ndarray, anchor: Anchor = "feet", shared_ids: bool = False
    ) -> None:
        rows = np.unique(tracks[:, [Track.ID, Track.FRAME]], axis=0, return_index=True)[1]
        rows = rows[tracks[rows, Track.ID] >= 0]
        ids, classes, frames = (tracks[rows, own].astype(np.int64) for own in (Track.ID, Track.LABEL, Track.FRAME))
        paths = paths_of(ids, classes, frames, times[rows], tracks[rows, Track.BOX], anchor)
        paths = paths.in_stints() if shared_ids else paths
        self._crossings: dict[str, dict[str, np.ndarray]] = {}  # their frames, by line and direction
        for name, line in regions.lines.items():
            found, words = find_crossings(paths, line), directions_of(regions, name)
            self._crossings[name] = {
                words[way]: np.sort([at.frame for at, rightward in found if rightward == way]) for way in (True, False)
            }
        self._visits = {
            name: np.sort(np.reshape([at.frame for visit in find_visits(paths, zone) for at in visit], (-1, 2)).T)
            for name, zone in regions.zones.items()
        }

    def captions(self, frame: int) -> dict[tuple[str, str], str]:
        """Give what `draw_regions` is to write at `frame`."""
        captions = {}
        for name, ways in self._crossings.items():
            counts = (f"{frames.searchsorted(frame, 'right')} {word}" for word, frames in ways.items())
            captions["line", name] = f"{name[:24]}: {', '.join(counts)}"
        for name, (firsts, lasts) in self._visits.items():
            begun = firsts.searchsorted(frame, "right")
            captions["zone", name] = f"{name[:24]}: {begun - lasts.searchsorted(frame)} now, {begun} in all"
        return captions
