"""From frames to what the tracker takes: detections, embeddings and camera motion, batched over videos."""

import threading
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch

from mpt_torch.io.video.frames import Pixels, rgb_of
from mpt_torch.ops.threads import core_pool, each_alone
from mpt_torch.system.stages import Stopwatch, stage
from mpt_torch.tracking.columns import Detected
from mpt_torch.tracking.settings import Settings, is_auto
from mpt_torch.vision.attention import Pace, Planner
from mpt_torch.vision.changes import thumbnail_of
from mpt_torch.vision.external.code import Code
from mpt_torch.vision.images import keep_freed_frames
from mpt_torch.vision.looking import conclude, kind_of, plan_look, run_looks
from mpt_torch.vision.networks import Networks, load_detector, load_embedder
from mpt_torch.vision.observations import Detector, Embedder, FrameInput, Look, Observation, VideoContext
from mpt_torch.vision.profiles import PROFILES
from mpt_torch.vision.selection import Refresh, Selection
from mpt_torch.vision.windows import Lens

if TYPE_CHECKING:
    from mpt_torch.vision.camera import CameraMotion, View


_FOREGROUND_SCORE = 0.3  # boxes above this are no background for the camera's motion
_NEWCOMER = 0.3  # seconds in which a `return_window` has to recognise somebody


def _is_array(frame: FrameInput) -> bool:
    """A decoder's picture has had its view made already, and the cores' queue may be long."""
    return isinstance(frame.pixels, np.ndarray)


@dataclass
class Perception:
    """The networks of a job. Each is loaded when a video first needs it."""

    networks: Networks
    device: str = "cpu"
    stopwatch: Stopwatch = field(default_factory=Stopwatch)
    looks: Counter[str] = field(default_factory=Counter)  # the frames so far, by `kind_of`

    def __post_init__(self) -> None:
        self.profile = PROFILES[self.networks.profile]
        self._device = torch.device("cpu" if self.networks.engine == "onnx" else self.device)
        self._choices: dict[str, None] = {}  # in the order in which they were made
        self._turn = threading.Lock()
        keep_freed_frames()

    @cached_property
    def _detector(self) -> Detector:
        chosen = self.networks
        if self._device.type == "cuda" and not chosen.names_detector:
            chosen = replace(chosen, detector=self.profile.gpu_detector)
        return load_detector(chosen, str(self._device), self.profile.pixels)

    @cached_property
    def _embedder(self) -> Embedder:
        return load_embedder(self.networks, str(self._device))

    @cached_property
    def _motion(self) -> "CameraMotion":
        from mpt_torch.vision.camera import CameraMotion

        method = "flow" if self.networks.cmc == "auto" else self.networks.cmc
        return CameraMotion(method, self._device, self.networks.cmc_model)

    @property
    def class_names(self) -> dict[int, str]:
        """The detector's names for its classes; empty if it has none, or before a video has needed it."""
        return self._detector.class_names if "_detector" in vars(self) else {}

    @property
    def advice(self) -> str:
        """What to try if the detector finds nothing; empty if it has no idea."""
        return self._detector.advice

    @property
    def decoding_device(self) -> str:
        """Where videos are decoded, if that can."""
        return str(self._device)

    def describe(self) -> str:
        """The device, the networks and the profile's choices in one line; empty if no network was loaded."""
        roles = {"_detector": "detection", "_embedder": "appearance"}
        loaded = [f"{role} by {vars(self)[name].describe()}" for name, role in roles.items() if name in vars(self)]
        if not loaded:
            return ""
        return f"profile {self.networks.profile} on {self._device}: {', '.join([*loaded, *self._choices])}"

    def remark(self, words: str) -> None:
        """Add to what `describe` says."""
        self._choices[words] = None

    def stride_for(self, frame_rate: float | None) -> int:
        """The profile's stride for a source of this rate, unless that is `paced`."""
        if (stride := self.profile.stride_for(frame_rate)) > 1:
            self.remark(f"one frame in {stride} at {frame_rate:.4g} frames/s")
        return stride

    def context(
        self,
        settings: Settings,
        *,
        detect: bool = True,
        embed: bool = True,
        follow: bool = True,
        low: bool = False,
        pace: Pace | None = None,
    ) -> VideoContext:
        """A new video for a tracker with these `settings`.

        `detect`, `embed` and `follow` are false for what is already known of it. `low` is for embeddings that are
        stored for any tracker: low detections get one even if this tracker does not read them. With a `pace`,
        frames may be passed over.
        """
        # No paper has the buffered distance, and the papers' trackers are to run as they were published.
        published = settings.motion_distance != "buffered"
        ours = self.networks.embed == "auto" and not published and not low
        embed = embed and self.networks.uses_appearance(settings)
        # Beside a file, `reid` only says which network that holds.
        asked = settings.return_window or (self.networks.reid and not self.networks.reid_weights)
        if embed and detect and ours and not self.profile.embeds and not asked:
            embed = False
            self.remark("appearance not used")
        with self.stopwatch("loading"), stage("loading the networks", once=True):
            looks_back = detect and self._detector.looks_back
            embedding_dim = self._embedder.dim if embed else None
            # CenterTrack++ predicts each box's motion in the image, the camera's included.
            unwanted = ("none", "auto") if looks_back and settings.reads_predictions else ("none",)
            follows_motion = follow and self.networks.cmc not in unwanted and self._motion is not None
        if detect and settings.reads_predictions and not looks_back:
            warnings.warn(
                "this tracker reads the predictions of a CenterTrack++ network, and this detector makes none. Train "
                "one with `mpt train centertrack`, and name it with --detector-weights.",
                stacklevel=2,
            )
        if detect and (idle := self.networks.idle_option(settings)):
            warnings.warn(idle, stacklevel=2)
        by_need, low = ours or self.networks.embed == "needed", low or settings.low_distance in ("appearance", "fused")
        refresh = self.profile.refresh._replace(newcomer=_NEWCOMER * (settings.return_window > 0)) if by_need else None
        if not by_need and not low and is_auto(settings.high_score):
            refresh = Refresh(0, 0)  # no threshold tells what the tracker will read, so all but the faint are taken
        video = VideoContext(settings, embedding_dim, low, follows_motion, looks_back, refresh)
        if detect and self.networks.look == "auto" and not published and not looks_back:
            video.planner = self._planner(settings, pace)
            video.attention = video.planner.first()
        return video

    def _planner(self, settings: Settings, pace: Pace | None) -> Planner:
        detector, named = self._detector, self.networks.detector_size is not None
        lens = Lens(detector.size, detector.scales_freely, not named, isinstance(self.networks.detector, Code))
        return Planner(lens, self.profile.budget, settings.frame_rate, pace)

    def recall(self, video: VideoContext, image: Pixels, seen: Observation) -> None:
        """Make `video` as it was after `image` gave `seen`, but for its `selection` and `attention`."""
        frame, video.standing = FrameInput(video, image, self._device), seen
        if video.follows_motion:
            video.view = self._view(frame)
        if video.looks_back:
            video.previous = frame.on_device(), seen

    def anticipator(self, video: VideoContext) -> Callable[[Pixels, float], None]:
        """What a decoder's thread may do with a video's next frame and its time, to spare `look` the work."""
        pool, ahead = core_pool(), None

        def convert(image: Pixels, _: float) -> None:
            if video.attention is None:
                rgb_of(image)
            elif self._device.type != "cpu":  # there the one thread that feeds the device is the limit
                thumbnail_of(image)
                if not video.attention.idle:
                    rgb_of(image)

        def detect(frames: list[FrameInput]) -> list[Observation]:
            if pool is not None:
                return pool.submit(self._run_detector, frames).result()
            with self._turn:  # one core was asked for
                return self._run_detector(frames)

        def anticipate(image: Pixels, time: float) -> None:
            nonlocal ahead
            look = plan_look(FrameInput(video, image, self._device, time), ahead or video.attention, (), detect)
            ahead, video.anticipated[id(image)] = look.after, look
            if look.plan and video.follows_motion and not isinstance(image, np.ndarray):
                image.grey(*self._motion.view_size(*image.size))
            if look.found is not None or not (parts := look.inputs()):
                return
            if pool is not None:
                look.found = pool.submit(self._run_detector, parts)
            elif not isinstance(picture := parts[0].pixels, np.ndarray):
                self._detector.scale_ahead(picture, parts[0].scale)

        return convert if self._device.type != "cpu" or self._detector.needs_full_frames else anticipate

    def look(
        self,
        videos: Sequence[VideoContext],
        images: Sequence[Pixels],
        known: Sequence[np.ndarray | None] | None = None,
        times: Sequence[float] | None = None,
    ) -> list[Observation]:
        """The next frame of each video. An error leaves the videos as they were.

        Args:
            videos: one that does not `looks_back` may come several times, with its frames in order.
            images: `[H, W, 3]` uint8 RGB, or `Frame.pixels`.
            known: the detections of frames that need no detector.
            times: the frames' own, in seconds; by default each is a frame after the last.
        """
        unknown = [None] * len(images)
        given = [
            FrameInput(video, image, self._device, time)
            for video, image, time in zip(videos, images, times or unknown, strict=True)
        ]
        with self.stopwatch("detector"), self._turn:
            for frame, rows in zip(given, known or unknown, strict=True):
                if rows is not None:
                    frame.seen = Observation(rows)
            looks = self._detect([frame for frame, rows in zip(given, known or unknown, strict=True) if rows is None])
        frames = [frame for frame in given if frame.seen.looked]
        with self.stopwatch("camera motion"):
            followed = [frame for frame in frames if frame.video.follows_motion]
            pool = core_pool() if self._device.type == "cpu" and followed else None
            views = list((pool.map if pool and any(map(_is_array, followed)) else map)(self._view, followed))
            following = pool.submit(self._follow, followed, views) if pool else None  # beside the embeddings
            if following is None:
                self._follow(followed, views)
        with self.stopwatch("re-identification"), self._turn:
            selections = self._embed([frame for frame in frames if frame.video.embedding_dim])
        if following is not None:
            with self.stopwatch("camera motion"):
                following.result()
        for frame, view in zip(followed, views, strict=True):
            frame.video.view = view
        for look in looks:
            look.frame.video.attention = look.after
            self.looks[kind_of(look)] += 1
        for frame in frames:
            frame.video.selection = selections.get(id(frame.video), frame.video.selection)
            frame.video.standing = frame.seen
            if frame.video.looks_back:
                frame.video.previous = frame.on_device(), frame.seen
        return [frame.seen for frame in given]

    def _detect(self, frames: list[FrameInput]) -> list[Look]:
        """Set what each of `frames` shows."""
        looks: list[Look] = []
        states = {id(frame.video): frame.video.attention for frame in frames}
        for frame in frames:
            look = frame.video.anticipated.pop(id(frame.pixels), None)
            looks.append(look or plan_look(frame, states[id(frame.video)], looks, self._run_detector))
            states[id(frame.video)] = looks[-1].after
        run_looks(looks, self._run_detector)
        standing = {id(frame.video): frame.video.standing for frame in frames}
        for frame, look in zip(frames, looks, strict=True):
            frame.seen = conclude(look, standing[id(frame.video)])
            if frame.seen.looked:
                standing[id(frame.video)] = frame.seen
        return looks

    def _run_detector(self, frames: list[FrameInput]) -> list[Observation]:
        least = [frame.video.settings.min_score for frame in frames]
        found = zip(self._detector.detect(frames, min(least)) if frames else (), least, strict=True)
        return [
            seen[seen.detections[:, Detected.SCORE].astype(np.float32) >= np.float32(score)] for seen, score in found
        ]

    def _embed(self, frames: list[FrameInput]) -> dict[int, Selection]:
        """Gives each video's new selection, by its `id`."""
        selections = {id(frame.video): frame.video.selection for frame in frames}
        needed, masks = [], []
        for frame in frames:
            video, seen = frame.video, frame.seen
            if seen.unchanged and video.refresh and video.refresh.alone:
                mask = np.zeros(len(seen.detections), bool)
            else:
                mask, selections[id(video)] = video.wanted(seen.detections, selections[id(video)], frame.time)
            seen.extras["embeddings"] = np.zeros((len(mask), video.embedding_dim or 0), np.float16)
            if mask.any():
                needed.append(frame)
                masks.append(mask)
        if needed:
            on_cpu = self._device.type == "cpu" or self.networks.external_embedder
            images = each_alone(FrameInput.on_cpu, needed) if on_cpu else [frame.on_device() for frame in needed]
            boxes = [
                torch.from_numpy(frame.seen.detections[mask, Detected.BOX])
                for frame, mask in zip(needed, masks, strict=True)
            ]
            for frame, mask, features in zip(needed, masks, self._embedder(images, boxes), strict=True):
                frame.seen.extras["embeddings"][mask] = features.cpu().numpy()
        return selections

    def _view(self, frame: FrameInput) -> "View":
        on_device = self._motion.device == self._device
        return self._motion.reduce(frame.to_scale() if on_device else frame.on_cpu())

    def _follow(self, frames: list[FrameInput], views: list["View"]) -> None:
        latest = {id(frame.video): frame.video.view for frame in frames}
        moved, previous, current, boxes = [], [], [], []
        for frame, view in zip(frames, views, strict=True):
            before, seen = latest[id(frame.video)], frame.seen
            latest[id(frame.video)], seen.warp = view, np.eye(3)
            if before is not None and not seen.unchanged:
                people = frame.video.settings.rescaled(seen.detections[:, Detected.SCORE]) > _FOREGROUND_SCORE
                moved.append(seen)
                previous.append(before)
                current.append(view)
                boxes.append(torch.from_numpy(seen.detections[people, Detected.BOX]))
        for seen, warp in zip(moved, self._motion(previous, current, boxes).numpy() if moved else (), strict=True):
            seen.warp = warp
