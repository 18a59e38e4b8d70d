"""Sizes and times as users give them."""

import re
from collections.abc import Sequence


def parse_size(given: str | int | Sequence[int], option: str) -> tuple[int, int]:
    """`"800x1440"` or `(800, 1440)`, height first, or one number for a square."""
    text = "x".join(map(str, given)) if isinstance(given, list | tuple) else str(given)
    if not (match := re.fullmatch(r"\s*(\d+)\s*(?:[xX,]\s*(\d+)\s*)?", text)):
        raise ValueError(f"{option} takes HEIGHTxWIDTH, such as 800x1440, or one number, not {given!r}")
    return int(match[1]), int(match[2] or match[1])


def parse_time(given: str | float | None, option: str) -> float | None:
    """Seconds from `90`, `"90.5"`, `"1:30"` or `"0:01:30"`."""
    if given is None:
        return None
    if not re.fullmatch(r"(\d+:){0,2}(\d+\.?\d*|\.\d+)s?", text := str(given).strip()):
        raise ValueError(f"{option} takes seconds or H:MM:SS, such as 90 or 1:30, not {given!r}")
    return sum(float(part) * 60**place for place, part in enumerate(reversed(text.rstrip("s").split(":"))))
