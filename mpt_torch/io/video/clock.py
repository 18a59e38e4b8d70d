"""The times of a video's frames."""

from array import array
from fractions import Fraction
from pathlib import Path

import av
import numpy as np

from mpt_torch.io.video.headers import open_container

_MAX_RATE = 1000  # from here up, a header's rate is that of its clock


class Clock:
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


def nominal_rate(stream: av.VideoStream) -> Fraction | None:
    """The rate that the camera was set to. Where stamps are uneven, FFmpeg's guess can be a multiple of it."""
    guessed, average = (
        rate if rate and 0 < rate < _MAX_RATE else None for rate in (stream.guessed_rate, stream.average_rate)
    )
    return average if guessed is None or (average and guessed > 1.9 * average) else guessed


def uneven_times(video: Path, rate: float) -> np.ndarray | None:
    """`[frames]` seconds of a video that does not keep to its `rate`, such as one that pauses when nothing moves.

    They are read from its packets, since decoding would take far longer than counting. None if the video keeps to its
    rate, or if its time stamps cannot be relied on.
    """
    try:
        with open_container(video) as container:
            stream, kind = container.streams.best("video"), container.format.name.split(",")[0]
            if stream is None or not stream.time_base:
                return None
            tick = float(stream.time_base)
            # An MP4's header tells without reading on: at the rate of its first frames, all of them fill its length.
            if (
                kind == "mov"
                and abs((stream.duration or 0) * tick * (stream.guessed_rate or 0) - stream.frames) < 1 < stream.frames
            ):
                return None
            stamps, latest = array("q"), -np.inf
            for packet in container.demux(stream):
                if not packet.size or packet.is_discard or not (stamps or packet.is_keyframe):
                    continue
                stamp = packet.dts if kind in ("avi", "asf") else packet.pts  # these two store no `pts`
                if stamp is None or (packet.dts is not None and packet.dts < latest):
                    return None
                stamps.append(stamp)
                latest = latest if packet.dts is None else packet.dts
    except (av.FFmpegError, OSError):
        return None
    times = (np.sort(stamps) - min(stamps, default=0)) * tick
    return times if (np.abs(times * rate - np.arange(len(times))) > 0.5).any() else None
