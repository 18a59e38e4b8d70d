"""`mpt track` on live sources: each tick takes the frames that have arrived, so no source waits for another."""

import math
import signal
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

import av
import numpy as np

from mpt_torch.io.tables.results import SUFFIXES, TrackWriter
from mpt_torch.io.video.addresses import parse_addresses
from mpt_torch.io.video.feeds import Feed, LiveFrame, Timeouts
from mpt_torch.io.video.frames import Pixels
from mpt_torch.streams.following import Follower
from mpt_torch.streams.options import TrackOptions
from mpt_torch.system.devices import first_line, raise_if_device_lost
from mpt_torch.vision.perception import Observation

_FRAMES_AT_ONCE = 16
_POLL = 0.1  # seconds between looks at whether to stop


@dataclass(eq=False)
class _Source:
    feed: Feed
    path: Path
    writer: TrackWriter | None = None  # from the first frame on
    frames: int = 0
    alive: set[float] = field(default_factory=set)
    tracks: int = 0
    error: str | None = None  # of the networks, which ended it


_Arrivals = dict[str, tuple[_Source, LiveFrame, Pixels]]


def log(message: str) -> None:
    """Tell the user what happens to a live source."""
    sys.stderr.write(f"{message}\n")  # in one piece, as threads share it


def track_live(
    job: TrackOptions,
    sources: Sequence[str],
    *,
    duration: float | None = None,
    stop: threading.Event | None = None,
    timeouts: Timeouts | None = None,
) -> dict[str, int]:
    """Track until `duration` seconds have passed, `stop` is set, SIGINT or SIGTERM comes, or all sources have ended.

    Returns:
        The number of tracks by the source's name. Each frame's rows are in `job.output` as soon as it is tracked.

    Raises:
        OSError: at the end, if a source never gave a frame.
        ValueError: at the end, if the networks failed on a source. The other sources went on.
    """
    job.check_live()
    stop, news = stop or threading.Event(), threading.Event()
    feeds = [Feed(address, news, log, job.stride, timeouts or Timeouts()) for address in parse_addresses(sources)]
    job.output.mkdir(parents=True, exist_ok=True)
    follower = Follower(job, [feed.name for feed in feeds])  # any compile comes before the frames do
    watched = [_Source(feed, job.output / f"{feed.name}{SUFFIXES[job.format]}") for feed in feeds]

    with ExitStack() as files, _stopped_by_signals(stop), running(feeds):
        deadline = time.monotonic() + (math.inf if duration is None else duration)
        queue = list(watched)
        while not stop.is_set() and time.monotonic() < deadline and not all(own.feed.finished for own in queue):
            news.clear()
            if not (arrived := _gather(follower, queue, job.batch or _FRAMES_AT_ONCE)):
                news.wait(_POLL)
                continue
            times = {name: frame.time for name, (_, frame, _) in arrived.items()}
            for name, tracks in follower.track(_look(follower, arrived, times, job.device), times).items():
                source, frame, _ = arrived[name]
                if source.writer is None:
                    source.writer = files.enter_context(_new_file(source.path, job, follower.perception.class_names))
                _write(source, frame, tracks, follower.tracker.ended.get(name, ()))
            queue = [source for source in queue if source.error is None]

    for source in watched:
        log(f"{source.feed.name}: {source.frames} frames tracked, {source.feed.dropped} dropped to keep up")
    log(f"used: {follower.perception.describe()}")
    if failed := [f"{source.feed.name} ({source.error})" for source in watched if source.error]:
        raise ValueError(f"tracking failed for {', '.join(failed)}")
    if silent := [source.feed for source in watched if not source.frames]:
        reasons = ", ".join(f"{feed.name} ({feed.failure or 'no answer'})" for feed in silent)
        raise OSError(f"no frame came from {reasons}")
    return {source.feed.name: source.tracks for source in watched}


def pixels_of(follower: Follower, name: str, frame: LiveFrame) -> Pixels | None:
    """The picture of a frame that has arrived, or None if it is skipped or cannot be converted."""
    follower.connect(name, frame.frame_rate, frame.connection)
    if frame.rate_known and not follower.takes(name, frame.number):
        return None
    try:
        return frame.pixels()
    except (ValueError, av.FFmpegError) as error:
        log(f"{name}: frame {frame.number} is left out: {error}")
        return None


def _gather(follower: Follower, queue: list[_Source], limit: int) -> _Arrivals:
    """A frame from up to `limit` sources that have one, by their names. They go to the back of the queue."""
    arrived: _Arrivals = {}
    for source in list(queue):
        if len(arrived) < limit and (frame := source.feed.take()):
            queue.append(queue.pop(queue.index(source)))
            if (pixels := pixels_of(follower, source.feed.name, frame)) is not None:
                arrived[source.feed.name] = source, frame, pixels
    return arrived


def _look(follower: Follower, arrived: _Arrivals, times: dict[str, float], device: str) -> dict[str, Observation]:
    """If the networks fail on the batch, each frame is tried alone, and a source that fails then is ended."""
    try:
        return follower.look({name: pixels for name, (_, _, pixels) in arrived.items()}, times)
    except (ValueError, RuntimeError, av.FFmpegError) as error:
        raise_if_device_lost(error, device)
        if len(arrived) == 1:
            ((source, frame, _),) = arrived.values()
            source.error = first_line(error)
            source.feed.stop()
            log(f"{source.feed.name}: stopped at frame {frame.number}: {source.error}")
            return {}
    alone = (_look(follower, {name: own}, times, device) for name, own in arrived.items())
    return {name: observation for seen in alone for name, observation in seen.items()}


def _write(source: _Source, frame: LiveFrame, tracks: np.ndarray, ended: Sequence[int]) -> None:
    assert source.writer is not None
    rows = np.column_stack([np.full(len(tracks), frame.number), tracks[:, [4, 0, 1, 2, 3, 5, 6]]])
    source.writer.write(rows, np.full(len(rows), frame.arrival))
    source.writer.flush()
    source.frames += 1
    ids = set(tracks[:, 4].tolist())
    source.tracks += len(ids - source.alive)
    source.alive = (source.alive | ids).difference(ended)


def _new_file(path: Path, job: TrackOptions, class_names: dict[int, str]) -> TrackWriter:
    """What an earlier run saw cannot be tracked again, so its file is set aside."""
    if path.exists() and path.stat().st_size:
        aside = (path.with_name(f"{path.stem}.{number}{path.suffix}") for number in count(1))
        log(f"the earlier {path.name} is now {path.rename(next(p for p in aside if not p.exists())).name}")
    return TrackWriter(path, job.format, class_names)


@contextmanager
def running(feeds: Sequence[Feed]) -> Iterator[None]:
    """The feeds read their sources during the block."""
    try:
        for feed in feeds:
            feed.start()
        yield
    finally:
        for feed in feeds:
            feed.stop()
        deadline = time.monotonic() + 1
        for feed in feeds:
            feed.join(deadline)


@contextmanager
def _stopped_by_signals(stop: threading.Event) -> Iterator[None]:
    """The first signal lets the tick finish and the files close. A second one acts as it usually does."""
    main = threading.current_thread() is threading.main_thread()
    usual = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM) if main}

    def restore() -> None:
        for number, handler in usual.items():
            signal.signal(number, handler)

    def ask_to_stop(*_: object) -> None:
        restore()
        stop.set()

    for number in usual:
        signal.signal(number, ask_to_stop)
    try:
        yield
    finally:
        restore()
