"""The service's loop: it keeps the pipeline's cameras and the receivers of events as the site file has them."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack

from mpt_torch.io.video.addresses import Address
from mpt_torch.io.video.feeds import Feed, Timeouts
from mpt_torch.service.delivery import Delivery
from mpt_torch.service.events import EventLog
from mpt_torch.service.plan import Plan, PlanFile
from mpt_torch.service.watch import Watch, Watches
from mpt_torch.streams.journal import SERVED, exclusive
from mpt_torch.streams.options import TrackOptions
from mpt_torch.streams.pipeline import LivePipeline
from mpt_torch.streams.recording import Recorder
from mpt_torch.system.devices import first_line
from mpt_torch.system.messages import explain
from mpt_torch.system.terminal import log, without_secrets

EVENTS = "events.sqlite"
_CHECK_EVERY = 0.25  # seconds
_RETRY = 30.0  # seconds after which a camera that failed is started again


class Service(AbstractContextManager["Service"]):
    """Tracks, counts and stores the cameras of a site file, for as long as `tick` is called.

    Making one takes the output folder and loads the networks. `connect` makes the source for an address.
    """

    def __init__(self, file: PlanFile, options: TrackOptions, connect: Callable[[Address], Feed] | None = None) -> None:
        self.file, self.options, output = file, options, options.output
        self._connect = connect or (lambda address: Feed(address, log, options.stride or 1, Timeouts()))
        self.plan = Plan(file.plan.site, {}, {})  # what is in force
        self.watches = Watches()
        self.deliveries: dict[str, Delivery] = {}
        self.ticked = self._checked = time.monotonic()
        self._feeds: dict[str, Feed] = {}
        self._retries: dict[str, float] = {}
        with ExitStack() as stack:
            refusal = f"another `mpt serve` is writing to {output}; stop it, or choose another output"
            stack.callback(exclusive(output / SERVED / ".lock", refusal).release)
            self.events = stack.enter_context(EventLog(output / EVENTS))
            stack.callback(self._stop_deliveries)
            self.recorder = stack.enter_context(Recorder(output, None, options.blur))
            # The recorder comes first: it reserves an id on the disk before an event can name it.
            sinks, first_id = [self.recorder, self.watches], self.recorder.highest_id() + 1
            pipeline = LivePipeline(options, sinks, max(len(file.plan.cameras), 1), file.plan.site, first_id)  # type: ignore[arg-type]
            self.pipeline = stack.enter_context(pipeline)
            self._apply(file.plan, "the service was not running")
            self._closing = stack.pop_all()

    def __exit__(self, *_: object) -> None:
        self._closing.close()

    @property
    def faults(self) -> list[str]:
        """What is wrong at present, apart from the cameras."""
        stored = self.recorder.faults | ({"events": self.events.fault} if self.events.fault else {})
        return [
            *([f"the change of the site file is ignored: {self.file.fault}"] if self.file.fault else []),
            *(f"{what} cannot be stored: {reason}" for what, reason in stored.items()),
            *(f"{kind}: {own.fault}" for kind, own in self.deliveries.copy().items() if own.fault),
        ]

    def tick(self) -> None:
        """Track the frames that have come, and now and then look after the cameras and the site file."""
        if self.pipeline.finished:
            time.sleep(_CHECK_EVERY / 2)
        self.pipeline.tick()
        self.ticked = now = time.monotonic()
        if now - self._checked >= _CHECK_EVERY:
            self._checked = now
            self._check_cameras(now)
            if self.file.poll():
                log("the site file has changed")
                self._apply(self.file.plan, "it was changed in the site file")

    def _check_cameras(self, now: float) -> None:
        for name, followed in list(self.pipeline.followed.items()):
            feed, watch = self._feeds[name], self.watches[name]
            watch.dropped, feed.dropped = watch.dropped + feed.dropped, 0
            if followed.error or feed.finished:
                self._remove(name)
                if followed.error or not feed.is_complete:
                    self._fail(name, first_line(followed.error) if followed.error else "it could not be read")
            else:
                watch.check(feed.failure and without_secrets(feed.failure))
        if due := [name for name, moment in self._retries.items() if moment <= now]:
            self._add(due, "it had failed")

    def _apply(self, plan: Plan, reason: str) -> None:
        before, self.plan = self.plan, plan
        if plan.site.track != before.site.track:
            log("the site file's `track` takes effect at the next start")
        for name in before.cameras:
            if plan.needs_restart(name, before):
                self._remove(name)
            if name not in plan.cameras:
                del self.watches[name]
                log(f"{name}: removed")
        self.pipeline.set_site(plan.site)
        self.recorder.retention_days = plan.site.retention_days
        for name in plan.cameras:
            regions = plan.site.camera(name).regions
            if name in self.watches:
                self.watches[name].set_regions(regions)
            else:
                self.watches[name] = Watch(name, self.events, regions, self.options.blur)
        self._add([name for name in plan.cameras if plan.needs_restart(name, before)], reason)
        if not plan.cameras:
            log("no source of the site file has an `address` yet")

        for kind in before.receivers:
            if plan.receivers.get(kind) != before.receivers[kind]:
                self.deliveries.pop(kind).stop()
        for kind in plan.receivers.keys() - self.deliveries.keys():
            self.deliveries[kind] = Delivery(plan.receivers[kind], self.events)

    def _add(self, names: list[str], reason: str) -> None:
        used = {}
        for name in names:
            self._retries.pop(name, None)
            try:
                used[name] = self.recorder.open(name)
            except (ValueError, OSError) as error:
                log(f"{name}: {explain(error)}")
                self._fail(name, explain(error))
                continue
            self.watches[name].resume(self.recorder.recordings[name].journal.last_seen, reason)
            self._feeds[name] = self._connect(self.plan.cameras[name])
        if used:
            self.pipeline.add(*(self._feeds[name] for name in used), used=used)

    def _remove(self, name: str) -> None:
        self._retries.pop(name, None)
        if self._feeds.pop(name, None):
            self.pipeline.remove(name, patience=0)

    def _fail(self, name: str, reason: str) -> None:
        self.watches[name].stop("failed", without_secrets(reason))
        self._retries[name] = time.monotonic() + _RETRY

    def _stop_deliveries(self) -> None:
        """Give the last events a moment to go out. The rest go after the next start."""
        deadline = time.monotonic() + 1
        for delivery in self.deliveries.values():
            while (self.events.waiting or delivery.backlog) and not delivery.fault and time.monotonic() < deadline:
                time.sleep(0.02)
        for delivery in self.deliveries.values():
            delivery.stop(patience=1)
