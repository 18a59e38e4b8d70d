"""Class names in a file, and the numbers that stand for them."""

import re
import unicodedata
import warnings
from collections.abc import Mapping
from pathlib import Path

from mpt_torch.io.tables.dialect import readings, whole_number
from mpt_torch.system.text import is_unicode

MAX_CLASSES = 100_000  # Open Images has 20,000; a column with more holds something else
FORMULA_STARTS = ("=", "+", "-", "@")  # in CSV, an apostrophe before these keeps a spreadsheet from running the cell
_MAX_LENGTH = 200  # characters of a name
_CONTROLS = re.compile(r"\x1b\[[\d;]*m|[\x00-\x1f\x7f]")


def checked_name(name: str, path: Path) -> str:
    """A class name from the text file `path`, unless its letters may have been decoded wrongly."""
    if len(name) > _MAX_LENGTH:
        raise ValueError(f"the class name {name[:40]!r}... is longer than {_MAX_LENGTH} characters")
    if name.isascii() or ("\ufffd" not in name and (path.suffix.lower() == ".parquet" or is_unicode(path))):
        return _tidied(name)
    foreign = [letter for letter in name if not letter.isascii()]
    if not all(letter.isalpha() for letter in foreign) or 2 * len(foreign) >= len(name):
        raise ValueError(
            f"the class name {name[:40]!r} is in an encoding that the file does not name, such as GBK or Shift JIS; "
            "save the file as UTF-8"
        )
    warnings.warn(
        f"{path} does not name its encoding, so a class was read as {name!r}, in Windows-1252. "
        "If that is wrong, save the file as UTF-8.",
        stacklevel=2,
    )
    return _tidied(name)


def _tidied(name: str) -> str:
    """On one line, without a terminal's codes, and with accents as they are typed, not as macOS stores them."""
    name = name[1:] if name.startswith("'") and name[1:].startswith(FORMULA_STARTS) else name
    return " ".join(_CONTROLS.sub(" ", unicodedata.normalize("NFC", name)).split())


class Vocabulary:
    """Numbers the cells of a column of classes: a number stands for itself, and a name takes the lowest free one.

    `names` holds the names that were met. `reserved` keeps numbers for some, in lower case.
    """

    def __init__(self, path: Path, reserved: Mapping[str, int] | None = None) -> None:
        self.path, self.names = path, dict[int, str]()
        self._reserved = dict(reserved or {})
        self._cells: dict[str, int] = {}
        self._words: dict[str, int] = {}
        self._taken: set[int] = set()
        self._free = max(self._reserved.values(), default=-1) + 1

    def number(self, cell: str, decimal: str | None = ".") -> int:
        """The class that a cell means. Names that differ only in letter case are one."""
        if cell not in self._cells:
            if len(self._cells) >= MAX_CLASSES:
                raise ValueError(f"there are more than {MAX_CLASSES:,} classes")
            self._cells[cell] = self._new(cell, decimal)
            self._taken.add(self._cells[cell])
        return self._cells[cell]

    def _new(self, cell: str, decimal: str | None) -> int:
        is_number = not cell or (bool(readings(cell)) and not cell.isalpha())
        if is_number and (value := int(whole_number(cell, decimal))) not in self.names:
            return value
        # A number that a name has already taken is a name too, like `1` among road signs.
        if (word := unicodedata.normalize("NFKC", _tidied(cell)).lower()) not in self._words:
            name = checked_name(cell, self.path)
            while self._free in self._taken:
                self._free += 1
            value = self._reserved.get(word, self._free)
            self._words[word] = value = self._free if value in self._taken else value
            self.names[value] = name
        return self._words[word]
