"""`mpt track` on live sources."""

import math
import threading
import time
from collections.abc import Sequence

from mpt_torch.io.video.addresses import Address, named_address, parse_addresses
from mpt_torch.io.video.feeds import Feed, Timeouts
from mpt_torch.sites.site_file import Site, read_site
from mpt_torch.streams.options import TrackOptions
from mpt_torch.streams.pipeline import LivePipeline
from mpt_torch.streams.recording import Recorder
from mpt_torch.system.devices import first_line
from mpt_torch.system.terminal import hide_secrets, log
from mpt_torch.vision.looking import describe_looks


def addresses_of(site: Site) -> dict[str, Address]:
    """Give the cameras that a site file has an address for, by name, with the environment's variables filled in."""
    addresses = {}
    for name in site.names:
        if secret := site.camera(name).address:
            try:
                addresses[name] = named_address(name, secret.expanded())
            except ValueError as error:
                raise ValueError(f"{site.path}, source {name!r}: {error}") from None
    return addresses


def track_live(
    job: TrackOptions, sources: Sequence[str], *, duration: float | None = None, stop: threading.Event | None = None
) -> None:
    """Track until `duration` seconds have passed, `stop` is set, or all sources have ended.

    Without `sources`, the addresses of the job's site file are followed.

    Raises:
        OSError: at the end, if a source never gave a frame.
        ValueError: at the end, if the networks failed on a source. The other sources went on.
    """
    job.check_live()
    site = read_site(job.site) if job.site else Site()
    if not (addresses := parse_addresses(sources) if sources else list(addresses_of(site).values())):
        raise ValueError("name a camera, or give a source of the site file an `address`")
    if not sources:
        hide_secrets(address.url for address in addresses)
    feeds = [Feed(address, log, job.stride or 1, Timeouts()) for address in addresses]
    with Recorder(job.output, job.format, job.blur) as recorder:
        used = {feed.name: recorder.open(feed.name) for feed in feeds}
        with LivePipeline(job, [recorder], len(feeds), site, recorder.highest_id() + 1) as pipeline:
            pipeline.add(*feeds, used=used)
            deadline = time.monotonic() + (math.inf if duration is None else duration)
            followed = dict(pipeline.followed)
            while not (stop and stop.is_set()) and time.monotonic() < deadline and not pipeline.finished:
                pipeline.tick()
    for feed in feeds:
        log(f"{feed.name}: {followed[feed.name].frames} frames tracked, {feed.dropped} dropped to keep up")
    log(f"used: {pipeline.perception.describe()}")
    if pipeline.perception.looks:
        log(describe_looks(pipeline.perception.looks))
    if failed := [f"{name} ({first_line(source.error)})" for name, source in followed.items() if source.error]:
        raise ValueError(f"tracking failed for {', '.join(failed)}")
    if silent := [f"{feed.name} ({feed.failure or 'no answer'})" for feed in feeds if not followed[feed.name].frames]:
        raise OSError(f"no frame came from {', '.join(silent)}")
