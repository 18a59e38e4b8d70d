"""Clock times: a site's time zone, and when its recordings began. A zone of None is the machine's."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from difflib import get_close_matches
from pathlib import PurePath
from typing import Literal
from zoneinfo import ZoneInfo, available_timezones

StartOrigin = Literal["site file", "names", "metadata"]
_OFFSET = r"(?P<sign>[+-])(?P<hours>[01]\d):?(?P<minutes>[0-5]\d)"
_DATE = r"(?<!\d)((?:19|20)\d\d)[-_./]?(0[1-9]|1[0-2])[-_./]?(0[1-9]|[12]\d|3[01])"
_TIME = r"([01]\d|2[0-3])[-_.:h/]?([0-5]\d)(?:[-_.:m]?([0-5]\d)(?:\.(\d{3})|(\d{3}))?)?"
# A minus sign before four digits is more often a counter than an offset, so it counts only in ISO 8601's own form.
_IN_A_NAME = re.compile(rf"{_DATE}(?P<between>[-_ T/.]{{0,3}}| at ){_TIME}(?!\d)(?P<half> ?[AP]M\b)?", re.I)
_AFTER_A_TIME = re.compile(rf"(?P<utc>Z|[-_ ]?UTC)(?![A-Za-z+])|{_OFFSET}(?!\d)")
_UNIX_TIME = re.compile(r"(?<![^\W_])(1[2-9]\d{8}|2[0-1]\d{8})(?:\.?(\d{3}))?(?![^\W_])")


def zone_named(name: str) -> tzinfo:
    """Find a time zone by its name, such as `Europe/Berlin`, or by its offset, such as `+02:00`."""
    if name.upper() in ("UTC", "Z"):
        return UTC
    if offset := re.fullmatch(f"(?:UTC)?{_OFFSET}", name):
        return _fixed_zone(offset)
    try:
        return ZoneInfo(name)
    except (LookupError, ValueError, OSError):
        known = sorted(available_timezones())
        cities = [zone for zone in known if zone.casefold().endswith(name.casefold().replace(" ", "_"))]
        guess = "".join(f"; did you mean {one}?" for one in cities[:1] or get_close_matches(name, known, 1))
        raise ValueError(f"{name[:60]!r} is no time zone such as Europe/Berlin or +02:00{guess}") from None


def _fixed_zone(offset: re.Match[str]) -> tzinfo:
    size = timedelta(hours=int(offset["hours"]), minutes=int(offset["minutes"]))
    return timezone(-size if offset["sign"] == "-" else size)


def local_time(seconds: float, zone: tzinfo | None) -> datetime:
    """Give the date and time that a zone's clocks show at a Unix time, with their offset."""
    return datetime.fromtimestamp(seconds, UTC).astimezone(zone)


def iso_time(seconds: float, zone: tzinfo | None, timespec: str = "milliseconds") -> str:
    """Write a Unix time as ISO 8601 with the zone's offset."""
    return local_time(round(seconds, 3), zone).isoformat(timespec=timespec)


def unix_times(shown: datetime, zone: tzinfo | None) -> list[float]:
    """List the Unix times at which a zone's clocks show this, in order.

    There are two in the hour that repeats when summer time ends, and none in the hour that is left out when it begins.
    """
    if shown.tzinfo is not None:
        return [shown.timestamp()]
    both = {shown.replace(tzinfo=zone, fold=fold).timestamp() for fold in (0, 1)}
    return sorted(one for one in both if abs(local_time(one, zone).replace(tzinfo=None) - shown).total_seconds() < 1)


def parse_start(text: str, zone: tzinfo | None) -> float:
    """Read a date and time in ISO 8601 as Unix time. Without an offset, it is what the zone's clocks showed."""
    try:
        tidy = re.sub(r"^(\d{4})/(\d\d)/", r"\1-\2-", re.sub(r"(?<=\d) +(?=\d:)", " 0", text.strip()))
        shown = datetime.fromisoformat(re.sub(r"\s+(?=[+-]\d\d|Z$)", "", tidy))
        found = unix_times(shown, zone) if shown.year >= 1971 else None
    except (ValueError, OverflowError, OSError):
        found = None
    if found is None:
        raise ValueError(f"a start is a date and a time, such as 2026-03-01 08:00:00, not {text[:60]!r}")
    if not found:
        raise ValueError(f"the clocks never showed {text}, since they were put forward then")
    if len(found) > 1:
        both = " or ".join(iso_time(one, zone, "seconds") for one in found)
        raise ValueError(f"the clocks showed {text} twice, since they were put back then; write {both}")
    return found[0]


def time_in_name(path: PurePath) -> datetime | None:
    """Read the first date and time in a file's name, or in that together with its folders' names.

    It has a zone only if the name states one, or is a Unix time.
    """
    for depth in (1, 2, 3, 4, 5):
        text = "/".join(path.parts[-depth:])
        for match in _IN_A_NAME.finditer(text):
            # A time in a folder's name alone is that of all the files in it.
            if "/" not in text[match.end() :] and (shown := _shown(match)):
                return shown
    if unix := _UNIX_TIME.search(path.name):
        return datetime.fromtimestamp(int(unix[1]) + int(unix[2] or 0) / 1000, UTC)
    return None


def _shown(match: re.Match[str]) -> datetime | None:
    year, month, day, between, hour, minute, second, dotted, joined, half = match.groups()
    if second is None and between != "T" and match.end(5) == match.start(6):
        return None  # four digits after a date are as likely to be a counter
    hour = int(hour) % 12 + 12 * ("p" in half.lower()) if half else int(hour)
    zone = None
    if (after := _AFTER_A_TIME.match(match.string, match.end())) and (after["sign"] != "-" or between == "T"):
        zone = UTC if after["utc"] else _fixed_zone(after)
    try:
        numbers = int(year), int(month), int(day), hour, int(minute), int(second or 0)
        return datetime(*numbers, int(dotted or joined or 0) * 1000, zone)
    except ValueError:
        return None
