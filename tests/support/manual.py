"""The examples and the links in the README and the docs."""

import re
import shlex
import textwrap
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import typer

from mpt_torch.cli import app

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
_FENCE = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)


class Block(NamedTuple):
    language: str
    code: str
    line: int  # of the page, before the code

    @property
    def file_name(self):
        """The name that the reader is to save it under, if its first line gives one."""
        return (named := re.match(r"# (\w+\.py)\n", self.code)) and named[1]


def blocks(page):
    text = page.read_text(encoding="utf-8")
    return [Block(m[1], textwrap.dedent(m[2]), text.count("\n", 0, m.start()) + 1) for m in _FENCE.finditer(text)]


def links(page):
    """The relative addresses of a page's links and pictures."""
    prose = re.sub(r"`[^`]*`", "", _FENCE.sub("", page.read_text(encoding="utf-8")))
    return [link for link in re.findall(r'(?:\]\(|src=")([^)"]+)', prose) if "://" not in link]


def anchors(page):
    """What may follow `#` in a link to a page, as GitHub makes it from the headings."""
    headings = re.findall(r"^#+ (.*)", _FENCE.sub("", page.read_text(encoding="utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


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


def parse(arguments):
    """The command's context. A wrong option or value raises."""
    command, arguments = typer.main.get_command(app), list(arguments)
    while hasattr(command, "commands") and arguments[0] != "--help":
        command = command.commands[arguments.pop(0)]
    return None if "--help" in arguments else command.make_context(command.name, arguments)
