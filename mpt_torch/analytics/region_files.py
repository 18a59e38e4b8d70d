"""Lines and zones in a YAML file.

The file is read as YAML's nodes, not as values. So no code runs, a source named 010 or `no` keeps its name, and every
error has its line.
"""

import unicodedata
import warnings
from difflib import get_close_matches
from pathlib import Path

import numpy as np
import yaml

from mpt_torch.analytics.regions import MAX_CORNERS, Kind, Regions, RegionsBySource, checked_points
from mpt_torch.system.text import is_unicode, read_text

FORMAT_VERSION = 1
_QUOTES = " \u2018\u2019\u201c\u201d"  # a word processor's, which YAML takes for letters


def read_regions(path: Path) -> RegionsBySource:
    """Read `lines` and `zones` for all sources, and the same for each name under `sources`."""
    try:
        documents = yaml.compose_all(read_text(path).expandtabs(4), yaml.SafeLoader)
        filled = [document for document in documents if not _is_empty(document)]
        if len(filled) > 1:
            raise _error(filled[1], "the file must be one YAML document, but `---` divides it")
        plan = _plan(filled[0]) if filled else RegionsBySource()
        if not plan.common and not any(plan.own.values()):
            raise ValueError("it holds no line and no zone")
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise ValueError(f"{path}{line}: {', '.join(filter(None, [error.context, error.problem]))}") from None
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise ValueError(f"{path}: {' '.join(str(error).split())}") from None
    names = [name for own in (plan.common, *plan.own.values()) for name in (*own.lines, *own.zones)]
    if (guessed := [name for name in (*names, *plan.own) if not name.isascii()]) and not is_unicode(path):
        warnings.warn(f"{path} is not UTF-8; a name was read as {guessed[0]}, by Windows-1252", stacklevel=2)
    return plan


def _error(node: yaml.Node, problem: str) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark)


def _is_empty(node: yaml.Node) -> bool:
    return node.tag == "tag:yaml.org,2002:null" or node.value == []


def _plan(root: yaml.Node) -> RegionsBySource:
    top = _entries(root, "the file", ("version", "lines", "zones", "sources"))
    if "version" in top and str(top["version"].value).strip(_QUOTES) not in (
        f"{FORMAT_VERSION}",
        f"{FORMAT_VERSION}.0",
    ):
        raise _error(top["version"], f"this version is unknown; this release reads version {FORMAT_VERSION}")
    sources = _entries(top.get("sources"), "`sources`")
    own = {name: _regions(_entries(node, f"the source {name!r}", ("lines", "zones"))) for name, node in sources.items()}
    return RegionsBySource(_regions(top), own)


def _entries(node: yaml.Node | None, what: str, keys: tuple[str, ...] | None = None) -> dict[str, yaml.Node]:
    """A mapping by the text of its keys, which are any names or else among `keys`."""
    if node is None or _is_empty(node):
        return {}
    if not isinstance(node, yaml.MappingNode):
        raise _error(node, f"{what} must hold entries of the form `name: value`, with a space after the colon")
    entries = {}
    for key, value in node.value:
        if not isinstance(key, yaml.ScalarNode) or key.tag == "tag:yaml.org,2002:merge":
            raise _error(key, f"the names in {what} must be plain text")
        name = unicodedata.normalize("NFC", key.value.strip(_QUOTES))
        if keys and (name := name.lower()) not in keys:
            guess = "".join(f"; did you mean {one!r}?" for one in get_close_matches(name, keys, 1))
            raise _error(key, f"{what} may hold {', '.join(keys)}, but not {name!r}{guess}")
        if name in entries:
            raise _error(key, f"{name!r} is given twice")
        entries[name] = value
    return entries


def _regions(entries: dict[str, yaml.Node]) -> Regions:
    lines, zones = (_entries(entries.get(key), f"`{key}`") for key in ("lines", "zones"))
    return Regions(
        {name: _points("line", name, node) for name, node in lines.items()},
        {name: _points("zone", name, node) for name, node in zones.items()},
    )


def _points(kind: Kind, name: str, node: yaml.Node) -> np.ndarray:
    def numbers(part: yaml.Node, depth: int) -> str | list:
        if isinstance(part, yaml.ScalarNode):
            text = part.value.strip(_QUOTES)
            return text.split(",") if depth == 1 and "," in text else text
        # Lists are bounded before they are walked, since YAML's aliases can repeat them without end.
        if isinstance(part, yaml.SequenceNode) and depth < 2 and len(part.value) <= (2 if depth else 4 * MAX_CORNERS):
            return [numbers(item, depth + 1) for item in part.value]
        raise _error(part, f"the {kind} {name!r} must be a list of numbers, or of points [x, y]")

    try:
        return checked_points(kind, name, numbers(node, 0))
    except ValueError as error:
        raise _error(node, str(error)) from None
