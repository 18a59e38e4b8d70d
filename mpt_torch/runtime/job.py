"""`mpt track`: from sources to result files."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch

from mpt_torch.io import mot
from mpt_torch.io.sources import Source
from mpt_torch.offline.pipeline import parse_post
from mpt_torch.runtime.clips import Clip, plan_clip, warn_if_untrackable
from mpt_torch.runtime.runner import run_plans
from mpt_torch.runtime.videos import finish
from mpt_torch.tracking.presets import Config

if TYPE_CHECKING:
    from mpt_torch.vision.detector import Detector
    from mpt_torch.vision.embedder import Embedder

_VIDEOS_AT_ONCE = 4


@dataclass
class Job:
    """How to track. Networks load when a source first needs them."""

    config: Config
    output: Path
    stride: int = 1
    detector_name: str | None = None
    detector_weights: Path | None = None
    reid: str | None = None
    reid_weights: Path | None = None
    cmc: str = "auto"
    device: str = "cpu"
    batch: int | None = None
    compile: bool | None = None

    @cached_property
    def detector(self) -> "Detector":
        from mpt_torch.vision.detector import Detector

        return Detector(self.detector_name, self.detector_weights, self.device)

    @cached_property
    def embedder(self) -> "Embedder":
        from mpt_torch.vision.embedder import Embedder

        return Embedder(self.reid, self.reid_weights, self.device)

    @property
    def uses_appearance(self) -> bool:
        return self.reid != "none" and self.config.settings.appearance_distance != "none"

    def detects(self, source: Source) -> bool:
        """Stored detections are used unless an option names a detector."""
        return source.detections is None or bool(self.detector_name or self.detector_weights)

    def embeds(self, source: Source) -> bool:
        """Likewise for embeddings."""
        return self.uses_appearance and (self.detects(source) or bool(self.reid or self.reid_weights))


@dataclass
class _Decoding:
    """A video whose frames are on their way through the networks."""

    clip: Clip
    frames: Iterator[tuple[int, np.ndarray]]
    detects: bool
    embeds: bool
    rows: list[np.ndarray] = field(default_factory=list)
    embeddings: list[np.ndarray] = field(default_factory=list)


def track_sources(job: Job, sources: Sequence[Source]) -> dict[str, int]:
    """Write a result file for each source, and give the number of tracks in each."""
    post = parse_post(job.config.settings.post)
    inputs = {source.detections.resolve() for source in sources if source.detections}
    for source in sources:
        if (target := job.output / f"{source.name}.txt").resolve() in inputs:
            raise ValueError(f"{target} is an input, and would be overwritten; choose another output folder")
    clips = [_stored(job, source) for source in sources]
    _perceive(job, [pair for pair in zip(sources, clips, strict=True) if job.detects(pair[0]) or job.embeds(pair[0])])
    plans = [plan_clip(clip, job.config.settings, job.stride) for clip in clips]
    for plan in plans:
        warn_if_untrackable(plan.clip, plan.settings)
    counts = {}
    for plan, tracked in zip(
        plans, run_plans(plans, compile=job.compile, device=job.device, batch=job.batch), strict=True
    ):
        tracks = finish(plan, tracked, post, job.stride).numpy()
        mot.write_tracks(job.output / f"{plan.clip.name}.txt", tracks)
        counts[plan.clip.name] = len(np.unique(tracks[:, 1]))
    return counts


def _stored(job: Job, source: Source) -> Clip:
    own = {"frame_rate": source.frame_rate} if source.frame_rate else {}
    clip = Clip(np.zeros((0, 6)), settings={**own, **job.config.sequences.get(source.name, {})}, name=source.name)
    if source.detections and not job.detects(source):
        clip.rows = mot.read_detections(source.detections)
        if source.embeddings and job.uses_appearance:
            clip.embeddings = mot.read_embeddings(source.embeddings)
    if source.warps and job.cmc == "auto":
        clip.warps = mot.read_warps(source.warps)
    return clip


def _open(job: Job, source: Source, clip: Clip) -> _Decoding:
    from mpt_torch.io.frames import read_frames

    if source.frames is None:
        raise ValueError(f"{source.path} has no frames for a network to look at")
    return _Decoding(clip, read_frames(source.frames, job.stride), job.detects(source), job.embeds(source))


def _perceive(job: Job, work: list[tuple[Source, Clip]]) -> None:
    """Fill in the clips from their frames: one frame of each of several videos at a time."""
    waiting = (_open(job, *pair) for pair in work)
    videos: list[_Decoding] = []
    while videos := [*videos, *islice(waiting, (job.batch or _VIDEOS_AT_ONCE) - len(videos))]:
        frames = [next(video.frames, None) for video in videos]
        for video, frame in zip(videos, frames, strict=True):
            if frame is None and video.rows:
                video.clip.rows = np.concatenate(video.rows)
                video.clip.embeddings = np.concatenate(video.embeddings) if video.embeds else None
        videos = [video for video, frame in zip(videos, frames, strict=True) if frame is not None]
        _look(job, videos, [frame for frame in frames if frame is not None])


def _look(job: Job, videos: list[_Decoding], frames: list[tuple[int, np.ndarray]]) -> None:
    settings = job.config.settings
    images = [torch.from_numpy(image) for _, image in frames]
    unseen = [image for video, image in zip(videos, images, strict=True) if video.detects]
    found = iter(job.detector(unseen, settings.min_score) if unseen else ())
    for video, (number, _) in zip(videos, frames, strict=True):
        if video.detects:
            video.rows.append(np.insert(next(found)[:, :5].cpu().double().numpy(), 0, number, 1))
        else:
            video.rows.append(video.clip.rows[video.clip.rows[:, 0] == number])
    if chosen := [index for index, video in enumerate(videos) if video.embeds]:
        rows = [videos[index].rows[-1] for index in chosen]
        high = [(own[:, 5] > settings.high_score) & np.isfinite(own).all(1) for own in rows]
        boxes = [torch.from_numpy(own[mask, 1:5]) for own, mask in zip(rows, high, strict=True)]
        features = job.embedder([images[index] for index in chosen], boxes)
        for index, mask, own in zip(chosen, high, features, strict=True):
            videos[index].embeddings.append(np.zeros((len(mask), own.shape[1]), np.float16))
            videos[index].embeddings[-1][mask] = own.cpu().numpy()
