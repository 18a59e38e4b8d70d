"""Reading a result whole: what its format does not hold comes from its record and its source."""

from pathlib import Path

import numpy as np

from mpt_torch.archive.provenance import Provenance
from mpt_torch.io.sources.discovery import Source
from mpt_torch.io.tables.mot import Result, read_result, read_times


def read_recorded(path: Path, record: Provenance | None) -> Result:
    """The result in `path`, with the classes that it was tracked with if it has a `record`.

    MOTChallenge text has no classes, and CVAT's XML has only their names.
    """
    tracks, times, names = read_result(path)
    if record is None or record.ids_by_class is None:
        return Result(tracks, times, names)
    tracks[:, 7] = 0
    for label, ids in record.ids_by_class.items():
        tracks[np.isin(tracks[:, 1], ids), 7] = label
    return Result(tracks, times, dict(record.class_names))


def frame_times(
    positions: np.ndarray, source: Source | None, footage: Path | None, recorded: float | None, own_rate: float | None
) -> tuple[np.ndarray | None, list[str]]:
    """The seconds of the frames at `positions` `[R]` from 0, if they can be told, and notes for the user.

    They come from a sequence folder's times, else from the `recorded` rate that was tracked at, else from the
    `own_rate` of the `footage`, whose time stamps are used if it does not keep to that rate.
    """
    stated = source.frame_rate if source else None
    rate, stamps = recorded or stated or own_rate, None
    if source and source.times:
        stamps = read_times(source.times)
    elif footage and own_rate and rate == own_rate and not stated:
        from mpt_torch.io.video.clock import uneven_times  # only now, as it loads FFmpeg

        stamps = uneven_times(footage, own_rate)
    if stamps is not None and ((positions >= 0) & (positions < len(stamps))).all():
        return stamps[positions], []
    notes = [] if stamps is None else ["the result has more frames than its source has times, so those were not used"]
    return positions / rate if rate else None, notes
