"""Reading a live source in a thread of its own, which reconnects for as long as it takes."""

import atexit
import errno
import functools
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import av
from av.container import InputContainer

from mpt_torch.io.video.addresses import Address
from mpt_torch.io.video.frames import LiveFrame
from mpt_torch.io.video.orientation import Upright
from mpt_torch.io.video.pacing import FASTEST, Pace
from mpt_torch.system.messages import explain

_OPTIONS = {"rtsp_transport": "tcp", "analyzeduration": "1000000"}  # UDP loses packets; the default probe takes 5 s
_WEBCAM_OPTIONS = {"avfoundation": {"framerate": "30"}}  # it asks for 29.97 otherwise, which few cameras offer
_UNTIMED = ("mpjpeg", "mjpeg", "jpeg_pipe", "image2pipe")  # FFmpeg makes up their stamps and their rate
_BARE = ("h264", "hevc")  # likewise, unless the encoder has written a rate into the stream
_CATCH_UP = 0.9  # frames that came in a burst fall due a little faster than they were filmed


class Timeouts(NamedTuple):
    """Seconds."""

    stall: float = 10.0  # without data, before a connection is given up
    first_retry: float = 0.5  # doubled after each failure
    last_retry: float = 30.0


class Feed:
    """Holds one frame for its consumer. If the next falls due before that is taken, the old one is dropped.

    A source that states its length is a recording: none of its frames is dropped, and it ends.
    """

    def __init__(self, address: Address, log: Callable[[str], None], stride: int, timeouts: Timeouts) -> None:
        self.name = address.name
        self._format: str | None
        self._url, self._format = _webcam(int(address.url)) if address.url.isdigit() else (address.url, None)
        self._news, self._log, self._stride, self._patience = threading.Event(), log, stride, timeouts
        self.dropped = 0
        self.failure: str | None = None  # why the last connection ended, unless a frame has come since
        self.is_complete = False  # it was a recording, and has been read to its end
        self._change, self._stopping = threading.Condition(), threading.Event()
        self._waiting: LiveFrame | None = None
        self._upright: Upright | None = None
        self._pace = Pace()
        self._number = self._connection = 0
        self._time = self._arrived = self._due = 0.0
        self._over = False
        self._thread = threading.Thread(target=self._run, name=f"feed {self.name}", daemon=True)

    def start(self, news: threading.Event) -> None:
        """Begin to read. `news` is set whenever there is a frame, and at the end."""
        self._news = news
        self._thread.start()

    def take(self) -> LiveFrame | None:
        """The waiting frame, if there is one."""
        with self._change:
            live_frame, self._waiting = self._waiting, None
            self._change.notify()
        return live_frame

    @property
    def finished(self) -> bool:
        """Whether no more frames will come."""
        return self._over and self._waiting is None

    def stop(self) -> None:
        """Ask the thread to end. One that waits for a stalled source ends when that times out."""
        self._stopping.set()
        self.take()

    def join(self, deadline: float) -> None:
        """Wait for the thread until `deadline` on the monotonic clock."""
        if self._thread.is_alive():
            self._thread.join(max(deadline - time.monotonic(), 0))
        if self._thread.is_alive():  # Python may crash if it shuts down around a thread that is inside FFmpeg
            atexit.register(self._thread.join, self._patience.stall + 1)

    def _run(self) -> None:
        delay = self._patience.first_retry
        try:
            while not self._stopping.is_set():
                before, told = self._number, self.failure
                if (reason := self._attempt()) is None or self._stopping.is_set():
                    self.is_complete = reason is None
                    return
                if self._number > before:
                    delay, told = self._patience.first_retry, None
                self.failure = reason
                if reason != told:
                    self._log(f"{self.name}: {reason}; reconnecting")
                self._stopping.wait(delay)
                delay = min(2 * delay, self._patience.last_retry)
        finally:
            self._over = True
            self._news.set()

    def _attempt(self) -> str | None:
        """Read one connection. Gives the reason to make another, or None."""
        url, kind = self._url, self._format
        try:
            options = dict(_WEBCAM_OPTIONS.get(kind, {}) if kind else _OPTIONS)
            stall, opened = self._patience.stall, time.monotonic()
            with av.open(
                url, format=kind, container_options=options, timeout=stall, metadata_errors="ignore"
            ) as source:
                return self._read(source, opened)
        except (av.ExitError, TimeoutError):
            return f"no picture for {self._patience.stall:g} s"
        except (av.FFmpegError, OSError) as error:
            if error.errno == errno.EIO and not kind:
                return "the connection was cut"
            return error.strerror or type(error).__name__  # the error's own text has the address in it
        except ValueError as error:
            return explain(error).replace(url, self.name)

    def _read(self, source: InputContainer, opened: float) -> str | None:
        if not source.streams.video or source.streams.video[0].codec_context is None:
            return "no video that can be decoded"
        stream, length = source.streams.video[0], (source.duration or 0) / av.time_base
        kind = source.format.name
        timed = kind not in _UNTIMED and (kind not in _BARE or bool(stream.codec_context.framerate))
        rates = (stream.guessed_rate, stream.average_rate) if timed else ()
        pace, before, size = self._pace, self._number, None
        pace.connect(next((float(rate) for rate in rates if rate and 0 < rate <= FASTEST), None), opened)
        try:
            for index, frame in enumerate(self._decode(source, stream)):
                now, skipped = time.monotonic(), 0
                step = pace.step(frame.time if timed else None, None if length else now, self._patience.stall)
                if length and index < before:  # a recording starts over
                    continue
                if self._number == before:
                    self._connection, self.failure, size = self._connection + 1, None, f"{frame.width}x{frame.height}"
                    if before and not length:
                        # The frames that came while FFmpeg probed the stream are still to be counted.
                        step = max((now if timed else opened) - self._arrived, step)
                        skipped = max(round(step * pace.rate) - 1, 0) if pace.known else 0
                        step = (skipped + 1) / pace.rate if pace.known else step
                if size and pace.settled:
                    how = "" if pace.stated else ", as measured"
                    self._log(f"{self.name}: connected, {size} at {pace.rate:.4g} frames a second{how}")
                    size = None
                upright = self._upright = self._upright or Upright(Path(self.name), frame, stream.sample_aspect_ratio)
                self._time += step if self._number else 0
                self._number, self._arrived = self._number + 1 + skipped, now
                self._due = max(self._due + _CATCH_UP * step, now) if timed and not skipped else now
                if (self._number - 1) % self._stride == 0:
                    pixels = functools.partial(upright.pixels, frame)
                    live_frame = LiveFrame(
                        self._number, self._time, time.time(), pace.rate, self._connection, pixels, pace.known
                    )
                    self._offer(live_frame, bool(length))
        finally:
            if size:
                self._log(f"{self.name}: connected, {size}, too briefly to measure its frame rate")
        if length and self._time + 1 / pace.rate + 1 >= length:
            return None
        if length and self._number == before > 0:  # the same early end twice
            self._log(f"{self.name}: the recording ends at {self._time:.1f} s of {length:.1f} s")
            return None
        return "the stream ended"

    def _decode(self, source: InputContainer, stream: av.VideoStream) -> Iterator[av.VideoFrame]:
        last = time.monotonic()
        for packet in source.demux(stream):
            if self._stopping.is_set():
                return
            if time.monotonic() - last > 2 * self._patience.stall:  # data, but never a key frame
                raise TimeoutError
            try:
                frames = stream.decode(packet)
            except av.InvalidDataError:  # a connection begins between key frames, and packets get lost
                continue
            for frame in frames:
                yield frame
                last = time.monotonic()

    def _offer(self, live_frame: LiveFrame, keep_all: bool) -> None:
        def room() -> bool:
            return self._waiting is None or self._stopping.is_set()

        with self._change:
            self._change.wait_for(room, None if keep_all else self._due - time.monotonic())
            self.dropped += self._waiting is not None
            self._waiting = live_frame
        self._news.set()


def _webcam(index: int) -> tuple[str, str]:
    """The device and FFmpeg's format for it."""
    if sys.platform == "darwin":
        return str(index), "avfoundation"
    if sys.platform == "win32":
        devices = [device for device in av.enumerate_input_devices("dshow") if "video" in device.media_types]
        if index >= len(devices):
            raise ValueError(f"there is no file or webcam {index}")
        return f"video={devices[index].name}", "dshow"
    if not (device := Path(f"/dev/video{index}")).exists():
        raise ValueError(f"there is no file {index} and no webcam at {device}")
    return str(device), "v4l2"
