"""Write the two reference pages that are made from the code: those of the settings and of the Python interface.

python tools/reference_pages.py
"""

import argparse
import ast
import inspect
import re
import textwrap
from collections.abc import Iterator
from dataclasses import is_dataclass
from pathlib import Path

import mpt_torch
from mpt_torch.options import choices_of
from mpt_torch.tracking.presets import load_preset
from mpt_torch.tracking.settings import NUMERIC, Settings

FOLDER = Path(__file__).resolve().parents[1] / "docs/reference"
SETTINGS = """# Settings

Change a setting with `--set KEY=VALUE`, with a keyword of a tracker in Python, or in a
[config file](tracking.md#config-files). `mpt settings` prints this list with the values of any [preset](presets.md).

The base value applies where a preset or a config names no other, and the `default` column shows where the default
tracker differs from it. The [glossary](glossary.md) explains the terms. `python tools/reference_pages.py` writes this
page from the code.

## The ten that people change

{common}
## All the others

A setting whose values are *numbers* can differ from stream to stream, and changing it needs no new compile. Every other
setting is *structural*: it chooses which code runs, and so holds for the whole batch. Symbols in brackets are those of
the [papers](papers.md).

{others}"""
COMMON = {
    "frame_rate": "your source does not state its rate",
    "max_age": "hidden people come back under new ids",
    "return_window": "people leave the picture and return",
    "birth_score": "posts or shadows get ids",
    "high_score": "you know which scores to trust",
    "min_score": "the faintest detections mislead",
    "score_scale": "scores are not from 0 to 1",
    "class_aware": "the detector confuses its classes",
    "appearance_distance": "everybody looks alike",
    "post": "you want the tracks as they were found",
}
INTERFACE = """# The Python interface

These are the names that `mpt_torch` offers. In the shape of a tensor, B is the number of streams, N the number of
slots for tracks, M the number of detections, K the number of reported tracks, and D the length of an embedding.

`python tools/reference_pages.py` writes this page from the docstrings, which `help()` also shows.

| task | names |
|---|---|
"""
GROUPS = {
    "[Track videos and cameras](python.md)": ("track_files", "track_frames"),
    "[Count](counting.md#from-python)": ("count_tracks", "LiveCounter"),
    "[Track detections as they arrive](streams.md)": ("StreamTracker", "MultiStreamTracker", "SharedIds"),
    "[Track the detections of whole videos](tracking.md#whole-videos)": ("track_videos",),
    "[Run the step on tensors](tracking.md#a-frame-at-a-time)": ("Tracker", "Detections", "Tracks", "State"),
    "Save a state, or [export the step](export.md)": ("save_state", "load_state", "export_step"),
    "Solve assignment problems": ("assign", "soft_assign"),
}
_SECTION = re.compile(r"^(Args|Attributes|Returns|Yields|Raises|Example):\n", re.MULTILINE)


def _shown(value: object) -> str:
    return "null" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value).lower()


def _table(header: list[str], rows: list[list[str]]) -> str:
    first, *rest = (f"| {' | '.join(row)} |\n" for row in (header, *rows))
    return "".join([first, "|---" * len(header) + "|\n", *rest])


def settings_page() -> str:
    """The text of settings.md."""
    cells, default = {}, load_preset("default").model_dump(mode="json")
    for name, field in Settings.model_fields.items():
        text = field.annotation in (str, str | None)
        plain = "true, false" if field.annotation is bool else "text" if text else "integer"
        values = "number" if name in NUMERIC else ", ".join(choices_of(field.annotation)) or plain
        base, own = _shown(field.default), _shown(default[name])
        cells[name] = [f"`{name}`", values, base, "" if own == base else own, str(field.description)]
    header = ["setting", "values", "base", "`default`", "meaning"]
    common = _table([*header, "change it if"], [[*cells[name], when] for name, when in COMMON.items()])
    others = _table(header, [row for name, row in cells.items() if name not in COMMON])
    return SETTINGS.format(common=common, others=others)


def _markdown(docstring: str) -> Iterator[str]:
    """The paragraphs of a docstring in Google's style."""
    summary, *sections = _SECTION.split(docstring)
    yield summary.strip()
    for title, indented in zip(sections[::2], sections[1::2], strict=True):
        body = textwrap.dedent(indented).strip()
        if title == "Example":
            yield f"```pycon\n{body}\n```"
        elif title in ("Returns", "Yields"):
            yield f"**{title}:** {body}"
        else:
            yield f"**{'Arguments' if title == 'Args' else title}:**"
            yield re.sub(r"^(\S[^:\n]*):", lambda names: f"- `{names[1].replace(', ', '`, `')}`:", body, flags=re.M)


def _call(name: str, definition: ast.FunctionDef) -> str:
    """How to call it. Types are left to the docstring, which says more than they do."""
    arguments = definition.args
    arguments.args = [one for one in arguments.args if one.arg not in ("self", "cls")]
    for node in ast.walk(arguments):
        if isinstance(node, ast.arg):
            node.annotation = None
    return f"{name}({ast.unparse(arguments)})"


def _entry(name: str) -> Iterator[str]:
    """The paragraphs about a public name."""
    thing = getattr(mpt_torch, name)
    definition = ast.parse(inspect.getsource(thing)).body[0]
    assert isinstance(definition, ast.FunctionDef | ast.ClassDef)
    members = {one.name: one for one in definition.body if isinstance(one, ast.FunctionDef)}
    yield f"## `{name}`"
    if not is_dataclass(thing):
        call = _call(name, definition if isinstance(definition, ast.FunctionDef) else members["__init__"])
        yield "```text\n" + textwrap.fill(call, 100, subsequent_indent="    ") + "\n```"
    yield from _markdown(ast.get_docstring(definition) or "")
    for own, member in members.items() if isinstance(definition, ast.ClassDef) else ():
        if not own.startswith("_"):
            is_property = "property" in map(ast.unparse, member.decorator_list)
            yield f"### `{name}.{own if is_property else _call(own, member)}`"
            yield from _markdown(ast.get_docstring(member) or "")


def interface_page() -> str:
    """The text of api.md."""
    links = {task: ", ".join(f"[`{name}`](#{name.lower()})" for name in names) for task, names in GROUPS.items()}
    index = "\n".join(f"| {task} | {names} |" for task, names in links.items())
    entries = (paragraph for names in GROUPS.values() for name in names for paragraph in _entry(name))
    return "\n\n".join([INTERFACE + index, *entries]) + "\n"


PAGES = {FOLDER / "settings.md": settings_page, FOLDER / "api.md": interface_page}

if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter).parse_args()
    for path, text in PAGES.items():
        path.write_text(text(), encoding="utf-8")
