"""Decoding video files."""

from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from functools import partial
from itertools import chain, islice
from pathlib import Path

import av
from av.codec.hwaccel import HWAccel
from av.container import InputContainer
from av.video.frame import PictureType

from mpt_torch.io.video.clock import Clock, nominal_rate
from mpt_torch.io.video.damage import HINT, PacketDecoder, ReadLog, shortfall
from mpt_torch.io.video.frames import DEFAULT_FRAME_RATE, Footage, Frame, Span, check_size
from mpt_torch.io.video.headers import open_container
from mpt_torch.io.video.orientation import Upright

_SEEKABLE = ("mov", "matroska")  # these have an index, and a time stamp for every frame
_SEEK_MARGIN = 1  # seconds; frames just before a key frame can depend on the one before it
_REORDERED = 17  # frames by which a gap can trail the damage that caused it
_LONGEST_GAP = 3600  # seconds; a longer jump beside damage is a damaged time stamp


def probe_video(path: Path, skip_damaged: bool) -> Footage:
    """From the header and the first frame."""
    with _opened(path, skip_damaged) as video:
        length = video.stream.frames or round(video.decoder.duration * (video.rate or 0))
        return Footage(float(video.rate) if video.rate else None, max(length, 0) or None, video.upright.size)


def decode_video(
    path: Path,
    stride: int,
    start: int,
    bookmark: int | None,
    span: Span,
    skip_damaged: bool,
    threads: int,
    log: ReadLog,
    even_rate: float | None,
    device: str = "cpu",
) -> Iterator[Frame]:
    """Those of frames 1, 1 + stride, ... that are within `span` and not before `start`, whose bookmark is given.

    A CUDA `device` decodes them itself. Wherever it fails the CPU goes on, and `log` is told why.
    """
    decode = partial(_decode, path, stride, span, skip_damaged, log, even_rate)
    given = 0
    if device.startswith("cuda") and not skip_damaged:  # a GPU's decoder does not mark the frames that it patched
        try:
            for frame in decode(start, bookmark, 1, gpu_decoder(device)):
                start, bookmark, given = frame.number, frame.bookmark, 1
                log.on_gpu = True
                yield frame
            return
        except (ValueError, RuntimeError) as error:  # if the file is to blame, the CPU meets the same fault
            log.gpu_failure = str(getattr(error.__context__, "strerror", None) or error).replace(str(path), "the video")
    threads = 1 if skip_damaged else threads  # how damage is patched depends on the threads' timing
    yield from islice(decode(start, bookmark, threads, None), given, None)


def gpu_decoder(device: str) -> HWAccel:
    """Ask for the decoder of a device such as `cuda:1`. Opening a video with it fails where that cannot take it."""
    return HWAccel("cuda", device.partition(":")[2] or None, allow_software_fallback=False)


def _decode(
    path: Path,
    stride: int,
    span: Span,
    skip_damaged: bool,
    log: ReadLog,
    even_rate: float | None,
    start: int,
    bookmark: int | None,
    threads: int,
    gpu: HWAccel | None,
) -> Iterator[Frame]:
    if (bookmark is not None and start > 1) or span.start > _SEEK_MARGIN:
        with _opened(path, skip_damaged, threads, gpu) as video:
            by_file = span.start * even_rate / video.pace if even_rate else span.start
            place = video.frame_before(by_file) if bookmark is None else (start, bookmark)
            if place and (not even_rate or place[0] <= max(start, span.start * even_rate)) and video.seek(*place):
                yield from video.frames(stride, start, span, log, even_rate)
                return
    with _opened(path, skip_damaged, threads, gpu) as video:
        yield from video.frames(stride, start, span, log, even_rate)


@contextmanager
def _opened(path: Path, skip_damaged: bool, threads: int = 1, gpu: HWAccel | None = None) -> Iterator["_Video"]:
    # With this flag an AVI is read by its index, which alone tells the numbers of the frames after a hole.
    options = {"fflags": "+sortdts"} if skip_damaged else {}
    video = None
    try:
        with open_container(path, gpu, **options) as container:
            video = _Video(path, container, skip_damaged, threads)
            yield video
    except av.FFmpegError as error:
        if video is not None:
            raise ValueError(f"{path} cannot be decoded after frame {video.number} ({error.strerror})") from None
        if isinstance(error, FileNotFoundError | PermissionError):
            raise ValueError(f"{path} cannot be read: {error.strerror}") from None
        raise ValueError(f"{path} is truncated, is damaged or is no video ({error.strerror})") from None
    finally:
        if video is not None:
            video.release()


class _Video:
    """An open file, with its first frame decoded."""

    def __init__(self, path: Path, container: InputContainer, skip_damaged: bool, threads: int) -> None:
        self.path, self.container, self.skip_damaged = path, container, skip_damaged
        self.format = container.format.name.split(",")[0]
        self.truncated = shortfall(path, self.format)
        if self.truncated and not skip_damaged:
            raise ValueError(f"{path} is truncated: {self.truncated}; {HINT}")
        self.stream = _picture_stream(path, container)
        self.rate = nominal_rate(self.stream)
        self.pace = self.rate or Fraction(DEFAULT_FRAME_RATE)
        self.number = 0  # of the last frame that was read
        self.damaged_at: int | None = None  # that number when damage was last met
        self.decoder = PacketDecoder(container, self.stream, threads, self._meet_damage)
        decoded = self.decoder.frames(self.pace, from_start=True)
        if (first := next(decoded, None)) is None:
            raise ValueError(f"{path} holds no frame that can be decoded")
        self._decoded: Iterator[av.VideoFrame] = chain([first], decoded)
        self.upright = Upright(path, first, self.stream.sample_aspect_ratio)
        self.first_stamp = self._stamp(first) if self.damaged_at is None else self.stream.start_time
        self.clock = Clock(self.stream.time_base or 1 / self.pace, self.pace, self.first_stamp)

    def release(self) -> None:
        """The decoder refers back to this, so its megabytes would otherwise wait for a rare garbage collection."""
        del self.decoder, self._decoded

    def _meet_damage(self, reason: str) -> None:
        if not self.skip_damaged:
            raise ValueError(f"{self.path} is truncated or damaged after frame {self.number} ({reason}); {HINT}")
        self.damaged_at = self.number

    def frames(self, stride: int, start: int, span: Span, log: ReadLog, even_rate: float | None) -> Iterator[Frame]:
        period = 1 / (even_rate or float(self.pace))
        for frame in self._decoded:
            if frame.is_corrupt:
                self._meet_damage("a frame has errors")
            before, lost = self._advance(frame)
            time = float(self.clock.last)
            if even_rate:
                before, time = (self.number - lost - 2) / even_rate, (self.number - 1) / even_rate
            if lost and not span.is_ahead(time) and not span.is_over(before + period):
                log.lose(self.number - lost, self.number - 1, before + period, time)
            if span.is_over(time):
                return
            log.last_number, log.last_time = self.number, time
            if span.is_ahead(time):
                continue
            if self.number - _REORDERED == self.damaged_at:
                self._admit_uncounted(log)
            if frame.is_corrupt:
                log.lose(self.number, self.number, time, time + period)
            elif self.number >= start and (self.number - 1) % stride == 0:
                # After damage a later read starts over, and so finds the same gaps and patches them alike.
                seekable = self.clock.regular and self.format in _SEEKABLE and self.damaged_at is None
                yield Frame(self.number, time, self.upright.pixels(frame), frame.pts if seekable else None)
        cut_off = self.decoder.ends_early or self.decoder.passed_over(None)
        if self.truncated or (cut_off and self._is_near_damage()):
            log.lose(self.number + 1, None, log.last_time + period, log.last_time + period)
        elif self._is_near_damage():
            self._admit_uncounted(log)

    def _is_near_damage(self) -> bool:
        return self.damaged_at is not None and self.number - self.damaged_at < _REORDERED

    def _advance(self, frame: av.VideoFrame) -> tuple[float, int]:
        """Give the frame its number and time. Returns the time of the one before, and the frames lost between."""
        before, stamp, near_damage = float(self.clock.last), self._stamp(frame), self._is_near_damage()
        if near_damage and stamp is not None and stamp * self.clock.tick - self.clock.origin > before + _LONGEST_GAP:
            stamp = None
        time, unshown, lost = self.clock.time(stamp), self.decoder.passed_over(frame.pts), 0
        if near_damage:  # elsewhere a jump in time is a variable frame rate
            # An MP4's index lists even the frames whose data is gone. Other files leave only the clock to go by.
            lost = unshown if self.format == "mov" else max(round((time - before) * self.pace) - 1, 0)
        self.number += lost + 1
        if lost:
            self.damaged_at = self.number - 1
        return before, lost

    def _admit_uncounted(self, log: ReadLog) -> None:
        """Note the latest damage if no gap accounts for it."""
        assert self.damaged_at is not None
        if not log.gaps or (log.gaps[-1].last or 0) < self.damaged_at - _REORDERED:
            time = float(self.clock.last - (self.number - self.damaged_at - 1) / self.pace)
            log.lose(self.damaged_at + 1, self.damaged_at, time, time)

    def frame_before(self, time: float) -> tuple[int, int] | None:
        """The number and stamp of a frame shortly before `time`, by counting packets, which is far quicker."""
        # VP8 has packets that show nothing.
        if self.format not in _SEEKABLE or self.first_stamp is None or self.stream.codec_context.name == "vp8":
            return None
        tick, count, latest = self.clock.tick, 0, self.first_stamp
        limit = self.first_stamp + (time - 1 / self.pace) / tick
        try:
            with open_container(self.path) as container:  # the decoder's own has read ahead
                packets = (packet for packet in container.demux(container.streams[self.stream.index]) if packet.size)
                for packet in packets:
                    if packet.pts is None or packet.is_corrupt:
                        return None
                    if self.first_stamp <= packet.pts < limit:
                        count, latest = count + 1, max(latest, packet.pts)
                    elif packet.pts > limit + _REORDERED / self.pace / tick + _SEEK_MARGIN / tick:
                        break
        except av.FFmpegError:
            return None
        # Frames that damage took out of a Matroska file cannot be counted this way.
        even = abs((latest - self.first_stamp) * tick * self.pace - (count - 1)) < 0.5
        return (count, latest) if count > 1 and (even or self.format == "mov") else None

    def seek(self, number: int, stamp: int) -> bool:
        """Make frame `number` the next one. After False the video cannot be read on."""
        if self.format not in _SEEKABLE:
            return False
        try:
            self.container.seek(stamp - round(_SEEK_MARGIN / self.clock.tick), stream=self.stream)
            decoded = self.decoder.frames(self.pace, from_start=False)
            key = next(decoded, None)
            if key is None or key.pict_type != PictureType.I:
                return False
            ahead = chain([key], decoded)
            frame = next((one for one in ahead if one.is_corrupt or one.pts is None or one.pts >= stamp), None)
        except (av.FFmpegError, ValueError):
            return False
        if frame is None or frame.pts != stamp or self.damaged_at is not None:
            return False
        self._decoded, self.number = chain([frame], decoded), number - 1
        return True

    def _stamp(self, frame: av.VideoFrame) -> int | None:
        """These two store the order of decoding only, from which FFmpeg guesses `pts`, wrongly with B-frames."""
        return frame.dts if self.format in ("avi", "asf") else frame.pts


def _picture_stream(path: Path, container: InputContainer) -> av.VideoStream:
    cover = av.stream.Disposition.attached_pic
    streams = [stream for stream in container.streams.video if not stream.disposition & cover]
    if not streams:
        raise ValueError(f"{path} has no video stream")
    if streams[0].codec_context is None:
        raise ValueError(f"{path} is in a video format that FFmpeg has no decoder for")
    check_size(path, streams[0].codec_context.height, streams[0].codec_context.width)
    return streams[0]
