"""Lines and zones, and which of them apply to a source."""

import unicodedata
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
import yaml

from mpt_torch.analytics.tables import readable
from mpt_torch.system.text import is_unicode, read_text

Kind = Literal["line", "zone"]
MAX_CORNERS = 1000
_MAX_COORDINATE = 1e9
_FORMS = {"line": "X1,Y1,X2,Y2", "zone": "X1,Y1,X2,Y2,X3,Y3,..."}
FORMAT_VERSION = 1
_QUOTES = " \u2018\u2019\u201c\u201d"  # a word processor's, which YAML takes for letters


@dataclass(frozen=True)
class Regions:
    """Lines `[2, 2]` and zones `[corners, 2]` by name, as x and y in the pixels of the boxes."""

    lines: dict[str, np.ndarray] = field(default_factory=dict)
    zones: dict[str, np.ndarray] = field(default_factory=dict)

    def __or__(self, other: "Regions") -> "Regions":
        return Regions(self.lines | other.lines, self.zones | other.zones)

    def __bool__(self) -> bool:
        return bool(self.lines or self.zones)


@dataclass(frozen=True)
class RegionsBySource:
    """Regions for every source, and more for those that have a certain name or match a pattern such as `lobby-*`."""

    common: Regions = field(default_factory=Regions)
    own: dict[str, Regions] = field(default_factory=dict)

    @cached_property
    def _patterns(self) -> list[str]:
        return [key for key in self.own if "*" in key or "?" in key]

    def keys_for(self, source: str) -> list[str]:
        """The patterns that match, then the source's own name."""
        matching = [key for key in self._patterns if key != source and fnmatchcase(source, key.replace("[", "[[]"))]
        return [*matching, source] if source in self.own else matching

    def of(self, source: str) -> Regions:
        """Where two lines or two zones have one name, the more particular one holds."""
        regions = self.common
        for key in self.keys_for(source):
            regions |= self.own[key]
        return regions


def named_points(kind: Kind, given: Mapping[str, Any] | None) -> dict[str, np.ndarray]:
    """The checked points of each line or zone."""
    if given is not None and not isinstance(given, Mapping):
        raise ValueError(f"{kind}s must map names to points, as in {{'door': ({_FORMS[kind]})}}")
    return {readable(str(name)): checked_points(kind, str(name), points) for name, points in (given or {}).items()}


def parse_options(kind: Kind, options: Iterable[str]) -> dict[str, str]:
    """Split the values of --line or --zone into names and coordinates."""
    parsed = {}
    for option in options:
        name, equals, numbers = (part.strip() for part in option.rpartition("="))
        if not equals or not name:
            raise ValueError(f"--{kind} takes NAME={_FORMS[kind]}, not {option!r}")
        if name in parsed:
            raise ValueError(f"--{kind} {name!r} is given twice; each {kind} needs a name of its own")
        parsed[name] = numbers
    return parsed


def checked_points(kind: Kind, name: str, given: Any) -> np.ndarray:
    """`[points, 2]` from numbers, from pairs of them, or from text with commas between them."""
    if not name.strip():
        raise ValueError(f"a {kind} needs a name")
    what = f"the {kind} {name!r}"
    try:
        numbers = np.array(given.split(",") if isinstance(given, str) else given, np.float64)
    except (ValueError, TypeError):
        raise ValueError(f"{what} must be the numbers {_FORMS[kind]}, not {str(given)[:80]!r}") from None
    if numbers.ndim > 1 and numbers.shape[1:] != (2,):
        raise ValueError(f"each point of {what} must be two numbers, x and y")
    if numbers.size != 4 if kind == "line" else numbers.size % 2 or numbers.size < 6:
        needed = "two points" if kind == "line" else "three or more corners"
        raise ValueError(f"{what} needs {needed}, {_FORMS[kind]}, but has {numbers.size} numbers")
    if not (np.abs(numbers) <= _MAX_COORDINATE).all():
        raise ValueError(f"{what} has a coordinate that is not finite, or is far outside any picture")
    points = numbers.reshape(-1, 2)
    if kind == "line":
        if np.hypot(*(points[1] - points[0])) < 1e-9:
            raise ValueError(f"the two ends of {what} are the same point")
        return points
    if len(points) > MAX_CORNERS:
        raise ValueError(f"{what} has {len(points)} corners, and the limit is {MAX_CORNERS}")
    if np.linalg.matrix_rank(points - points[0]) < 2:
        raise ValueError(f"{what} has no area, since its corners lie on one line")
    points = points[np.hypot(*(points - np.roll(points, -1, 0)).T) > 0]  # drawing tools repeat the first corner
    if _crosses_itself(points):
        warnings.warn(f"the edges of {what} cross each other; list its corners in order around it", stacklevel=2)
    return points


def _crosses_itself(corners: np.ndarray) -> bool:
    edges, offsets = np.roll(corners, -1, 0) - corners, corners[None] - corners[:, None]
    sides = np.sign(edges[:, None, 0] * offsets[..., 1] - edges[:, None, 1] * offsets[..., 0])
    straddles = sides * np.roll(sides, -1, 1) < 0  # the ends of edge j lie on both sides of edge i
    return bool((straddles & straddles.T).any())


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
