"""Decoding video files."""

from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from itertools import chain
from pathlib import Path

import av
from av.container import InputContainer
from av.video.frame import PictureType

from mpt_torch.io.video.frames import DEFAULT_FRAME_RATE, Footage, Frame, check_size
from mpt_torch.io.video.missing_frames import MissingFrameWatch
from mpt_torch.io.video.orientation import Upright
from mpt_torch.io.video.truncation import check_whole

_MAX_RATE = 1000  # from here up, a header's rate is that of its clock
_SEEKABLE = ("mov", "matroska")  # these have an index, and a time stamp for every frame
_SEEK_MARGIN = 1  # seconds; frames just before a key frame can depend on the one before it


def probe_video(path: Path) -> Footage:
    """From the header and the first frame."""
    with _opened(path) as video:
        length = video.stream.frames or round(video.duration * (video.rate or 0))
        return Footage(float(video.rate) if video.rate else None, length or None, video.upright.size)


def decode_video(path: Path, stride: int, start: int, bookmark: int | None) -> Iterator[Frame]:
    """Those of frames 1, 1 + stride, ... that are not before `start`, whose bookmark is `bookmark`."""
    if bookmark is not None and start > 1:
        with _opened(path) as video:
            if video.seek(start, bookmark):
                yield from video.frames(stride, start)
                return
    with _opened(path) as video:
        yield from video.frames(stride, start)


@contextmanager
def _opened(path: Path) -> Iterator["_Video"]:
    # A file that is really a playlist must not reach the network.
    options = {"protocol_whitelist": "file"}
    video = None
    try:
        with av.open(str(path.absolute()), container_options=options, metadata_errors="ignore") as container:
            video = _Video(path, container)
            yield video
    except av.FFmpegError as error:
        if video is not None:
            raise video.damaged(error.strerror) from None
        if isinstance(error, FileNotFoundError | PermissionError):
            raise ValueError(f"{path} cannot be read: {error.strerror}") from None
        raise ValueError(f"{path} is truncated, is damaged or is no video ({error.strerror})") from None


class _Clock:
    """From time stamps to seconds since frame 1, which rise strictly whatever the stamps do."""

    def __init__(self, tick: Fraction, rate: Fraction, first: int | None) -> None:
        self.tick, self.period, self.origin = tick, 1 / rate, (first or 0) * tick
        self.last = -self.period
        self.regular = True  # no stamp so far was missing or out of order

    def time(self, stamp: int | None) -> float:
        time = self.last if stamp is None else stamp * self.tick - self.origin
        # A coarse clock rounds a constant rate to steps of 33 and 34 ms.
        if abs((even := round(time / self.period) * self.period) - time) <= min(self.tick, self.period / 10):
            time = even
        if time <= self.last:
            self.regular = False
            self.origin += time - (self.last + self.period)
            time = self.last + self.period
        self.last = time
        return float(time)


class _Video:
    """An open file, with its first frame decoded."""

    def __init__(self, path: Path, container: InputContainer) -> None:
        self.path, self.container, self.format = path, container, container.format.name.split(",")[0]
        check_whole(path, self.format)
        cover = av.stream.Disposition.attached_pic
        streams = [stream for stream in container.streams.video if not stream.disposition & cover]
        if not streams:
            raise ValueError(f"{path} has no video stream")
        self.stream = streams[0]
        if self.stream.codec_context is None:
            raise ValueError(f"{path} is in a video format that FFmpeg has no decoder for")
        check_size(path, self.stream.codec_context.height, self.stream.codec_context.width)
        self.stream.codec_context.options = {"err_detect": "explode"}  # else damage is painted over
        self.rate = _nominal_rate(self.stream)
        self.duration = (container.duration or 0) / av.time_base
        self.number = 0  # of the last frame that was read
        self._decoded = self._decode()
        if (first := next(self._decoded, None)) is None:
            raise ValueError(f"{path} holds no frame that can be decoded")
        self._decoded = chain([first], self._decoded)
        self.upright = Upright(path, first, self.stream.sample_aspect_ratio)
        rate = self.rate or Fraction(DEFAULT_FRAME_RATE)
        self.clock = _Clock(self.stream.time_base or 1 / rate, rate, self._stamp(first))

    def damaged(self, reason: str | None) -> ValueError:
        return ValueError(f"{self.path} is truncated or damaged after frame {self.number} ({reason})")

    def frames(self, stride: int, start: int) -> Iterator[Frame]:
        for frame in self._decoded:
            self.number += 1
            time = self.clock.time(self._stamp(frame))
            if self.number >= start and (self.number - 1) % stride == 0:
                bookmark = frame.pts if self.clock.regular and self.format in _SEEKABLE else None
                yield Frame(self.number, time, self.upright(frame), bookmark)

    def seek(self, number: int, stamp: int) -> bool:
        """Make frame `number` the next one. After False the video cannot be read on."""
        if self.format not in _SEEKABLE:
            return False
        try:
            self.container.seek(stamp - round(_SEEK_MARGIN / self.clock.tick), stream=self.stream)
            decoded = self._decode()
            key = next(decoded, None)
            if key is None or key.pict_type != PictureType.I:
                return False
            frame = next((one for one in chain([key], decoded) if one.pts is None or one.pts >= stamp), None)
        except (av.FFmpegError, ValueError):
            return False
        if frame is None or frame.pts != stamp:
            return False
        self._decoded, self.number = chain([frame], decoded), number - 1
        return True

    def _stamp(self, frame: av.VideoFrame) -> int | None:
        """These two store the order of decoding only, from which FFmpeg guesses `pts`, wrongly with B-frames."""
        return frame.dts if self.format in ("avi", "asf") else frame.pts

    def _decode(self) -> Iterator[av.VideoFrame]:
        started, watch = False, MissingFrameWatch(self.stream, self.format, self.rate or Fraction(DEFAULT_FRAME_RATE))
        for packet in self.container.demux():
            if loss := watch.see(packet):
                raise self.damaged(loss)
            if packet.stream is not self.stream or (packet.size == 0 and packet.dts is not None):
                continue  # an empty packet with a stamp is a dropped frame; without one, it drains the decoder
            try:
                frames = self.stream.decode(packet)
            except av.InvalidDataError:
                if started or packet.is_keyframe:
                    raise
                continue  # a recording may begin between two key frames
            for frame in frames:
                if frame.is_corrupt:
                    raise self.damaged("a frame has errors")
                started = True
                yield frame
        if loss := watch.at_end(self.duration):
            raise self.damaged(loss)


def _nominal_rate(stream: av.VideoStream) -> Fraction | None:
    """The rate that the camera was set to. Where stamps are uneven, FFmpeg's guess can be a multiple of it."""
    guessed, average = (
        rate if rate and 0 < rate < _MAX_RATE else None for rate in (stream.guessed_rate, stream.average_rate)
    )
    return average if guessed is None or (average and guessed > 1.9 * average) else guessed
