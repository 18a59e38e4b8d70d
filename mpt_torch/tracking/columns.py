"""The names of the columns in which detections and tracks travel as arrays. A box is x1, y1, x2, y2."""

import numpy as np


class Detected:
    """A frame's detections, `[M, 6]`. Those that a caller gives may lack the label."""

    BOX, SCORE, LABEL, COLUMNS = slice(0, 4), 4, 5, 6


class Stored:
    """A video's detections, `[R, 7]`. They lack the label if there is only one class."""

    FRAME, BOX, SCORE, LABEL, COLUMNS = 0, slice(1, 5), 5, 6, 7
    DETECTED = slice(1, None)  # the part that is laid out as `Detected`


class Predicted:
    """What CenterTrack++ says of each detection, `[M, 7]`; NaN where it says nothing."""

    DISPLACEMENT, TRACKED_BOX, ADJACENT_IOU, COLUMNS = slice(0, 2), slice(2, 6), 6, 7


class Reported:
    """A frame's tracks, `[K, 8]`. The index is that of the track's detection in the frame, or negative."""

    BOX, ID, SCORE, LABEL, INDEX, COLUMNS = slice(0, 4), 4, 5, 6, 7, 8


class Track:
    """A video's tracks, `[R, 9]`. The source is the row of the track's detection, or -1. Files hold no source."""

    FRAME, ID, BOX, SCORE, LABEL, SOURCE, COLUMNS = 0, 1, slice(2, 6), 6, 7, 8, 9


def as_track_rows(tracks: np.ndarray, frame: int) -> np.ndarray:
    """Lay one frame's `tracks` `[K, 8]` out as `Track` rows `[K, 9]`, whose source is the detection's index."""
    rest = tracks[:, Reported.SCORE :]
    return np.column_stack([np.full(len(tracks), frame), tracks[:, Reported.ID], tracks[:, Reported.BOX], rest])


def as_reported(rows: np.ndarray) -> np.ndarray:
    """Undo `as_track_rows`: `[K, 9]` -> `[K, 8]`."""
    return np.column_stack([rows[:, Track.BOX], rows[:, Track.ID], rows[:, Track.SCORE :]])
