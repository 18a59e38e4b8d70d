"""From frames to what the tracker takes: detections, embeddings and camera motion, batched over videos."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from mpt_torch.system.stopwatch import Stopwatch
from mpt_torch.tracking.settings import Settings
from mpt_torch.vision.networks import Networks

if TYPE_CHECKING:
    from mpt_torch.vision.camera import CameraMotion, View
    from mpt_torch.vision.embedder import Embedder

_FOREGROUND_SCORE = 0.3  # boxes above this are no background for the camera's motion


@dataclass
class Observation:
    """What a frame shows.

    Attributes:
        detections: `[M, 6]` float64 x1, y1, x2, y2, score, class. Stored ones may lack the class.
        embeddings: `[M, D]` float16, zero where the tracker would not read them.
        predictions: `[M, 7]` from CenterTrack++, as `Clip.predictions`.
        warp: `[3, 3]` from the frame before; the identity at the first.
    """

    detections: np.ndarray
    embeddings: np.ndarray | None = None
    predictions: np.ndarray | None = None
    warp: np.ndarray | None = None


@dataclass
class VideoContext:
    """What is wanted of one video's frames, and what is remembered of its last one."""

    settings: Settings
    embedding_dim: int | None
    embeds_low: bool
    follows_motion: bool
    looks_back: bool  # its detector needs the result of one frame for the next
    view: "View | None" = None
    previous: tuple[torch.Tensor, torch.Tensor] | None = None  # the frame, and the detector's rows for it

    def forget(self) -> None:
        """The next frame has nothing to do with the last."""
        self.view = self.previous = None

    def wanted(self, detections: np.ndarray) -> np.ndarray:
        """`[M]`: which of `Observation.detections` get an embedding."""
        settings = self.settings
        scores = settings.rescaled(detections[:, 4])
        read = scores >= np.float32(settings.min_score) if self.embeds_low else scores > np.float32(settings.high_score)
        return read & np.isfinite(detections).all(1)


@dataclass
class Perception:
    """The networks of a job. Each is loaded when a video first needs it."""

    networks: Networks
    device: str = "cpu"
    stopwatch: Stopwatch = field(default_factory=Stopwatch)

    @cached_property
    def _is_centertrack(self) -> bool:
        from mpt_torch.vision.centertrack import is_centertrack

        return self.networks.detector_weights is not None and is_centertrack(self.networks.detector_weights)

    @cached_property
    def _detector(self) -> Any:
        chosen = self.networks
        options: dict[str, Any] = {"size": chosen.detector_size, "classes": chosen.classes or (0,)}
        if self._is_centertrack and chosen.detector_weights:
            from mpt_torch.vision.centertrack import CenterTrackDetector

            return CenterTrackDetector(chosen.detector_weights, self.device, tracked_box=chosen.tracked_box, **options)
        from mpt_torch.vision.detector import Detector

        return Detector(chosen.detector, chosen.detector_weights, self.device, style=chosen.detector_style, **options)

    @cached_property
    def _embedder(self) -> "Embedder":
        from mpt_torch.vision.embedder import Embedder

        return Embedder(self.networks.reid, self.networks.reid_weights, self.device)

    @cached_property
    def _motion(self) -> "CameraMotion":
        from mpt_torch.vision.camera import CameraMotion

        method = "flow" if self.networks.cmc == "auto" else self.networks.cmc
        return CameraMotion(method, self.device, self.networks.cmc_model)

    @property
    def class_names(self) -> dict[int, str]:
        """The detector's names for its classes; empty if it has none, or before a video has needed it."""
        return dict(getattr(self.__dict__.get("_detector"), "class_names", {}))

    def describe(self) -> str:
        """The device, the engine and the profile's choices in one line; empty if no network was loaded."""
        return f"networks on {self.device} with PyTorch" if {"_detector", "_embedder"} & self.__dict__.keys() else ""

    def context(
        self, settings: Settings, *, detect: bool = True, embed: bool = True, follow: bool = True, low: bool = False
    ) -> VideoContext:
        """A new video for a tracker with these `settings`.

        `detect`, `embed` and `follow` are false for what is already known of it. `low` embeds low detections even if
        this tracker does not read them.
        """
        with self.stopwatch("loading"):
            looks_back = detect and self._detector is not None and self._is_centertrack
            embedding_dim = self._embedder.dim if embed and self.networks.uses_appearance(settings) else None
            # CenterTrack++ predicts each box's motion in the image, the camera's included.
            unwanted = ("none", "auto") if looks_back and settings.reads_predictions else ("none",)
            follows_motion = follow and self.networks.cmc not in unwanted and self._motion is not None
        if detect and settings.reads_predictions and not looks_back:
            warnings.warn(
                "this tracker reads the predictions of a CenterTrack++ network, and YOLOX makes none. Train one with "
                "`mpt train centertrack`, and name it with --detector-weights.",
                stacklevel=2,
            )
        low = low or settings.low_distance in ("appearance", "fused")
        return VideoContext(settings, embedding_dim, low, follows_motion, looks_back)

    def recall(self, video: VideoContext, image: np.ndarray, seen: Observation) -> None:
        """Make `video` as it was after `image` gave `seen`."""
        frame = torch.from_numpy(image)
        if video.follows_motion:
            video.view = self._motion.reduce(frame)
        if seen.predictions is not None:
            rows = np.concatenate([seen.detections, seen.predictions], 1)
            video.previous = frame, torch.from_numpy(rows).to(self.device, torch.float32)

    def look(
        self,
        videos: Sequence[VideoContext],
        images: Sequence[np.ndarray],
        known: Sequence[np.ndarray | None] | None = None,
    ) -> list[Observation]:
        """The next frame, `[H, W, 3]` uint8 RGB, of each video. An error leaves the videos as they were.

        A video that does not `looks_back` may come several times, with its frames in order. `known` holds the
        detections of frames that need no detector.
        """
        frames = [torch.from_numpy(image) for image in images]
        stored = known or [None] * len(frames)
        with self.stopwatch("detector"):
            unseen = [index for index, rows in enumerate(stored) if rows is None]
            found = dict(zip(unseen, self._detect([(videos[at], frames[at]) for at in unseen]), strict=True))
            observations = [
                _split(found[index]) if rows is None else Observation(rows) for index, rows in enumerate(stored)
            ]
        with self.stopwatch("re-identification"):
            self._embed([job for job in zip(videos, frames, observations, strict=True) if job[0].embedding_dim])
        with self.stopwatch("camera motion"):
            self._follow([job for job in zip(videos, frames, observations, strict=True) if job[0].follows_motion])
        for index in unseen:
            if videos[index].looks_back:
                videos[index].previous = frames[index], found[index]
        return observations

    def _detect(self, work: list[tuple[VideoContext, torch.Tensor]]) -> list[torch.Tensor]:
        if not work:
            return []
        videos, frames = zip(*work, strict=True)
        least = [video.settings.min_score for video in videos]
        before = zip(*(video.previous or (None, None) for video in videos), strict=True)
        found = self._detector(frames, *(before if self._is_centertrack else ()), min(least))
        return [rows[rows[:, 4] >= own] for rows, own in zip(found, least, strict=True)]

    def _embed(self, work: list[tuple[VideoContext, torch.Tensor, Observation]]) -> None:
        if not work:
            return
        videos, frames, observations = zip(*work, strict=True)
        masks = [video.wanted(seen.detections) for video, seen in zip(videos, observations, strict=True)]
        boxes = [torch.from_numpy(seen.detections[mask, :4]) for seen, mask in zip(observations, masks, strict=True)]
        for seen, mask, features in zip(observations, masks, self._embedder(frames, boxes), strict=True):
            seen.embeddings = np.zeros((len(mask), features.shape[1]), np.float16)
            seen.embeddings[mask] = features.cpu().numpy()

    def _follow(self, work: list[tuple[VideoContext, torch.Tensor, Observation]]) -> None:
        latest = {id(video): video.view for video, _, _ in work}
        moved, previous, current, boxes = [], [], [], []
        for video, frame, seen in work:
            before, view = latest[id(video)], self._motion.reduce(frame)
            latest[id(video)], seen.warp = view, np.eye(3)
            if before is not None:
                people = video.settings.rescaled(seen.detections[:, 4]) > _FOREGROUND_SCORE
                moved.append(seen)
                previous.append(before)
                current.append(view)
                boxes.append(torch.from_numpy(seen.detections[people, :4]))
        for seen, warp in zip(moved, self._motion(previous, current, boxes).numpy() if moved else (), strict=True):
            seen.warp = warp
        for video, _, _ in work:
            video.view = latest[id(video)]


def _split(found: torch.Tensor) -> Observation:
    rows = found.cpu().double().numpy()
    return Observation(rows[:, :6], predictions=rows[:, 6:] if rows.shape[1] > 6 else None)
