"""A table's column of times, which may hold numbers in some unit, dates, or times of day."""

import math
import re
import warnings
from datetime import datetime
from functools import lru_cache
from pathlib import Path

import numpy as np

_DAY = 86_400
_UNITS = {
    "seconds": (1, "s sec secs second seconds"),
    "milliseconds": (1e3, "ms msec msecs milli millis milliseconds"),
    "microseconds": (1e6, "us \u00b5s \u03bcs usec micros microseconds"),
    "nanoseconds": (1e9, "ns nsec nanos nanoseconds"),
    "minutes": (1 / 60, "min mins minutes"),
    "hours": (1 / 3600, "h hours"),
    "days": (1 / _DAY, "days"),
}
_FRACTIONS = ("seconds", "milliseconds", "microseconds", "nanoseconds")
_LATEST = 1e11  # Unix seconds; in milliseconds it is the year 1973
_SLOWEST = 4  # seconds from frame to frame; in milliseconds it is 250 frames a second
_SPREADSHEET_DAYS = range(25_569, 73_051)  # the years 1970 to 2099
_CLOCK = re.compile(r"(?:(\d+):)?(\d\d?):(\d\d(?:[.,]\d+)?) ?([AP]M)?")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.:](\d\d?)[-/.:](\d\d?)[ T_,]+(.+)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)[-/.](\d{4}|\d\d)[ T,]+(.+)")
_MONTH_BY_NAME = re.compile(r"[^:]*[^\W\d]{3}[^:]* (\d\d?:.+)")


@lru_cache(maxsize=1024)
def written_time(cell: str) -> float:
    """Read a date as Unix time, in the machine's zone unless it names one, or a time of day as seconds; else NaN."""
    cell = cell.upper().replace(" UTC", "Z")
    try:
        if found := _YEAR_LAST.fullmatch(cell):
            if found[2] != "." or len(found[4]) < 4:  # 01/03 may be in January or in March
                return _time_of_day(found[5], "hours")
            cell = f"{found[4]}-{found[3]}-{found[1]} {found[5]}"
        if found := _YEAR_FIRST.fullmatch(cell):
            day = f"{found[1]}-{found[2]:0>2}-{found[3]:0>2}"
            if math.isnan(seconds := _time_of_day(found[4], "hours")):
                return datetime.fromisoformat(f"{day} {found[4]}").timestamp()
            minute = datetime.fromisoformat(f"{day} {seconds // 3600:02.0f}:{seconds // 60 % 60:02.0f}")
            return minute.timestamp() + seconds % 60
        if found := _MONTH_BY_NAME.fullmatch(cell):
            return _time_of_day(found[1], "hours")
        return datetime.fromisoformat(cell).timestamp() if "T" in cell else _time_of_day(cell)
    except (ValueError, OverflowError, OSError):
        return math.nan


def _time_of_day(text: str, first: str = "minutes") -> float:
    """`first` is what the first of only two parts counts."""
    if not (found := _CLOCK.fullmatch(text)):
        return math.nan
    hours, minutes, seconds = (float(part.replace(",", ".")) for part in found.groups("0")[:3])
    if found[1] is None and (found[4] or first == "hours"):
        hours, minutes, seconds = minutes, seconds, 0
    if found[4]:
        hours = hours % 12 + 12 * (found[4] == "PM")
    return 3600 * hours + 60 * minutes + seconds


def stated_unit(heading: str) -> str | None:
    """Find the unit in a heading such as `time (ms)`, `time_ms` or `timeMs`."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"time(stamp)?", " ", heading[:100].lower()))
    return next((unit for unit, (_, spellings) in _UNITS.items() if set(words) & set(spellings.split())), None)


def in_seconds(times: np.ndarray, unit: str | None) -> np.ndarray:
    """Convert `times` from one of `stated_unit`'s units."""
    return times / _UNITS[unit or "seconds"][0]


def row_times(times: np.ndarray, frames: np.ndarray, unit: str | None, path: Path) -> np.ndarray | None:
    """Turn a column `[rows]` into seconds. A row without a time gets its frame's, or one between its neighbours'."""
    known = np.isfinite(times)
    numbers, first = np.unique(frames[known], return_index=True)
    stamps = times[known][first]
    if not known.all() and len(numbers) < min(2, len(np.unique(frames))):
        return None
    if len(stamps) and stamps.max() < _DAY and (midnights := np.diff(stamps) < -_DAY / 2).any():
        days = _DAY * np.append(0, midnights.cumsum())
        times, stamps = times + np.interp(frames, numbers, days), stamps + days
    step = float(np.median(np.diff(stamps) / np.diff(numbers))) if len(stamps) > 1 else 0.0
    if not known.all():
        warnings.warn(f"{path}: {(~known).sum()} of its rows have no time, so their frames give one", stacklevel=2)
        beyond = frames - frames.clip(numbers[0], numbers[-1])
        times = np.where(known, times, np.interp(frames, numbers, stamps) + step * beyond)
    return in_seconds(times, unit or _likely_unit(stamps.max(initial=0), step, path)) if len(times) else None


def _likely_unit(latest: float, step: float, path: Path) -> str:
    """Tell the unit by the size of a Unix time, or else by the `step` from one frame to the next."""
    if int(latest) in _SPREADSHEET_DAYS and 0 < step < 1e-4:
        message = f"{path}: its times were read as days, as spreadsheets count them; if not, name the column `time (s)`"
        warnings.warn(message, stacklevel=3)
        return "days"
    size, limit = (latest, _LATEST) if latest > 1e9 else (step, _SLOWEST)
    unit = next((unit for unit in _FRACTIONS if size / _UNITS[unit][0] < limit), "seconds")
    if unit != "seconds" and limit == _SLOWEST:
        warnings.warn(
            f"{path}: its times rise by {step:g} a frame, so they were read as {unit}; "
            "if they are seconds, name the column `time (s)`",
            stacklevel=3,
        )
    return unit
