"""Who may ask the service what. Every request passes these rules before a route sees it."""

import asyncio
import base64
import hmac
import ipaddress
from collections.abc import Awaitable, Callable, Mapping, MutableMapping
from typing import Any
from urllib.parse import urlsplit

from fastapi.responses import JSONResponse

Message = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[Message]]
Send = Callable[[Message], Awaitable[None]]
TOKEN_VARIABLE, SHORTEST_TOKEN = "MPT_TOKEN", 16
LONGEST_BODY, LONGEST_TARGET = 64 * 1024, 2048  # bytes
PATIENCE = 10.0  # seconds for a request to arrive
_HEADERS = {
    "cache-control": "no-store",
    "content-security-policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' blob: data:; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "cross-origin-opener-policy": "same-origin",
    "cross-origin-resource-policy": "same-origin",
    "referrer-policy": "same-origin",
    "x-content-type-options": "nosniff",
    "x-frame-options": "DENY",
}


class RefusalError(Exception):
    """A request is answered with this status and sentence."""

    def __init__(self, status: int, reason: str) -> None:
        self.status, self.reason = status, reason


def is_loopback(host: str) -> bool:
    """Whether a host's name or address can only mean this machine."""
    try:
        return host.lower() == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def check_token(host: str, token: str | None) -> None:
    """Refuse to listen beyond this machine without a token, and anywhere with one that can be guessed."""
    advice = f"set {TOKEN_VARIABLE} to {SHORTEST_TOKEN} or more characters, such as those of `openssl rand -hex 16`"
    if not token and not is_loopback(host):
        raise ValueError(f"other machines can reach --host {host}, so it needs a token; {advice}")
    if token and len(token) < SHORTEST_TOKEN:
        raise ValueError(f"the token is too short; {advice}")


class Guard:
    """The ASGI application that lets only permitted requests, read whole and within limits, through to `app`."""

    def __init__(self, app: Callable[[Message, Receive, Send], Awaitable[None]], token: str | None) -> None:
        self._app, self._token = app, token.encode() if token else None

    async def __call__(self, scope: Message, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                added = ((name.encode(), value.encode()) for name, value in _HEADERS.items())
                message["headers"] = [*message.get("headers", ()), *added]
            await send(message)

        headers = {name.decode("latin-1"): value.decode("latin-1") for name, value in scope["headers"]}
        try:
            self._admit(scope, headers)
            unread = [{"type": "http.request", "body": await _read_body(receive, headers)}]
        except RefusalError as refusal:
            asking = {"www-authenticate": 'Basic realm="mpt", charset="UTF-8"'} if refusal.status == 401 else {}
            answer = JSONResponse({"detail": refusal.reason}, refusal.status, {"connection": "close", **asking})
            await answer(scope, receive, send_with_headers)
            return

        async def receive_again() -> Message:
            return unread.pop() if unread else await receive()

        await self._app(scope, receive_again, send_with_headers)

    def _admit(self, scope: Message, headers: Mapping[str, str]) -> None:
        host, reads = headers.get("host", ""), scope["method"] in ("GET", "HEAD")
        if len(scope["raw_path"]) + len(scope["query_string"]) > LONGEST_TARGET:
            raise RefusalError(414, "the address is too long")
        # A stranger's name can be made to lead to this machine, and the browser then takes us for the stranger's site.
        if not self._token and not is_loopback(_name_in(host)):
            raise RefusalError(403, f"without {TOKEN_VARIABLE}, the service answers only as localhost or 127.0.0.1")
        is_link = reads and scope["path"] == "/" and headers.get("sec-fetch-dest") == "document"
        is_foreign = headers.get("sec-fetch-site", "none") not in ("none", "same-origin") and not is_link
        if is_foreign or headers.get("origin", f"http://{host}").lower() not in (
            f"{s}://{host}".lower() for s in ("http", "https")
        ):
            raise RefusalError(403, "other web pages may not use the service")
        is_open = not self._token or (reads and scope["path"] == "/healthz")
        if not is_open and not hmac.compare_digest(_token_in(headers.get("authorization", "")), self._token or b""):
            raise RefusalError(401, "give the token as a bearer token, or as the password with any user name")
        # No form can send this type, and no script of another page can without asking first.
        if not reads and headers.get("content-type", "").partition(";")[0].strip().lower() != "application/json":
            raise RefusalError(415, "a change must be sent as application/json")


def _name_in(host: str) -> str:
    try:
        return "" if "@" in host or "/" in host else urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return ""


def _token_in(authorization: str) -> bytes:
    scheme, _, value = authorization.partition(" ")
    if scheme.lower() == "bearer":
        return value.strip().encode("latin-1")
    try:
        return base64.b64decode(value).partition(b":")[2] if scheme.lower() == "basic" else b""
    except ValueError:
        return b""


async def _read_body(receive: Receive, headers: Mapping[str, str]) -> bytes:
    too_large, body = RefusalError(413, f"a request may have {LONGEST_BODY} bytes"), b""
    if int(headers.get("content-length", 0)) > LONGEST_BODY:
        raise too_large
    try:
        async with asyncio.timeout(PATIENCE):
            while True:
                if (message := await receive())["type"] != "http.request":
                    raise RefusalError(400, "the request is not complete")
                if len(body := body + message.get("body", b"")) > LONGEST_BODY:
                    raise too_large
                if not message.get("more_body"):
                    return body
    except TimeoutError:
        raise RefusalError(408, "the request took too long to arrive") from None
