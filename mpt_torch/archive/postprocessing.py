"""From the tracker's rows to the final ones: a video's all at once, and a recording's a window at a time."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial

import numpy as np
import torch

from mpt_torch.archive.video import Video
from mpt_torch.engines.revisions import apply_revisions
from mpt_torch.offline.evidence import Evidence
from mpt_torch.offline.pipeline import postprocess
from mpt_torch.offline.rows import FRAME, ID, SOURCE
from mpt_torch.tracking.columns import Stored
from mpt_torch.tracking.time_steps import intervals_of

_ROWS = 1 << 15  # given at once
_WINDOW_SECONDS, _WINDOW_ROWS = 1200.0, 120_000  # a window ends at whichever comes first
_CONTEXT_SECONDS, _CONTEXT_ROWS = 60.0, 30_000  # and likewise what is read on either side of it
_RECENT = 1.0  # seconds; where a window carries ids over, what is this much older counts 1/e as much


def postprocessed(video: Video) -> np.ndarray:
    """Post-process a whole video."""
    return _postprocessed(video, video.reader.first_frame, video.reader.last_frame, is_whole=True)


def settle(video: Video, progress: Callable[[int, int], None]) -> None:
    """Post-process the frames of a recording that are not settled yet. Settled rows never change."""
    reader, began = video.reader, video.position.settled_frame
    while (done := video.position.settled_frame) < reader.last_frame:
        progress(done - began, reader.last_frame - began)
        end = _reach(video, done, _WINDOW_SECONDS, _WINDOW_ROWS)
        if (last := _reach(video, end, _CONTEXT_SECONDS, _CONTEXT_ROWS)) == reader.last_frame:
            end = last
        rows = _postprocessed(video, context_start(video, done), last)
        rows = rows[rows[:, FRAME] <= end]
        if video.position.last_id:
            rows = _with_earlier_ids(video, rows, done)
        video.settle(rows[rows[:, FRAME] > done], end)


def context_start(video: Video, frame: int) -> int:
    """Give the first frame that is read again when a window begins after `frame`."""
    reader = video.reader
    first = _reach(video, frame, -_CONTEXT_SECONDS - reader.settings.return_window, -_CONTEXT_ROWS)
    return first - (first - reader.first_frame) % reader.stride


def _reach(video: Video, frame: int, seconds: float, rows: int) -> int:
    """Go from `frame` by so many seconds or detections, whichever is nearer. Both are negative to go back."""
    reader, frames = video.reader, video.spools["detections"].array()[:, Stored.FRAME]
    ends = [frame + round(seconds * reader.settings.frame_rate)]
    if 0 <= (row := bisect_right(frames, frame) + rows) < len(frames):
        ends.append(int(frames[row]))
    return min(*ends, reader.last_frame) if rows > 0 else max(*ends, reader.first_frame)


def _with_earlier_ids(video: Video, rows: np.ndarray, done: int) -> np.ndarray:
    """Give a window's tracks the ids that their latest detections have among the settled rows, or else new ones."""
    settled = video.spools["settled"].array()
    settled = settled[bisect_left(settled[:, FRAME], rows[:, FRAME].min(initial=done)) :]
    old, new = (part[(part[:, SOURCE] >= 0) & (part[:, FRAME] <= done)] for part in (settled, rows))
    _, at_old, at_new = np.intersect1d(old[:, SOURCE], new[:, SOURCE], return_indices=True)
    weights = np.exp((new[at_new, FRAME] - done) / (_RECENT * video.reader.settings.frame_rate))
    rows = rows[rows[:, FRAME] > done]
    rows[:, ID] = carried_ids(rows[:, ID], new[at_new, ID], old[at_old, ID], weights, video.position.last_id)
    return rows[np.lexsort((rows[:, ID], rows[:, FRAME]))]


def carried_ids(ids: np.ndarray, new: np.ndarray, old: np.ndarray, weights: np.ndarray, last_id: int) -> np.ndarray:
    """Renumber `ids` `[R]`, given rows `[V]` that have both a `new` and an `old` id, and their `weights`.

    The pairs with most weight are matched first, one to one. Other ids go on from `last_id`, in order of appearance.
    """
    pairs, pair = np.unique(np.column_stack([new, old]), axis=0, return_inverse=True)
    heirs: dict[float, float] = {}
    taken = set()
    for one, other in pairs[np.argsort(-np.bincount(pair.ravel(), weights), kind="stable")].tolist():
        if one not in heirs and other not in taken:
            heirs[one] = other
            taken.add(other)
    distinct, first_rows, index = np.unique(ids, return_index=True, return_inverse=True)
    fresh = [one for one in distinct[first_rows.argsort()].tolist() if one not in heirs]
    heirs |= {one: last_id + number for number, one in enumerate(fresh, 1)}
    return np.array([heirs[one] for one in distinct.tolist()], ids.dtype)[index]


def _postprocessed(video: Video, first: int, last: int, is_whole: bool = False) -> np.ndarray:
    """Post-process frames `first` to `last` as if they were a video, without the detections that are ignored."""
    reader, spools = video.reader, video.spools
    if not len(tracks := _tracked(video, -np.inf if is_whole else first - 1, np.inf if is_whole else last)):
        return tracks
    within = slice(0, None) if is_whole else reader.rows_of(first, last)
    frames = slice(0, None) if is_whole else slice(first - reader.first_frame, last - reader.first_frame + 1)
    embeddings = reader.embeddings() if video.job.keeps_embeddings else None
    detections, embeddings = spools["detections"].array()[within], None if embeddings is None else embeddings[within]
    chosen = None
    if video.camera.ignore or not is_whole:
        chosen = np.flatnonzero(~video.camera.ignores(detections[:, Stored.BOX]))
        if len(chosen) < len(detections):
            detections, embeddings = detections[chosen], None if embeddings is None else embeddings[chosen]
        chosen += within.start
        tracks = tracks.copy()
        tracks[:, SOURCE] = np.where(tracks[:, SOURCE] < 0, -1, chosen.searchsorted(tracks[:, SOURCE]))
    warps, times = (None if part is None else part[frames] for part in map(spools.array, ("warps", "times")))
    rate = reader.frame_rate
    intervals = np.append(1, intervals_of(times, rate)) if times is not None and rate else None
    picture_of = partial(_picture_of, video)
    evidence = Evidence(detections, embeddings, warps, first, reader.stride, intervals, picture_of=picture_of)
    if video.footage:
        rows = video.footage.postprocess(tracks, evidence)
    else:
        rows = postprocess(torch.from_numpy(tracks), video.job.post, reader.settings, evidence).numpy()
    for note in evidence.notes:  # of a recording's many windows, one note of each kind is enough
        if is_whole or not any(said.split()[0] == note.split()[0] for said in reader.notes):
            reader.note(note)
    if chosen is not None:
        rows[:, SOURCE] = np.append(chosen, -1)[rows[:, SOURCE].astype(np.int64).clip(-1)]
    return rows


def _picture_of(video: Video, frame: int) -> np.ndarray | None:
    """Decode one frame again, if this job has read the video's pixels."""
    if not video.footage or not (footage := video.source.footage):
        return None
    from mpt_torch.io.video.decoding import Span, decode_frames  # only now, as it loads FFmpeg

    times = video.times(np.array([frame]))
    span, rate = Span(0.0 if times is None else float(times[0])), video.source.frame_rate
    rate = rate or (None if "times" in video.spools else video.reader.frame_rate)
    with closing(decode_frames(footage, span=span, frame_rate=rate, skip_damaged=True)) as frames:
        try:
            return next((found.image for found in frames), None)
        except ValueError:
            return None


def _tracked(video: Video, after: float, last: float) -> np.ndarray:
    """Give the tracker's rows of the frames from the one `after` to the `last`, as they were last revised."""
    tracks, revisions = video.spools["tracks"].array(), video.spools.array("revisions")
    rows = tracks[bisect_right(tracks[:, FRAME], after) : bisect_right(tracks[:, FRAME], last)]
    if revisions is None:
        return rows
    rows = apply_revisions(rows, revisions[(revisions[:, FRAME] > after) & (revisions[:, FRAME] <= last)])
    return rows[np.lexsort((rows[:, ID], rows[:, FRAME]))]  # wherever the pieces were cut


def _in_parts(video: Video) -> Iterator[np.ndarray]:
    """Yield the settled rows, or else the tracker's, some whole frames at a time."""
    spool, after = video.spools.get("settled", video.spools["tracks"]), -np.inf
    while after < np.inf:
        rows = spool.array()
        start = bisect_right(rows[:, FRAME], after)
        last = rows[start + _ROWS, FRAME] if start + _ROWS < len(rows) else np.inf
        is_settled = "settled" in video.spools
        yield rows[start : bisect_right(rows[:, FRAME], last)] if is_settled else _tracked(video, after, last)
        after = last


def final_rows(video: Video, whole: np.ndarray | None) -> Iterator[np.ndarray]:
    """Yield the result's rows, some whole frames at a time. `whole` is what `postprocessed` gave, if it was called."""
    parts, footage, recording = (
        _in_parts(video) if whole is None else iter([whole]),
        video.footage,
        video.source.recording,
    )
    parts = footage.filled(parts) if footage else parts
    # A track may go on across a short hole, but nothing is known of it there.
    return (rows[recording.holds(rows[:, FRAME])] for rows in parts) if recording else parts
