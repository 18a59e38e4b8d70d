"""A program written against release a367852 keeps working."""

import re

import pytest

from tests.released.record import command_line, python_interface
from tests.support.manual import commands, parse

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# export.md's program needs a compiled package; the order of its tensors is checked with the stored files.
PAGES = "README camera-motion centertrack gpu papers post-processing streams tracking training"


def test_every_name_takes_the_arguments_that_it_took(released):
    today = python_interface()
    for name, before in released["python"].items():
        assert name in today
        if before is None:
            continue
        positional = [one for one in before if one[1] in POSITIONAL]
        assert today[name][: len(positional)] == positional, name
        takes_any = any(kind == "VAR_KEYWORD" for _, kind, _ in today[name])
        assert all(one in today[name] or (one[1] == "VAR_KEYWORD" and takes_any) for one in before), name
        added = [one for one in today[name] if one not in before]
        assert all(default != "required" or kind.startswith("VAR") for _, kind, default in added), name


def test_every_command_takes_the_flags_that_it_took(released):
    today = command_line()
    for command, flags in released["commands"].items():
        for flag, choices in flags.items():
            assert flag in today[command], f"{command} {flag}"
            assert not today[command][flag] or set(choices) <= set(today[command][flag]), f"{command} {flag}"


def test_the_manual_s_commands_parse(released):
    scripts = [code for page in released["manual"].values() for language, code in page if language == "sh"]
    typed = [words for script in scripts for words in commands(script) if re.fullmatch(r"(.*/)?mpt", words[0])]
    assert len(typed) > 30
    for words in typed:
        parse(words[1:])


@pytest.mark.parametrize("page", PAGES.split())
def test_the_manual_s_programs_run(released, page, tmp_path_factory, monkeypatch):
    monkeypatch.chdir(tmp_path_factory.mktemp("empty"))
    programs = [code for language, code in released["manual"][f"{page}.md"] if language == "python"]
    assert programs
    exec("\n".join(programs), {"__name__": "__main__"})
