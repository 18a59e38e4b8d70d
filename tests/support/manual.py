"""The examples in the README and the docs."""

import re
import shlex
import textwrap
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
_FENCE = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)


class Block(NamedTuple):
    language: str
    code: str
    line: int  # of the page, before the code


def blocks(page):
    text = page.read_text(encoding="utf-8")
    return [Block(m[1], textwrap.dedent(m[2]), text.count("\n", 0, m.start()) + 1) for m in _FENCE.finditer(text)]


def commands(script):
    """The words of each simple command of a shell script."""
    for line in script.replace("\\\n", " ").splitlines():
        words = shlex.shlex(line, posix=True, punctuation_chars=True)
        words.whitespace_split = True
        redirected = False
        for is_operator, group in groupby(words, lambda word: not word.strip("();<>|&")):
            group = list(group)
            if is_operator:
                redirected = bool(set("<>") & set(group[-1]))
            elif not redirected:
                yield group
