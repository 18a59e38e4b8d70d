"""Results for every frame of a video of which only some were looked at, at a rate that varies."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch

from mpt_torch.offline.evidence import Evidence
from mpt_torch.offline.interpolation import held, interpolate
from mpt_torch.offline.pipeline import postprocess
from mpt_torch.offline.rows import FRAME, ID, by_track, new_track
from mpt_torch.tracking.columns import Stored
from mpt_torch.tracking.settings import Settings


class Looked:
    """The columns of the spool `looks`, which has a row for each step of the tracker."""

    FRAME, UNCHANGED, COLUMNS = 0, 1, 2


def postprocess_looks(
    tracks: np.ndarray, steps: Sequence[str], settings: Settings, evidence: Evidence, looks: np.ndarray
) -> np.ndarray:
    """Post-process `tracks` `[R, 9]` as those of a slower video, whose frames are the `looks` `[L, 2]`."""
    frames = looks[:, Looked.FRAME]
    spans = np.diff(evidence.times(frames))
    moving = spans[looks[1:, Looked.UNCHANGED] == 0]
    usual = max(float(np.median(moving)), 1.0) if len(moving) else 1.0
    detections, tracks = np.array(evidence.detections), tracks.copy()
    for rows, column in ((detections, Stored.FRAME), (tracks, FRAME)):
        rows[:, column] = frames.searchsorted(rows[:, column]) + 1
    picture_of = evidence.picture_of
    slower = replace(
        evidence,
        detections=detections,
        warps=None if evidence.warps is None else evidence.warps[(frames - evidence.origin).astype(np.int64)],
        first_frame=1,
        intervals=np.append(1, spans / usual),
        picture_of=picture_of and (lambda number: picture_of(int(frames[number - 1]))),
    )
    in_frames = {name: getattr(settings, name) / usual for name in ("frame_rate", "max_gap", "min_length")}
    rows = postprocess(torch.from_numpy(tracks), steps, settings.model_copy(update=in_frames), slower).numpy()
    rows = rows[(rows[:, FRAME] >= 1) & (rows[:, FRAME] <= len(frames))]
    rows[:, FRAME] = frames[rows[:, FRAME].astype(np.int64) - 1]
    return rows


def fill_between(
    parts: Iterable[np.ndarray], looks: np.ndarray, end: int, most: float, times: Callable[[np.ndarray], np.ndarray]
) -> Iterator[np.ndarray]:
    """Yield a video's rows `[R, 9]`, some whole frames at a time, with boxes in the frames between its `looks` `[L]`.

    They are interpolated by their `times` across `most` frames or fewer, and held from the last look to the `end`.
    """
    latest = np.zeros((0, 9))  # the rows of the last frame so far
    for part in (part for part in parts if len(part)):
        rows = by_track(np.concatenate([latest, part]))
        follows = np.diff(looks.searchsorted(rows[:, FRAME])) == 1
        fill = ~new_track(rows) & follows & (np.diff(rows[:, FRAME]) <= most)
        rows = interpolate(rows, fill, times)[0]
        rows = rows[np.lexsort((rows[:, ID], rows[:, FRAME]))][len(latest) :]
        latest = rows[rows[:, FRAME] == rows[-1, FRAME]]
        yield rows
    reach = most if len(latest) and latest[0, FRAME] == looks[-1] else 0
    yield held(latest, range(int(looks[-1]) + 1, int(min(end, looks[-1] + reach)) + 1))
