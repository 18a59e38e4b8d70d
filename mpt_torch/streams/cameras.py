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
import torch

from mpt_torch.io.tables.results import SUFFIXES, TrackWriter
from mpt_torch.io.video.addresses import parse_addresses
from mpt_torch.io.video.feeds import Feed, LiveFrame, Timeouts
from mpt_torch.streams.multi import MultiStreamTracker
from mpt_torch.streams.options import TrackOptions
from mpt_torch.tracking.detections import Detections, with_predictions
from mpt_torch.vision.perception import Observation, Perception, VideoContext

_FRAMES_AT_ONCE = 16
_POLL = 0.1  # seconds between looks at whether to stop


@dataclass(eq=False)
class _Source:
    feed: Feed
    context: VideoContext
    path: Path
    writer: TrackWriter | None = None  # from the first frame on
    connection: int = 0
    frames: int = 0
    alive: set[float] = field(default_factory=set)
    tracks: int = 0


def _log(message: str) -> None:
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
    """
    if job.render:
        raise ValueError("--render needs stored sources")
    stop, news = stop or threading.Event(), threading.Event()
    feeds = [Feed(address, news, _log, job.stride, timeouts or Timeouts()) for address in parse_addresses(sources)]
    job.output.mkdir(parents=True, exist_ok=True)
    perception, settings = Perception(job.networks, job.device), job.config.settings
    watched = [
        _Source(
            feed,
            perception.context(settings.changed(job.config.sequences.get(feed.name, {}))),
            job.output / f"{feed.name}{SUFFIXES[job.format]}",
        )
        for feed in feeds
    ]
    dim, warps = watched[0].context.embedding_dim, watched[0].context.follows_motion
    tracker = MultiStreamTracker(job.config, device=job.device, compile=job.compile, embedding_dim=dim, warps=warps)
    tracker.update(dict.fromkeys(feed.name for feed in feeds))  # any compile comes before the frames do
    for feed in feeds:
        tracker.reset(feed.name)

    with ExitStack() as files, _stopped_by_signals(stop), _running(feeds):
        deadline = time.monotonic() + (math.inf if duration is None else duration)
        queue = list(watched)
        while not stop.is_set() and time.monotonic() < deadline and not all(feed.finished for feed in feeds):
            news.clear()
            if not (arrived := _gather(queue, job.batch or _FRAMES_AT_ONCE)):
                news.wait(_POLL)
                continue
            for source, frame, _ in arrived:
                if frame.connection != source.connection:
                    _reconnected(job, tracker, source, frame)
                source.writer = source.writer or files.enter_context(_new_file(source.path, job.format))
            _track(perception, tracker, arrived)

    for source in watched:
        _log(f"{source.feed.name}: {source.frames} frames tracked, {source.feed.dropped} dropped to keep up")
    if silent := [source.feed for source in watched if not source.frames]:
        reasons = ", ".join(f"{feed.name} ({feed.failure or 'no answer'})" for feed in silent)
        raise OSError(f"no frame came from {reasons}")
    return {source.feed.name: source.tracks for source in watched}


def _gather(queue: list[_Source], limit: int) -> list[tuple[_Source, LiveFrame, np.ndarray]]:
    """A frame from up to `limit` sources that have one. They go to the back of the queue."""
    arrived: list[tuple[_Source, LiveFrame, np.ndarray]] = []
    for source in list(queue):
        if len(arrived) < limit and (frame := source.feed.take()):
            queue.append(queue.pop(queue.index(source)))
            try:
                arrived.append((source, frame, frame.image()))
            except (ValueError, av.FFmpegError) as error:
                _log(f"{source.feed.name}: frame {frame.number} is left out: {error}")
    return arrived


def _reconnected(job: TrackOptions, tracker: MultiStreamTracker, source: _Source, frame: LiveFrame) -> None:
    source.connection = frame.connection
    source.context.forget()
    tracker.set(source.feed.name, **job.config.changes_for(source.feed.name, frame.frame_rate))


def _track(
    perception: Perception, tracker: MultiStreamTracker, arrived: list[tuple[_Source, LiveFrame, np.ndarray]]
) -> None:
    names = [source.feed.name for source, _, _ in arrived]
    seen = perception.look([source.context for source, _, _ in arrived], [image for _, _, image in arrived])
    observations = dict(zip(names, seen, strict=True))
    results = tracker.update(
        {name: _detections(observation) for name, observation in observations.items()},
        times={source.feed.name: frame.time for source, frame, _ in arrived},
        warps={name: observation.warp for name, observation in observations.items()},
    )
    for source, frame, _ in arrived:
        tracks = results[source.feed.name].numpy()
        assert source.writer is not None
        rows = np.column_stack([np.full(len(tracks), frame.number), tracks[:, [4, 0, 1, 2, 3, 5, 6]]])
        source.writer.write(rows, np.full(len(rows), frame.arrival))
        source.writer.flush()
        source.frames += 1
        ids = set(tracks[:, 4].tolist())
        source.tracks += len(ids - source.alive)
        source.alive = (source.alive | ids).difference(tracker.ended.get(source.feed.name, ()))


def _detections(observation: Observation) -> Detections:
    rows, features, predicted = (
        part if part is None else torch.from_numpy(part)
        for part in (observation.detections, observation.embeddings, observation.predictions)
    )
    assert rows is not None
    detections = Detections(rows[:, :4], rows[:, 4], embeddings=features, labels=rows[:, 5])
    return detections if predicted is None else with_predictions(detections, predicted)


def _new_file(path: Path, format: str) -> TrackWriter:
    """What an earlier run saw cannot be tracked again, so its file is set aside."""
    if path.exists() and path.stat().st_size:
        aside = (path.with_name(f"{path.stem}.{number}{path.suffix}") for number in count(1))
        _log(f"the earlier {path.name} is now {path.rename(next(p for p in aside if not p.exists())).name}")
    return TrackWriter(path, format)


@contextmanager
def _running(feeds: Sequence[Feed]) -> Iterator[None]:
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
