"""What the site file asks of the service, and noticing that it has changed."""

from dataclasses import dataclass
from pathlib import Path

from mpt_torch.io.video.addresses import Address
from mpt_torch.service.delivery import Receiver
from mpt_torch.sites.site_file import Site, read_site
from mpt_torch.streams.cameras import addresses_of
from mpt_torch.system.messages import explain
from mpt_torch.system.terminal import hide_secrets, log, without_secrets


@dataclass(frozen=True)
class Plan:
    """A site file, with its addresses filled in and checked."""

    site: Site
    cameras: dict[str, Address]
    receivers: dict[str, Receiver]

    def needs_restart(self, name: str, before: "Plan") -> bool:
        """Whether a camera must leave and join again, to get from the plan `before` to this one."""
        return self._essentials(name) != before._essentials(name)

    def _essentials(self, name: str) -> object:
        ground = self.site.camera(name).ground
        return self.cameras.get(name), ground and (ground.homography.tobytes(), self.site.shared_ids)


def read_plan(path: Path) -> Plan:
    """Read a site file. From then on its passwords are kept out of all that is printed."""
    site, receivers = read_site(path), {}
    for kind, secret in (("mqtt", site.mqtt), ("webhook", site.webhook)):
        try:
            if secret:
                receivers[kind] = Receiver.of(kind, secret.expanded(), site.mqtt_topic if kind == "mqtt" else None)
        except ValueError as error:
            raise ValueError(f"{path}, `events`: {error}") from None
    cameras = addresses_of(site)
    hide_secrets([*(own.url for own in cameras.values()), *(own.address.geturl() for own in receivers.values())])
    return Plan(site, cameras, receivers)


class PlanFile:
    """Follows a site file.

    Attributes:
        plan: the last sound one.
        fault: what is wrong with the file at present, or None.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._taken = self._seen = self._content()
        self.plan = read_plan(path)
        self.fault: str | None = None

    def poll(self) -> bool:
        """Tell whether there is a new `plan`. A change must last for two calls, as editors save in steps."""
        before, self._seen = self._seen, self._content()
        if self._seen != before or self._seen == self._taken:
            return False
        self._taken = self._seen
        try:
            if self._seen is not None and not self._seen.strip():
                raise ValueError(f"{self.path} is empty")
            self.plan, self.fault = read_plan(self.path), None
        except (ValueError, OSError) as error:
            self.fault = without_secrets(explain(error))
            log(f"the change of the site file is ignored: {self.fault}")
        return self.fault is None

    def _content(self) -> bytes | None:
        try:
            return self.path.read_bytes()
        except OSError:
            return None
