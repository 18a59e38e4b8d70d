"""`mpt track` on live sources."""

import math
import threading
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mpt_torch.io.tables.results import SUFFIXES, TrackWriter
from mpt_torch.io.video.addresses import parse_addresses
from mpt_torch.io.video.feeds import Feed, Timeouts
from mpt_torch.streams.options import TrackOptions
from mpt_torch.streams.pipeline import FrameResult, LivePipeline, log
from mpt_torch.system.devices import first_line
from mpt_torch.system.replacing import set_aside
from mpt_torch.tracking.columns import as_track_rows


class FileSink:
    """Writes each source's rows to a file of its name as soon as they are tracked."""

    def __init__(self, folder: Path, format: str) -> None:
        self._folder, self._format = folder, format
        self._writers: dict[str, TrackWriter] = {}

    def write(self, result: FrameResult) -> None:
        if result.name not in self._writers:
            self._writers[result.name] = self._open(result)
        writer, rows = self._writers[result.name], as_track_rows(result.tracks, result.frame.number)
        writer.write(rows, np.full(len(rows), result.frame.arrival), result.extras)
        writer.flush()

    def close(self, name: str) -> None:
        if writer := self._writers.pop(name, None):
            writer.close()

    def _open(self, first: FrameResult) -> TrackWriter:
        """What an earlier run saw cannot be tracked again, so its file is set aside."""
        path = self._folder / f"{first.name}{SUFFIXES[self._format]}"
        if path.exists() and path.stat().st_size:
            set_aside(path, "is from an earlier run")
        return TrackWriter(path, self._format, first.class_names, extras=first.extras)


def track_live(
    job: TrackOptions, sources: Sequence[str], *, duration: float | None = None, stop: threading.Event | None = None
) -> None:
    """Track until `duration` seconds have passed, `stop` is set, or all sources have ended.

    Raises:
        OSError: at the end, if a source never gave a frame.
        ValueError: at the end, if the networks failed on a source. The other sources went on.
    """
    job.check_live()
    feeds = [Feed(address, log, job.stride or 1, Timeouts()) for address in parse_addresses(sources)]
    job.output.mkdir(parents=True, exist_ok=True)
    with LivePipeline(job, [FileSink(job.output, job.format)], len(feeds)) as pipeline:
        pipeline.add(*feeds)
        deadline, followed = time.monotonic() + (math.inf if duration is None else duration), dict(pipeline.followed)
        while not (stop and stop.is_set()) and time.monotonic() < deadline and not pipeline.finished:
            pipeline.tick()
    for feed in feeds:
        log(f"{feed.name}: {followed[feed.name].frames} frames tracked, {feed.dropped} dropped to keep up")
    log(f"used: {pipeline.perception.describe()}")
    if failed := [f"{name} ({first_line(source.error)})" for name, source in followed.items() if source.error]:
        raise ValueError(f"tracking failed for {', '.join(failed)}")
    if silent := [f"{feed.name} ({feed.failure or 'no answer'})" for feed in feeds if not followed[feed.name].frames]:
        raise OSError(f"no frame came from {', '.join(silent)}")
