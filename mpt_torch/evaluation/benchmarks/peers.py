"""Other trackers, each given its input ready-made in its own form. All are optional and imported on use."""

from collections.abc import Callable, Iterable, Sequence
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import torch

from mpt_torch.batch.clips import Clip
from mpt_torch.evaluation.benchmarks.timing import Work


class Peer(NamedTuple):
    """How to drive a tracker that takes a frame a call."""

    create: Callable[[], Any]
    prepare: Callable[[np.ndarray, np.ndarray | None], Any]  # from `[M, 5]` boxes and scores, and embeddings
    read: Callable[[Any], np.ndarray]  # to `[K, 5]` x1, y1, x2, y2, id


def _library(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        # boxmot is AGPL and pins older libraries, so no extra brings it in.
        how = "pip install boxmot" if name.startswith("boxmot") else 'pip install ".[bench]" in a checkout'
        raise ImportError(f"this benchmark needs {name} ({error}): {how}") from None


def pyxtrackers(name: str = "BYTETracker") -> Peer:
    """Its ByteTrack, or `OCSort`, with their papers' thresholds for MOT17."""
    options = {"track_thresh": 0.6, "match_thresh": 0.9} if name == "BYTETracker" else {"det_thresh": 0.6}
    kind = getattr(_library("pyxtrackers"), name)
    return Peer(lambda: kind(**options), lambda rows, _: np.ascontiguousarray(rows), lambda tracks: tracks)


def roboflow(name: str = "ByteTrackTracker", **options: Any) -> Peer:
    """A tracker of roboflow/trackers."""
    kind, detections = getattr(_library("trackers"), name), _library("supervision").Detections
    return Peer(
        lambda: kind(**options),
        lambda rows, _: detections(rows[:, :4].copy(), confidence=rows[:, 4].copy()),
        lambda tracks: np.column_stack([tracks.xyxy, tracks.tracker_id])[tracks.tracker_id >= 0],
    )


def boxmot(name: str = "botsort", **options: Any) -> Peer:
    """A tracker of boxmot with the settings that it ships, but without camera motion."""
    factory, structures = _library("boxmot.trackers.factory"), _library("boxmot.structures")
    spec = factory.TrackerSpec(name, options=tuple(sorted({"use_cmc": False, **options}.items())))

    def prepare(rows: np.ndarray, embeddings: np.ndarray | None) -> Any:
        if embeddings is None:
            return np.column_stack([rows, np.zeros(len(rows))])
        present = embeddings.any(1)  # it refuses an embedding of no length
        boxes, scores, features = (
            torch.tensor(part[present]).float() for part in (rows[:, :4], rows[:, 4], embeddings)
        )
        classes = torch.zeros(len(scores), dtype=torch.int64)
        return structures.Detections(structures.Boxes(boxes), scores, classes, "video", embeddings=features)

    return Peer(lambda: factory.create_tracker(spec), prepare, lambda tracks: tracks[:, :5])


def frames_of(clip: Clip, peer: Peer, numbers: Iterable[float] | None = None) -> list[Any]:
    """The peer's input for these frames; by default for all that have a detection."""
    frames = clip.rows[:, 0]
    masks = (frames == number for number in (np.unique(frames) if numbers is None else numbers))
    return [
        peer.prepare(clip.rows[own, 1:6], None if clip.embeddings is None else clip.embeddings[own]) for own in masks
    ]


def peer_work(peer: Peer, clips: Sequence[Clip], repeat: int = 1) -> Work:
    """The peer on each clip in turn. It takes one video at a time, so its rate does not depend on their number."""
    videos = [frames_of(clip, peer) for clip in clips] * repeat

    def run() -> None:
        for frames in videos:
            tracker = peer.create()
            for detections in frames:
                tracker.update(detections)

    return Work(run, sum(map(len, videos)))
