"""A video whose frames go through the networks."""

from collections.abc import Generator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice

import numpy as np

from mpt_torch.archive.job import Needs
from mpt_torch.archive.video import Video
from mpt_torch.io.video.decoding import Frame, decode_frames, probe
from mpt_torch.vision.perception import Observation, Perception, VideoContext


class VideoReader:
    """Decodes the next frames in a thread of its own while the last are looked at, and files what they showed."""

    camera: VideoContext

    def __init__(self, video: Video, needs: Needs) -> None:
        source = video.source
        if source.frames is None:
            wanted = "camera motion" if needs == Needs(False, False, True) else "a network"
            raise ValueError(f"{source.path} has no frames for {wanted} to look at")
        footage = probe(source.frames)
        video.set_frame_rate(source.frame_rate or footage.frame_rate)
        video.length, video.size = footage.length, footage.size
        self.video, self.needs, self.path = video, needs, source.frames
        self._last_stored, video.position.last_frame = video.position.last_frame, video.first_frame - 1
        self._offset = video.first_frame - 1  # detections that count from 0 give their numbers to the frames
        self._stamped = footage.frame_rate is not None and source.frame_rate is None
        self._time = 0.0
        self._thread = ThreadPoolExecutor(1, "decode")
        self._frames: Generator[Frame, None, None] | None = None
        self._ahead: Future[tuple[list[Frame], bool]] | None = None

    def equip(self, perception: Perception) -> None:
        """Load the networks that the video needs. What fails here would fail for every video."""
        video, needs = self.video, self.needs
        self.context = camera = perception.context(
            video.settings,
            detect=needs.detections,
            embed=needs.embeddings,
            follow=needs.warps,
            low=not video.job.tracks,
        )
        if needs.detections:
            video.add_spool("detections", 6 if video.job.networks.classes in (None, (0,)) else 7, made=True)
        if camera.embedding_dim:
            video.embedding_dim = camera.embedding_dim
            video.add_spool("embeddings", camera.embedding_dim, dtype=np.float16, made=True)
        if camera.looks_back:
            video.add_spool("predictions", 7, made=True)
        if camera.follows_motion:
            video.add_spool("warps", 3, 3, made=True)
        if "times" not in video.spools and self._stamped:
            video.add_spool("times", made=True)

    def start(self, perception: Perception) -> None:
        """Open the video at its position."""
        video, last = self.video, self.video.position.last_frame
        start = max(last - self._offset, 1)
        self._frames = decode_frames(self.path, video.stride, start=start, bookmark=video.position.bookmark)
        if last < video.first_frame:
            return
        if (frame := next(self._frames, None)) is None:
            raise ValueError(f"{self.path} ends before frame {last}, where its checkpoint is")
        rows, predictions = video.rows_of(last, last), video.array("predictions")
        detections = video.spools["detections"].array()[rows, 1:]
        detections = np.pad(detections, ((0, 0), (0, 6 - detections.shape[1])))
        observation = Observation(detections, predictions=None if predictions is None else predictions[rows])
        perception.recall(self.context, frame.image, observation)
        self._time = frame.time

    def order(self, count: int) -> None:
        """Have about `count` frames decoded, unless some are on their way."""
        if self._ahead is None:
            self._ahead = self._thread.submit(self._decode, 1 if self.context.looks_back else count)

    def _decode(self, count: int) -> tuple[list[Frame], bool]:
        frames = list(islice(self._frames or (), count))
        return frames, len(frames) < count

    def take(self, count: int) -> list[Frame]:
        """Wait for the frames that were ordered, and order `count` more. The video is complete after the last."""
        assert self._ahead is not None
        (frames, self.video.complete), self._ahead = self._ahead.result(), None
        if not self.video.complete:
            self.order(count)
        return frames

    def known(self, frame: Frame) -> np.ndarray | None:
        """The frame's stored detections, unless the detector is to find them."""
        if self.needs.detections:
            return None
        number = frame.number + self._offset
        return self.video.spools["detections"].array()[self.video.rows_of(number, number), 1:].copy()

    def file(self, frame: Frame, observation: Observation) -> None:
        """Append a frame. Those that the stride skipped before it get the identity, and evenly spaced times."""
        video, number = self.video, frame.number + self._offset
        spools, span = video.spools, number - video.position.last_frame
        if self.needs.detections:
            columns = spools["detections"].row_bytes // 8
            spools["detections"].append(np.insert(observation.detections, 0, number, 1)[:, :columns])
        if observation.embeddings is not None:
            if not self.needs.detections:
                self._pad_embeddings(video.rows_of(number, number).start)
            spools["embeddings"].append(observation.embeddings)
        if observation.predictions is not None:
            spools["predictions"].append(observation.predictions)
        if observation.warp is not None:
            spools["warps"].append(np.stack([*[np.eye(3)] * (span - 1), observation.warp]))
        if "times" in video.made:
            spools["times"].append(np.linspace(self._time, frame.time, span + 1)[1:])
        video.position.last_frame, video.position.bookmark, self._time = number, frame.bookmark, frame.time
        video.frames += 1

    def _pad_embeddings(self, rows: int) -> None:
        video = self.video
        missing = rows - video.position.first_embedded - len(video.spools["embeddings"])
        video.spools["embeddings"].append(np.zeros((missing, video.embedding_dim), np.float16))

    def end(self) -> None:
        """Check, after the last frame, that the stored detections were of this video."""
        video = self.video
        if self._last_stored >= video.position.last_frame + video.stride:
            raise ValueError(
                f"{video.source.detections} goes on to frame {self._last_stored}, "
                f"but {self.path} ends at frame {video.position.last_frame}"
            )
        if self.context.embedding_dim:
            self._pad_embeddings(len(video.spools["detections"]))

    def close(self) -> None:
        """Stop decoding."""
        self._thread.shutdown(cancel_futures=True)
        if self._frames is not None:
            self._frames.close()
