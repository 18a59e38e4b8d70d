"""The times of a video's frames."""

from fractions import Fraction

import av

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
