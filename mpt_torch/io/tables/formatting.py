"""Columns of numbers as lines of text, by table look-ups: several times as fast as `%` on each row."""

from collections.abc import Sequence
from functools import cache

import numpy as np

LIMIT = 1e9  # of a value's size; larger ones, like NaN, are not for this module
_GROUP = 1000


@cache
def _table(pattern: str, size: int, blank_zero: bool = False) -> np.ndarray:
    """`[size]` words of four bytes, padded with NUL."""
    texts = ["" if blank_zero and not value else pattern % value for value in range(size)]
    return np.array(texts, "S4").view(np.uint32)


@cache
def _groups(last: bool) -> np.ndarray:
    """Three digits: as they lead a number, as they lead a negative one, and inside one."""
    return np.concatenate([_table(pattern, _GROUP, not last) for pattern in ("%d", "-%d")] + [_table("%03d", _GROUP)])


def _words(values: np.ndarray, decimals: int) -> list[np.ndarray]:
    scaled = np.rint(values * 10**decimals).astype(np.int64)
    sign, scaled = (scaled < 0) * _GROUP, np.abs(scaled)
    words = []
    while decimals:
        count = min(decimals, 3)
        decimals -= count
        rest = scaled // 10**count
        words.append(_table(f"{'' if decimals else '.'}%0{count}d", 10**count)[scaled - rest * 10**count])
        scaled = rest
    last = True
    while scaled.max() >= _GROUP:
        rest = scaled // _GROUP
        words.append(_groups(last)[scaled - rest * _GROUP + np.where(rest > 0, 2 * _GROUP, sign)])
        scaled, last = rest, False
    return [_groups(last)[scaled + sign], *reversed(words)]


def format_lines(texts: Sequence[str], columns: Sequence[np.ndarray], decimals: Sequence[int]) -> bytes:
    """For each row of C `columns` `[rows]`, its values between the C + 1 `texts`. There is at least one row."""
    words: list[np.ndarray] = []
    for index, text in enumerate(texts):
        words += list(np.frombuffer(text.encode() + bytes(-len(text) % 4), np.uint32))
        if index < len(columns):
            words += _words(columns[index], decimals[index])
    lines = np.empty((len(words), len(columns[0])), np.uint32)
    for place, word in zip(lines, words, strict=True):
        place[:] = word
    return lines.T.tobytes().translate(None, b"\0")
