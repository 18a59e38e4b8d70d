"""A program written against a release keeps working."""

import re
from pathlib import Path

import pytest

from mpt_torch import __version__, export_step, track_files, track_frames
from mpt_torch.options import choices_of
from mpt_torch.tracking.settings import Settings
from tests.released.record import command_line, python_interface
from tests.support.commands import mpt
from tests.support.manual import Block, commands, parse
from tests.support.readers import furnish_reader

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# export.md's programs need a compiled package; the order of its tensors is checked with the stored files.
PAGES = "README camera-motion centertrack gpu papers post-processing streams tracking training"
LATER_PAGES = "guides/deploying guides/own-detector reference/python reference/detectors reference/stored-detections"
AFTER_THE_DEMO = "guides/cameras guides/first-video reference/counting"
SECOND_RELEASE = pytest.mark.parametrize("release", ["398d699"])


def programs_of(released, page):
    """The page's Python. A block that begins with a file's name is saved under it."""
    found = [
        block for name, blocks in released["manual"].items() if f"/{name}".endswith(f"/{page}.md") for block in blocks
    ]
    programs = [Block(language, code, 0) for language, code in found if language in ("python", "py")]
    assert programs
    for block in programs:
        if block.file_name:
            Path(block.file_name).write_text(block.code)
    return "\n".join(block.code for block in programs if not block.file_name)


def test_every_name_takes_the_arguments_that_it_took(released):
    today = python_interface()
    for name, before in released["python"].items():
        assert name in today
        if before is None:
            continue
        # An argument that had to be given may have gained a default.
        needed = {one[0] for one in before if one[2] == "required"}
        today[name] = [[*one[:2], "required"] if one[0] in needed else one for one in today[name]]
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
    exec(programs_of(released, page), {"__name__": "__main__"})


@SECOND_RELEASE
@pytest.mark.filterwarnings("ignore:.*nothing was detected")
@pytest.mark.parametrize("page", LATER_PAGES.split())
def test_the_manual_s_programs_with_a_reader_s_own_files_run(released, shared, page, tmp_path_factory, monkeypatch):
    furnish_reader(shared, tmp_path_factory.mktemp("reader"), monkeypatch)
    exec(programs_of(released, page), {"__name__": "__main__"})


@SECOND_RELEASE
def test_the_manual_s_programs_on_the_demo_s_files_run(released, shared, tmp_path_factory, monkeypatch):
    furnish_reader(shared, tmp_path_factory.mktemp("reader"), monkeypatch)
    mpt("demo", "--frames", 12)
    for page in AFTER_THE_DEMO.split():
        exec(programs_of(released, page), {"__name__": "__main__"})


@SECOND_RELEASE
def test_the_manual_s_program_runs_an_onnx_export_of_then_and_of_today(released):
    _, program, _ = (code for language, code in released["manual"]["docs/reference/export.md"] if language == "python")
    exec(program, {})
    export_step("onnx", format="onnx")
    exec(program, {})


@SECOND_RELEASE
def test_every_keyword_and_setting_is_still_taken(released):
    for function in (track_files, track_frames):
        for keyword in released["keywords"][function.__name__]:
            with pytest.raises((ValueError, OSError), match="absent"):
                function("absent.mp4", **{keyword: {"format": "csv"}.get(keyword)})
    for name, choices in released["settings"].items():
        assert set(choices) <= set(choices_of(Settings.model_fields[name].annotation)), name


def test_the_version_differs_from_those_released():
    assert __version__ != "0.1.0"
