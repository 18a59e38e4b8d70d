"""Text files as editors and spreadsheets save them. Configs and `io/` both read through this."""

import codecs
import io
from itertools import islice
from pathlib import Path
from typing import TextIO

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's, with which it begins
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BLOCK = 1 << 16
_MAX_BYTES = 16 << 20
# What word processors put in place of ASCII, and marks that show as nothing.
PLAIN = str.maketrans(
    {"\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2212": "-"} | dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a")
)


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"


def open_text(path: Path) -> TextIO:
    """Open UTF-8, UTF-16, UTF-32 or else Windows-1252, with any line ends."""
    file = path.open("rb", buffering=1 << 16)
    return io.TextIOWrapper(file, _encoding(file.peek()), errors="replace")  # type: ignore[attr-defined]


def is_unicode(path: Path) -> bool:
    """False where letters outside ASCII are only a guess, since a file does not name its code page."""
    with open_text(path) as file:
        return file.encoding != "cp1252"


def read_text(path: Path, most: int = _MAX_BYTES) -> str:
    """The whole of a small file, such as a config."""
    with open_text(path) as file:
        # In blocks, since one read would take the memory of the limit.
        text = "".join(islice(iter(lambda: file.read(_BLOCK), ""), most // _BLOCK + 1))
    if len(text) > most:
        raise ValueError(f"it is larger than the limit of {most >> 20} MB")
    return text if text.isascii() and "\x1a" not in text else text.translate(PLAIN)


def one_line(text: object, most: int = 300) -> str:
    """A library's error, or a piece of a file, short enough to be quoted in a message."""
    line = " ".join(str(text).split())
    return line if len(line) <= most else f"{line[:most]}..."
