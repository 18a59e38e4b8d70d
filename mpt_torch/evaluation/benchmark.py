"""`mpt bench`: this tracker beside pyxtrackers' ByteTrack, on the same detections in the same run."""

import statistics
import time
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from mpt_torch.runtime.videos import track_videos

PEER = "pyxtrackers ByteTrack"


def _seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _peer(videos: Sequence[np.ndarray]) -> Callable[[], None]:
    """The peer's run. Splitting its input into frames is not timed."""
    try:
        from pyxtrackers import BYTETracker
    except ImportError:
        raise ImportError('the benchmark needs pyxtrackers: pip install ".[bench]" in a checkout') from None
    split = []
    for video in videos:
        video = video[np.argsort(video[:, 0], kind="stable")]
        split.append(np.split(np.ascontiguousarray(video[:, 1:6]), np.flatnonzero(np.diff(video[:, 0])) + 1))

    def run() -> None:
        for frames in split:
            tracker = BYTETracker(track_thresh=0.6, match_thresh=0.9)
            for detections in frames:
                tracker.update(detections)

    return run


def run_benchmark(videos: Sequence[np.ndarray], preset: str, runs: int) -> tuple[dict[str, float], float]:
    """Median frames a second of each tracker over alternating `runs`, and the seconds to compile or load ours."""
    ours = partial(track_videos, preset=preset, post="none")
    works: dict[str, Callable[[], object]] = {PEER: _peer(videos), "eager": partial(ours, videos, compile=False)}
    works["compiled"] = partial(ours, videos, compile=True)
    compile_time = _seconds(lambda: ours([np.array([[1, 0, 0, 10, 20, 1.0]])], compile=True))
    times = [{name: _seconds(work) for name, work in works.items()} for _ in range(runs)]
    frames = sum(len(np.unique(video[:, 0])) for video in videos)
    return {name: frames / statistics.median(run[name] for run in times) for name in works}, compile_time
