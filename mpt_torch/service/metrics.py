"""The service's figures for Prometheus. They are read when asked for, so a camera that has left has none."""

from collections.abc import Callable, Iterator

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from mpt_torch.service.running import Service
from mpt_torch.service.watch import Watch

_BY_SOURCE: dict[str, tuple[str, Callable[[Watch], float]]] = {
    "mpt_frames_total": ("Frames that were tracked.", lambda watch: watch.frames),
    "mpt_frames_dropped_total": ("Frames that were dropped to keep up.", lambda watch: watch.dropped),
    "mpt_outages_total": ("Outages that have begun.", lambda watch: watch.outages),
    "mpt_source_up": ("Whether frames are coming.", lambda watch: watch.state == "live"),
    "mpt_frame_delay_seconds": ("From the last frame's arrival to its counts.", lambda watch: watch.delay),
    "mpt_in_view": ("Tracks in the last frame.", lambda watch: watch.in_view),
}


def _family(name: str, meaning: str, *labels: str) -> CounterMetricFamily | GaugeMetricFamily:
    return (CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily)(name, meaning, labels=labels)


class _Figures(Collector):
    def __init__(self, service: Service) -> None:
        self._service = service

    def collect(self) -> Iterator[Metric]:
        service = self._service
        watches, events = list(service.watches.copy().values()), service.events
        for name, (meaning, read) in _BY_SOURCE.items():
            family = _family(name, meaning, "source")
            for watch in watches:
                family.add_metric([watch.name], float(read(watch)))
            yield family

        present = _family("mpt_present", "Tracks in a zone.", "source", "zone")
        crossings = _family("mpt_crossings_total", "Crossings of a line.", "source", "line", "direction")
        for watch in watches:
            for zone, count in watch.present.items():
                present.add_metric([watch.name, zone], count)
            for (line, direction), count in watch.crossings.copy().items():
                crossings.add_metric([watch.name, line, direction], count)
        backlog = _family("mpt_delivery_backlog", "Events that a receiver has yet to confirm.", "receiver")
        for kind, delivery in service.deliveries.copy().items():
            backlog.add_metric([kind], delivery.backlog)
        yield from (present, crossings, backlog)

        for name, meaning, value in (
            ("mpt_events_total", "Events in the log.", events.last),
            ("mpt_events_lost_total", "Events that could not be stored.", events.lost),
            (
                "mpt_storage_ok",
                "Whether events and tracks can be stored.",
                not (events.fault or service.recorder.faults),
            ),
            ("mpt_site_file_ok", "Whether the site file is in force as it stands.", not service.file.fault),
        ):
            family = _family(name, meaning)
            family.add_metric([], float(value))
            yield family


def registry_of(service: Service) -> CollectorRegistry:
    """Gather the service's figures and those of its process."""
    registry = CollectorRegistry()
    registry.register(_Figures(service))
    ProcessCollector(registry=registry)
    return registry
