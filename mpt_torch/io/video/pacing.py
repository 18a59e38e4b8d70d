"""A live source's frame rate and time steps: from what it states, or else from when its frames arrive."""

from collections import deque

from mpt_torch.io.video.frames import DEFAULT_FRAME_RATE

FASTEST = 240.0  # frames a second; what comes quicker is a backlog or a download, not a camera's pace
_BACKLOG = 0.5  # seconds at the start of a connection, in which buffered frames come in a burst
_SHORTEST, _LONGEST = 1.5, 20.0  # seconds over which a rate is measured
_PULL = 0.1  # of a frame's time towards its arrival, so that the network's jitter averages out
_SLIP = 3  # frame periods by which an arrival must be late to count as a pause of the camera's


class Pace:
    """Follows one source through all its connections."""

    def __init__(self) -> None:
        self.rate = float(DEFAULT_FRAME_RATE)  # a stand-in until it is `known`
        self.known = False
        self._frames, self._arrived, self._opened = 0, 0.0, 0.0
        self.connect(None, 0.0)

    def connect(self, stated: float | None, opened: float) -> None:
        """A connection was `opened` at this moment, and states this rate. A measured one holds until the next."""
        if not self.known and self._frames >= 3 and self._arrived > self._opened:
            # The last connection was too brief to measure, but its frames were filmed while it lasted.
            self.rate, self.known = min((self._frames - 1) / (self._arrived - self._opened), FASTEST), True
        self._frames, self._opened = 0, opened
        self.stated = self.settled = stated is not None
        if stated is not None:
            self.rate, self.known = stated, True
        self._moments: deque[float] = deque()
        self._first: float | None = None
        self._last: float | None = None  # the time given to the frame before, on its own clock
        self._stamped = False

    def step(self, stamp: float | None, arrival: float | None, longest: float) -> float:
        """The seconds from the frame before to one with this time `stamp` and `arrival`, of which either may be None.

        Stamps that go back, or jump by more than `longest`, are taken for one frame period.
        """
        self._frames, self._arrived = self._frames + 1, arrival or 0.0
        moment = stamp if stamp is not None or self.stated else arrival
        last = self._last if self._stamped == (stamp is not None) else None
        self._last, self._stamped = moment, stamp is not None
        if moment is None or last is None or (self._stamped and not 0 < moment - last <= longest):
            self._moments.clear()
            self._first = moment
            return 1 / self.rate
        step, period, was_known = moment - last, 1 / self.rate, self.known
        if not self.stated:
            self._measure(moment)
        if self._stamped:
            return step
        if was_known and step < _SLIP * period:
            step = max(period + _PULL * (step - period), period / 2)
        step = max(step, 1 / FASTEST)
        self._last = last + step
        return step

    def _measure(self, moment: float) -> None:
        if self._first is None or moment - self._first < _BACKLOG:
            return
        moments = self._moments
        moments.append(moment)
        while len(moments) > 3 and moment - moments[0] > _LONGEST:
            moments.popleft()
        if len(moments) >= 3 and (span := moment - moments[0]) >= _SHORTEST:
            self.rate, self.known, self.settled = min((len(moments) - 1) / span, FASTEST), True, True
