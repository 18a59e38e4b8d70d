"""Adding and removing a source's lines, zones and areas to ignore in the site file.

Only the text of that one entry changes, so comments, layout and `${NAME}`s stay. An edit is stored only if the file
then reads as before in everything else.
"""

import json
import os
import re
import shutil
import threading
import unicodedata
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

import numpy as np
import yaml
from yaml import MappingNode, Node, ScalarNode, SequenceNode

from mpt_torch.sites.regions import checked_points
from mpt_torch.sites.site_file import Camera, parse_site
from mpt_torch.system.atomic import atomic_path

Kind = Literal["line", "zone", "ignore"]
Points = Sequence[Sequence[float]]
LONGEST_NAME, MOST_REGIONS = 64, 100  # the second for each source
_KEYS = {"line": "lines", "zone": "zones", "ignore": "ignore"}
_BY_HAND = "the site file is laid out in a way that this page cannot edit, as with YAML's aliases; change it by hand"
_COMMENT = re.compile(r"""([ \t]*)(?:(?:"(?:\\.|[^"\\])*"|[^"])*?[ \t])??(#.*)""")  # a line's indent and comment
_editing = threading.Lock()


class ConflictError(ValueError):
    """The edit is sound, but does not fit the site file as it is."""


def add_region(path: Path, source: str, kind: Kind, name: str, points: Points) -> None:
    """Add a line, a zone or an area to ignore to a source's own entry. An area's `name` is not used."""
    name = unicodedata.normalize("NFC", name.strip())
    if kind != "ignore" and not (0 < len(name) <= LONGEST_NAME and name.isprintable()):
        raise ValueError(f"a {kind} needs a name of 1 to {LONGEST_NAME} printable characters")
    with _editing, warnings.catch_warnings(action="ignore"):  # the reload will warn of what is odd
        checked = checked_points("area" if kind == "ignore" else kind, name or "to ignore", np.round(points, 1))
    numbers = [[int(value) if value.is_integer() else value for value in point] for point in checked.tolist()]
    value = numbers[0] + numbers[1] if kind == "line" else numbers

    def change(own: Camera, entry: dict[str, Any], key: str) -> tuple[list[str], Any]:
        if len(own.regions.lines) + len(own.regions.zones) + len(own.ignore) >= MOST_REGIONS:
            raise ConflictError(f"{source} has {MOST_REGIONS} lines, zones and areas, which is the limit here")
        if kind != "ignore" and name in getattr(own.regions, _KEYS[kind]):
            raise ConflictError(f"{source} has a {kind} of that name already")
        if not (old := entry.get(key)):
            return [key], [value] if kind == "ignore" else {name: value}
        if kind != "ignore":
            return [key, name], value
        if isinstance(old, dict):
            return [key, next(free for at in range(len(old) + 1) if (free := f"area {at + 1}") not in old)], value
        if len(old) != len(own.ignore):  # one polygon, without a list around it
            return [key], [own.ignore[0].tolist(), value]
        return [key, str(len(old))], value

    _edit(path, source, kind, change)


def remove_region(path: Path, source: str, kind: Kind, name: str, points: Points) -> None:
    """Remove a source's own line or zone by its `name`, or an area to ignore by its `points`."""

    def change(own: Camera, entry: dict[str, Any], key: str) -> tuple[list[str], Any]:
        if kind == "ignore":
            matches = [np.array_equal(area, points) for area in own.ignore]
        else:
            matches = [other == name for other in getattr(own.regions, _KEYS[kind])]
        if not any(matches):
            raise ConflictError(f"the entry of {source} in the site file has no such {kind.replace('ignore', 'area')}")
        at, old = matches.index(True), entry[key]
        return [key] if len(matches) == 1 else [key, list(old)[at] if isinstance(old, dict) else str(at)], None

    _edit(path, source, kind, change)


def _edit(path: Path, source: str, kind: Kind, change: Callable[[Camera, dict, str], tuple[list[str], Any]]) -> None:
    """`change` gets the source as read, as written, and its key for `kind`. It gives a place and a value, or None."""
    with _editing, warnings.catch_warnings(action="ignore"):
        path = path.resolve()
        try:
            before = path.read_bytes()
            site = parse_site(text := before.decode(), path)
        except UnicodeDecodeError:
            raise ConflictError("the site file must be UTF-8 to be edited here") from None
        except ValueError:
            raise ConflictError("the site file has a fault; mend that first") from None
        if source not in site.names:
            raise ConflictError("the site file has no such source")
        expected = _content(text)
        sources = _spelling(expected, "sources")
        name = list(expected[sources])[list(site.sources).index(source)]
        entry = expected[sources][name] or {}
        place, value = change(site.sources[source], entry, _spelling(entry, _KEYS[kind]))
        place = [sources, name, *place]
        _change_content(expected, place, value)
        edited = next((one for one in _edited(text, place, value) if _reads_as(one, expected)), None)
        if edited is None:
            raise ConflictError(_BY_HAND)
        try:
            parse_site(edited, path)
        except ValueError:
            raise ConflictError(f"the site file cannot take this {kind}; try another name") from None
        with atomic_path(path) as partial:
            partial.touch(0o600)  # the file may hold passwords
            partial.write_bytes(edited.encode())
            shutil.copymode(path, partial)
            with suppress(OSError, AttributeError):
                os.chown(partial, path.stat().st_uid, path.stat().st_gid)
            if path.read_bytes() != before:
                raise ConflictError("the site file was changed meanwhile; try again")


def _spelling(entries: dict[str, Any], key: str) -> str:
    return next((written for written in entries if written.strip().lower() == key), key)


def _root(text: str) -> Node:
    return next(node for node in yaml.compose_all(text, yaml.SafeLoader) if node.value)


def _content(text: str) -> Any:
    """Read YAML as dicts, lists and texts. What an alias repeats is a copy."""

    def plain(node: Node) -> Any:
        if isinstance(node, MappingNode):
            return {key.value: plain(value) for key, value in node.value}
        if isinstance(node, SequenceNode):
            return [plain(item) for item in node.value]
        return None if node.tag.endswith(":null") else node.value

    return plain(_root(text.expandtabs(4)))


def _reads_as(text: str, expected: Any) -> bool:
    try:
        return _content(text) == expected
    except (yaml.YAMLError, StopIteration, TypeError):
        return False


def _change_content(content: Any, place: list[str], value: Any) -> None:
    for key in place[:-1]:
        content[key] = content[key] or {}
        content = content[key]
    last = place[-1] if isinstance(content, dict) else int(place[-1])
    if value is None:
        del content[last]
    elif isinstance(content, list):
        content.append(_content(_flow(value)))
    else:
        content[last] = _content(_flow(value))


def _flow(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_key(name)}: {_flow(own)}" for name, own in value.items()) + "}"
    return json.dumps(value)


def _key(name: str) -> str:
    is_plain = re.fullmatch(r"[^\W\d]\w*([ -]\w+)*", name) and yaml.safe_load(name) == name
    return name if is_plain else json.dumps(name, ensure_ascii=False)


def _edited(text: str, place: list[str], value: Any) -> Iterator[str]:
    """Yield texts that may have `value` at `place`, or nothing there for None. The likeliest comes first."""
    try:
        parent = _root(text.replace("\t", " "))  # of the same length, so that its marks fit the text
    except yaml.YAMLError:
        return
    for key in place[:-1]:
        parent = next(own for name, own in parent.value if name.value == key)
    if isinstance(parent, ScalarNode):
        return
    is_mapping = isinstance(parent, MappingNode)
    names = [name.value for name, _ in parent.value] if is_mapping else [str(at) for at in range(len(parent.value))]
    if place[-1] not in names:
        yield from _with_entry(text, parent, place[-1] if is_mapping else None, value)
        return
    at = names.index(place[-1])
    first, last = parent.value[at] if is_mapping else (parent.value[at],) * 2
    if value is None:
        yield from _without_entry(text, parent, first.start_mark.index, _end(last))
    else:
        yield f"{text[: _end(first)]}: {_flow(value)}{text[_end(last) :]}"


def _end(node: Node) -> int:
    """Where a node's own text ends. A block's mark lies further on, past the comments that follow it."""
    while not isinstance(node, ScalarNode) and not node.flow_style:  # type: ignore[attr-defined]
        node = node.value[-1][1] if isinstance(node, MappingNode) else node.value[-1]
    return node.end_mark.index


def _newline(text: str) -> str:
    return "\r\n" if "\r\n" in text else "\n"


def _line_start(text: str, at: int) -> int:
    return text.rfind("\n", 0, at) + 1


def _line_end(text: str, at: int) -> int:
    return at + len(re.split(r"\r?\n", text[at:], maxsplit=1)[0])


def _with_entry(text: str, parent: Any, key: str | None, value: Any) -> Iterator[str]:
    entry = _flow(value) if key is None else f"{_key(key)}: {_flow(value)}"
    first, last = (parent.value[0], parent.value[-1]) if key is None else (parent.value[0][0], parent.value[-1][1])
    if parent.flow_style:
        yield f"{text[: _end(last)]}, {entry}{text[_end(last) :]}"
        yield f"{text[: first.start_mark.index]}{entry}, {text[first.start_mark.index :]}"
        return
    newline, start = _newline(text), _line_start(text, first.start_mark.index)
    indent = re.split(r"[^ \t]", text[start:], maxsplit=1)[0]
    if isinstance(value, dict) and key is not None:  # a block, to which more can be added line by line
        entry = f"{_key(key)}:{newline}{indent}  {_flow(value)[1:-1]}"
    line, end = indent + "- " * (key is None) + entry, _line_end(text, _end(last))
    yield f"{text[:end]}{newline}{line}{text[end:]}"
    yield f"{text[:start]}{line}{newline}{text[start:]}"


def _without_entry(text: str, parent: Any, start: int, end: int) -> Iterator[str]:
    if parent.flow_style:
        if comma := re.match(r"\s*,[ \t]*", text[end:]):
            yield text[:start] + text[end + comma.end() :]
        yield re.sub(r",\s*$", "", text[:start]) + text[end:]
        return
    line, after = _line_start(text, start), _line_end(text, end)
    removed = text[line:after].splitlines()
    comments = [found[1] + found[2] for own in removed if (found := _COMMENT.fullmatch(own))]
    if comments:
        yield text[:line] + _newline(text).join(comments) + text[after:]
    else:
        yield re.sub(r"\r?\n\Z", "", text[:line]) + text[after:]
