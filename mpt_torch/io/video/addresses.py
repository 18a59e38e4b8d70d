"""Live sources as users name them. Nothing here but `Address.url` holds a password."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

SCHEMES = ("rtsp", "rtsps", "http", "https", "rtmp", "rtmps", "srt", "rtp", "udp", "tcp")
_SOURCE = re.compile(r"(?:(?P<name>\w[\w.-]*)=)?(?P<url>(?P<scheme>[A-Za-z][\w+.-]+)://(?P<rest>.*)|[0-9]{1,3})", re.S)
_HOST = re.compile(r"(\[[0-9A-Fa-f:.]+\]|[\w.-]+)(:[0-9]{1,5})?(?=[/?#]|$)")


@dataclass(frozen=True)
class Address:
    """A live source: a name that is fit for logs and files, and a URL or a webcam's index."""

    name: str
    url: str = field(repr=False)


def is_live(source: str) -> bool:
    """Whether `source` is a URL, or a webcam's index that is not also a path; either may follow `NAME=`."""
    match = _SOURCE.fullmatch(source)
    return match is not None and (match["scheme"] is not None or not Path(source).exists())


def parse_addresses(sources: Sequence[str]) -> list[Address]:
    """Addresses with distinct names. Errors give a source's position, since its text may hold a password."""
    parsed = []
    for position, source in enumerate(sources, 1):
        if not (match := _SOURCE.fullmatch(source)) or not is_live(source):
            raise ValueError(f"source {position} is not live; track live sources and stored ones in separate runs")
        url, scheme = match["url"], (match["scheme"] or "").lower()
        if scheme and scheme not in SCHEMES:
            raise ValueError(f"source {position} is of no known kind; an address starts with {', '.join(SCHEMES)}")
        own = _host_name(match["rest"], position) if scheme else f"webcam{int(url)}"
        parsed.append((match["name"], own, scheme + url[len(scheme) :]))

    chosen = [name.casefold() for name, _, _ in parsed if name]
    if twice := [name for name in chosen if chosen.count(name) > 1]:
        raise ValueError(f"two sources are named {twice[0]}")
    taken, addresses = set(chosen), []
    for name, own, url in parsed:
        if not name:
            name = next(n for n in (own, *(f"{own}-{i + 2}" for i in range(len(parsed)))) if n.casefold() not in taken)
            taken.add(name.casefold())
        addresses.append(Address(name, url))
    return addresses


def named_address(name: str, text: str) -> Address:
    """Check the address that a site file gives a camera. Errors quote nothing of it."""
    match = _SOURCE.fullmatch(text.strip())
    if not match or match["name"] or ((scheme := (match["scheme"] or "").lower()) and scheme not in SCHEMES):
        raise ValueError(f"an address is a webcam's index, or starts with one of {', '.join(SCHEMES)}, and ://")
    return Address(name, scheme + match["url"][len(scheme) :])


def _host_name(rest: str, position: int) -> str:
    """Host and port alone: cameras also take passwords and keys in the path and the query."""
    authority = re.split(r"[/?#]", rest, maxsplit=1)[0]
    if "@" in rest[len(authority) :]:  # in the path, or after a password with a bare slash; either side may be secret
        return "camera"
    if not (host := _HOST.match(authority.rpartition("@")[2])):
        raise ValueError(f"source {position} has no valid host and port")
    return re.sub(r"[^\w.-]+", "_", host[0]).strip("_.") or "camera"
