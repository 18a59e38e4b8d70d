"""What the service knows of each camera: its state, its counts and its last frame. Changes become events."""

import io
import threading
import time
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, Literal

from PIL import Image

from mpt_torch.analytics.live import Event, LiveCounter
from mpt_torch.io.video.drawing import draw_tracks
from mpt_torch.service.events import EventLog
from mpt_torch.sites.regions import Regions
from mpt_torch.streams.pipeline import FrameResult
from mpt_torch.streams.stored_cameras import OUTAGE
from mpt_torch.tracking.columns import Reported, Track, as_track_rows

State = Literal["connecting", "live", "outage", "failed", "ended"]
_PICTURE_SIDE = 960
_RATE_SECONDS = 5.0  # over which the rate of tracked frames is taken


@dataclass(eq=False)
class Watch:
    """One camera. The pipeline's thread writes to it, and any thread may read its plain attributes and its picture."""

    name: str
    events: EventLog
    regions: Regions
    blur: bool
    state: State = "connecting"
    reason: str | None = None  # of an outage or a failure
    frames: int = 0
    dropped: int = 0
    outages: int = 0
    rate: float = 0.0  # frames tracked a second
    delay: float = 0.0  # seconds from the last frame's arrival to its result
    present: dict[str, int] = field(default_factory=dict)  # by zone
    crossings: Counter[tuple[str, str]] = field(default_factory=Counter)  # by line and direction
    last: FrameResult | None = None

    def __post_init__(self) -> None:
        self._counter = LiveCounter(regions=self.regions)
        self._shared_ids: dict[int, int] = {}  # by own id, where they differ
        self._out_since = self.events.open_outage(self.name)
        self._last_seen: float | None = None  # Unix time
        self._heard = time.monotonic()
        self._rate_from = self._heard, 0
        self._drawing = threading.Lock()
        self._drawn: tuple[int, bytes] | None = None

    @property
    def in_view(self) -> int:
        """How many tracks it shows now."""
        return len(last.tracks) if (last := self.last) and self.state == "live" else 0

    def resume(self, last_seen: float | None, reason: str) -> None:
        """Begin to wait for frames. If the camera was `last_seen` before, it has been out since, for this reason."""
        self.state, self.last, self._heard = "connecting", None, time.monotonic()
        # After a kill, the log may know of later frames than the journal does.
        if (last_seen := self.events.latest(self.name, last_seen)) is not None:
            self._last_seen = max(last_seen, self._last_seen or 0)
            self._begin_outage(reason)

    def write(self, result: FrameResult) -> None:
        """Count the camera's next frame."""
        frame, last = result.frame, self.last
        if last and frame.arrival - last.frame.arrival > OUTAGE:
            self._begin_outage(f"no picture for {OUTAGE:g} s")
        elif last and frame.connection != last.frame.connection:
            self._begin_outage("the connection was lost")
        if self._out_since is not None:
            seconds = round(frame.arrival - self._out_since, 3)
            self.events.add("recovery", self.name, frame.arrival, {"since": self._out_since, "seconds": seconds})
        self._out_since, self._last_seen, self._heard = None, frame.arrival, time.monotonic()
        self.state, self.reason, self.last, self.frames = "live", None, result, self.frames + 1

        # A shared id may change along a track, so the counter follows the camera's own.
        own = result.tracks.copy()
        own[:, Reported.ID] = result.own_ids
        self._shared_ids.update(zip(map(int, result.own_ids), map(int, result.tracks[:, Reported.ID]), strict=True))
        self._tell(self._counter.update(own, frame.arrival, frame=frame.number, ended=result.ended))
        for ended in result.ended:
            self._shared_ids.pop(ended, None)
        self.delay = time.time() - frame.arrival

    def check(self, failure: str | None) -> None:
        """Notice an outage between frames. `failure` is why the camera's connection has ended, if it has."""
        now = time.monotonic()
        if (seconds := now - self._rate_from[0]) >= _RATE_SECONDS or (not self.rate and seconds >= 1):
            self.rate, self._rate_from = (self.frames - self._rate_from[1]) / seconds, (now, self.frames)
        is_silent = now - self._heard > OUTAGE
        if self.state in ("connecting", "live", "outage") and (failure or is_silent):
            self.state, self.reason = "outage", failure or f"no picture for {OUTAGE:g} s"
            self._begin_outage(self.reason)
            if is_silent:  # after a shorter break the same people are followed on
                self._tell(self._counter.finish())

    def stop(self, state: State, reason: str | None = None) -> None:
        """End its tracks, as no frames will come for now."""
        self._tell(self._counter.finish())
        self._shared_ids.clear()
        self.state, self.reason = state, reason
        if reason:
            self._begin_outage(reason)

    def set_regions(self, regions: Regions) -> None:
        """Count at these lines and zones from now on."""
        self.regions = regions
        self._tell(self._counter.set_regions(regions))

    def _begin_outage(self, reason: str) -> None:
        if self._out_since is None:
            self._out_since, self.outages = self._last_seen or time.time(), self.outages + 1
            self.events.add("outage", self.name, self._out_since, {"reason": reason})

    def _tell(self, counted: list[Event]) -> None:
        names = self.last.class_names if self.last else {}
        for event in counted:
            details: dict[str, Any] = {"name": event.name, "id": self._shared_ids.get(event.id, event.id)}
            if event.kind == "crossing":
                details["direction"] = event.direction
                self.crossings[event.name, str(event.direction)] += 1
            else:
                details |= {"since": event.first_time, "seconds": round(event.seconds or 0, 3)}
            details |= {"class": event.label, "class_name": names.get(event.label), "frame": event.frame}
            self.events.add(event.kind, self.name, event.time, details)
        self.present = dict(self._counter.present)

    def picture(self) -> bytes | None:
        """Draw the last frame with its tracks, as JPEG. Each frame is drawn once, however many ask."""
        with self._drawing:
            if (last := self.last) and (not self._drawn or self._drawn[0] != last.frame.number):
                scale = min(_PICTURE_SIDE / max(last.size), 1)
                rows = as_track_rows(last.tracks, 1)
                rows[:, Track.BOX] *= scale
                image = draw_tracks(last.picture(self.blur, scale), rows, 1, 0, class_names=last.class_names)
                Image.fromarray(image).save(buffer := io.BytesIO(), "JPEG", quality=80)
                self._drawn = last.frame.number, buffer.getvalue()
            return self._drawn[1] if self._drawn else None


class Watches(dict[str, Watch]):
    """The sink that hands each result to its camera's `Watch`."""

    def write(self, result: FrameResult) -> None:
        self[result.name].write(result)

    def close(self, name: str) -> None:
        self[name].stop("ended")
