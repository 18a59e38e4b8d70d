"""Lines, zones and areas to ignore, and which of them apply to a source."""

import warnings
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any, Literal

import numpy as np

Kind = Literal["line", "zone", "area"]
MAX_CORNERS = 1000
_MAX_COORDINATE = 1e9
_FORMS = {"line": "X1,Y1,X2,Y2", "zone": "X1,Y1,X2,Y2,X3,Y3,...", "area": "X1,Y1,X2,Y2,X3,Y3,..."}


@dataclass(frozen=True)
class Regions:
    """Lines `[2, 2]` and zones `[corners, 2]` by name, as x and y in the pixels of the boxes."""

    lines: dict[str, np.ndarray] = field(default_factory=dict)
    zones: dict[str, np.ndarray] = field(default_factory=dict)
    directions: dict[str, tuple[str, str]] = field(default_factory=dict)  # a line's own words for right and left

    def __or__(self, other: "Regions") -> "Regions":
        kept = {name: words for name, words in self.directions.items() if name not in other.lines}
        return Regions(self.lines | other.lines, self.zones | other.zones, kept | other.directions)

    def __bool__(self) -> bool:
        return bool(self.lines or self.zones)


@dataclass(frozen=True)
class RegionsBySource:
    """Regions for every source, and more for those that have a certain name or match a pattern such as `lobby-*`."""

    common: Regions = field(default_factory=Regions)
    own: dict[str, Regions] = field(default_factory=dict)

    def keys_for(self, source: str) -> list[str]:
        """The patterns that match, then the source's own name."""
        return matching_keys(self.own, source)

    def of(self, source: str) -> Regions:
        """Where two lines or two zones have one name, the more particular one holds."""
        regions = self.common
        for key in self.keys_for(source):
            regions |= self.own[key]
        return regions


def is_pattern(key: str) -> bool:
    """Tell a key such as `lobby-*` from the name of one source."""
    return "*" in key or "?" in key


def matching_keys(keys: Collection[str], source: str) -> list[str]:
    """List the patterns among `keys` that match a source's name, and then the name itself if it is there."""
    patterns = [key for key in keys if key != source and is_pattern(key)]
    return [key for key in patterns if fnmatchcase(source, key.replace("[", "[[]"))] + [source] * (source in keys)


def inside_any(polygons: Iterable[np.ndarray], points: np.ndarray) -> np.ndarray:
    """Tell which `points` `[N, 2]` lie inside any of the `polygons`, each `[corners, 2]`. Gives `[N]` bool."""
    x, y, inside = points[:, :1], points[:, 1:], np.zeros(len(points), bool)
    for corners in polygons:
        (x1, y1), (x2, y2) = corners.T, np.roll(corners, -1, 0).T
        to_the_right = ((x2 - x1) * (y - y1) - (x - x1) * (y2 - y1) > 0) == (y2 > y1)
        inside |= (((y1 > y) != (y2 > y)) & to_the_right).sum(1) % 2 == 1
    return inside


def named_points(kind: Kind, given: Mapping[str, Any] | None) -> dict[str, np.ndarray]:
    """The checked points of each line or zone."""
    if given is not None and not isinstance(given, Mapping):
        raise ValueError(f"{kind}s must map names to points, as in {{'door': ({_FORMS[kind]})}}")
    named = {str(name).encode(errors="backslashreplace").decode(): points for name, points in (given or {}).items()}
    return {name: checked_points(kind, name, points) for name, points in named.items()}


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
