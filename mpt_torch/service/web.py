"""The service's page and its API, served from a thread beside the pipeline."""

import os
import socket
import threading
import time
from asyncio import Transport
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import uvicorn
from fastapi import FastAPI, HTTPException, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from prometheus_client import generate_latest
from pydantic import BaseModel, ConfigDict, Field
from uvicorn.protocols.http.h11_impl import H11Protocol

from mpt_torch.service.editing import ConflictError, Kind, add_region, remove_region
from mpt_torch.service.events import Tally
from mpt_torch.service.guards import PATIENCE, Guard
from mpt_torch.service.metrics import registry_of
from mpt_torch.service.running import Service
from mpt_torch.service.watch import Watch
from mpt_torch.sites.events.crossings import directions_of
from mpt_torch.sites.regions import MAX_CORNERS
from mpt_torch.sites.site_file import Camera, Site
from mpt_torch.system.terminal import log

MOST_EVENTS, MOST_CONNECTIONS = 10_000, 200
_STUCK = 60.0  # seconds without a tick
_FILES = {
    "/": ("page.html", "text/html"),
    "/page.js": ("page.js", "text/javascript"),
    "/page.css": ("page.css", "text/css"),
}
_NO_TELEMETRY = {"tracing": False, "metrics": False, "logs": False, "auto_configure": False}


class Region(BaseModel):
    """A line, a zone or an area to ignore, as the page sends it."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    source: str
    kind: Kind
    name: str = ""
    points: list[tuple[float, float]] = Field([], max_length=MAX_CORNERS)


def application(service: Service) -> FastAPI:
    """Make the routes. They only read the service; an edit reaches it through the site file."""
    # FastAPI's own pages of documentation would load scripts from elsewhere.
    app = FastAPI(openapi_url=None, redirect_slashes=False, telemetry=_NO_TELEMETRY)  # type: ignore[arg-type]
    registry = registry_of(service)

    def serve_file(route: str, content: bytes, kind: str) -> None:
        app.api_route(route, methods=["GET", "HEAD"])(lambda: Response(content, media_type=kind))

    for route, (name, kind) in _FILES.items():
        serve_file(route, Path(__file__).with_name(name).read_bytes(), kind)

    @app.exception_handler(RequestValidationError)
    def invalid(_: Request, error: RequestValidationError) -> Response:
        first = error.errors()[0]
        return JSONResponse({"detail": ascii(f"{'.'.join(map(str, first['loc']))[:80]}: {first['msg']}")[1:-1]}, 422)

    @app.api_route("/healthz", methods=["GET", "HEAD"])
    async def health() -> Response:
        if time.monotonic() - service.ticked > _STUCK:
            return JSONResponse({"status": "stuck"}, 503)
        return JSONResponse({"status": "degraded" if service.faults else "ok"})

    @app.get("/metrics")
    def metrics() -> Response:
        return Response(generate_latest(registry), media_type="text/plain; version=0.0.4")

    @app.get("/api/status")
    def status() -> Response:
        return JSONResponse({"faults": service.faults, "last_event": service.events.last, "blur": service.options.blur})

    @app.get("/api/sources")
    def sources() -> Response:
        site, watches = service.plan.site, service.watches.copy()
        today = service.events.today(site.timezone)
        return JSONResponse([_described(watches[name], site, today) for name in site.names if name in watches])

    @app.get("/api/events")
    def events(
        after: Annotated[int, Query(ge=0, lt=2**63)] = 0, limit: Annotated[int, Query(ge=1)] = MOST_EVENTS
    ) -> Response:
        found = service.events.after(after, min(limit, MOST_EVENTS))
        return Response(f"[{','.join(text for _, text in found)}]", media_type="application/json")

    @app.get("/api/picture")
    def picture(source: str) -> Response:
        if not (watch := service.watches.get(source)) or not (image := watch.picture()):
            raise HTTPException(404, "there is no picture of that source")
        return Response(image, media_type="image/jpeg")

    def edit(change: Callable[..., None], region: Region, verb: str) -> Response:
        if region.source not in service.watches:
            raise HTTPException(404, "there is no such source")
        try:
            change(service.file.path, region.source, region.kind, region.name, region.points)
        except ValueError as error:
            raise HTTPException(409 if isinstance(error, ConflictError) else 422, str(error)) from None
        except OSError as error:
            raise HTTPException(507, f"the site file cannot be written: {error.strerror}") from None
        what = "an area to ignore" if region.kind == "ignore" else f"the {region.kind} {region.name!r}"
        log(f"{region.source}: {what} was {verb} on the page")
        return Response(status_code=204)

    @app.post("/api/regions")
    def add(region: Region) -> Response:
        return edit(add_region, region, "added")

    @app.delete("/api/regions")
    def remove(region: Region) -> Response:
        return edit(remove_region, region, "removed")

    return app


def _described(watch: Watch, site: Site, today: Tally) -> dict[str, Any]:
    name, last = watch.name, watch.last
    camera, own = site.camera(name), site.sources.get(name, Camera())
    regions = camera.regions
    shapes = [
        *(("line", key, points, key in own.regions.lines) for key, points in regions.lines.items()),
        *(("zone", key, points, key in own.regions.zones) for key, points in regions.zones.items()),
        *(("ignore", "", points, any(points is area for area in own.ignore)) for points in camera.ignore),
    ]
    crossings = {
        line: {way: today[name, "crossing", line, way] for way in directions_of(regions, line)[::-1]}
        for line in regions.lines
    }
    return {
        "name": name,
        "state": watch.state,
        "reason": watch.reason,
        "last_frame": last.frame.arrival if last else None,
        "width": last.size[1] if last else None,
        "height": last.size[0] if last else None,
        "frames": watch.frames,
        "dropped": watch.dropped,
        "frame_rate": round(watch.rate, 2) if watch.state == "live" else 0,
        "in_view": watch.in_view if watch.state == "live" else None,
        "present": {zone: watch.present.get(zone, 0) if watch.state == "live" else None for zone in regions.zones},
        "today": {"crossings": crossings, "visits": {zone: today[name, "visit", zone, None] for zone in regions.zones}},
        "regions": [
            {"kind": kind, "name": key, "points": points.tolist(), "own": is_own}
            for kind, key, points, is_own in shapes
        ],
    }


class _Connection(H11Protocol):
    """uvicorn would hold any number of connections that never finish a request, each with a file descriptor."""

    def connection_made(self, transport: Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        if len(self.connections) > MOST_CONNECTIONS:
            transport.abort()
        else:
            self.loop.call_later(2 * PATIENCE, self._check, self.cycle)

    def _check(self, earlier: object) -> None:
        if self.cycle is earlier:
            self.transport.abort()
        elif not self.transport.is_closing():
            self.loop.call_later(2 * PATIENCE, self._check, self.cycle)


def bound_socket(host: str, port: int) -> socket.socket:
    """Take the address before the networks load, so that a port in use is reported at once."""
    try:
        family, kind, protocol, _, address = socket.getaddrinfo(
            "127.0.0.1" if host.lower() == "localhost" else host, port, type=socket.SOCK_STREAM
        )[0]
        listener = socket.socket(family, kind, protocol)
        if os.name == "posix":  # on Windows this would let two programs share the port
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(address)
    except OSError as error:
        raise OSError(f"cannot listen on {host}, port {port}: {error.strerror}") from None
    return listener


@contextmanager
def serving(service: Service, listener: socket.socket, token: str | None) -> Iterator[None]:
    """Answer requests during the block."""
    config = uvicorn.Config(
        Guard(application(service), token),
        http=_Connection,
        ws="none",
        loop="asyncio",
        lifespan="off",
        log_config=None,
        log_level="error",
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_graceful_shutdown=1,
        h11_max_incomplete_event_size=16 * 1024,
    )
    server = uvicorn.Server(config)
    listener.listen()
    (thread := threading.Thread(target=server.run, args=([listener],), name="web", daemon=True)).start()
    try:
        yield
    finally:
        server.should_exit = True
        thread.join(5)
