"""The site file: a site's cameras, and what is known of each. It is YAML, and an error names its line."""

import os
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import quote

import numpy as np
import yaml

from mpt_torch.options import declared, flag_name, parse_changes
from mpt_torch.sites.clocks import parse_start, zone_named
from mpt_torch.sites.ground import Ground
from mpt_torch.sites.regions import (
    MAX_CORNERS,
    Kind,
    Regions,
    RegionsBySource,
    checked_points,
    inside_any,
    is_pattern,
    matching_keys,
)
from mpt_torch.sites.yaml_nodes import at_line, entries_of, error_at, is_empty, numbers_of, text_of, texts_of, truth_of
from mpt_torch.system.text import is_unicode, read_text

FORMAT_VERSION = 1
_OF_ANY_SOURCE = ("lines", "zones", "ignore")
_OF_A_SOURCE = (*_OF_ANY_SOURCE, "files", "address", "start", "ground")
_OF_THE_SITE = ("version", *_OF_ANY_SOURCE, "sources", "timezone", "shared_ids", "track", "events", "retention_days")
_VARIABLE = re.compile(r"\$\{(\w+)\}")
# Choosing one of these on the command line also sets aside what the file says of the others.
_CHOSEN_TOGETHER = (("preset", "config"), ("workers", "scheduler"))
T = TypeVar("T")


@dataclass(frozen=True)
class SecretAddress:
    """An address that may hold a password, or `${NAME}` for an environment variable. No message or repr shows it."""

    template: str = field(repr=False)

    def expanded(self) -> str:
        """Fill in the variables, escaped where they are in the login. Raises a ValueError if one is not set."""
        if missing := [name for name in _VARIABLE.findall(self.template) if name not in os.environ]:
            raise ValueError(f"the address needs the environment variable {missing[0]}, which is not set")
        scheme, login_end = self.template.find("://"), self.template.rfind("@")

        def value(match: re.Match[str]) -> str:
            return (
                quote(os.environ[match[1]], safe="") if 0 < scheme < match.start() < login_end else os.environ[match[1]]
            )

        return _VARIABLE.sub(value, self.template)


@dataclass(frozen=True, eq=False)
class Camera:
    """What a site file says of one source."""

    files: tuple[str, ...] = ()  # paths or patterns of its recording's pieces, from the site file's folder
    address: SecretAddress | None = None
    start: float | None = None  # Unix time
    ignore: tuple[np.ndarray, ...] = ()  # polygons [corners, 2]
    ground: Ground | None = None
    regions: Regions = field(default_factory=Regions)

    def __or__(self, other: "Camera") -> "Camera":
        return Camera(
            other.files or self.files,
            other.address or self.address,
            self.start if other.start is None else other.start,
            self.ignore + other.ignore,
            other.ground or self.ground,
            self.regions | other.regions,
        )

    def ignores(self, boxes: np.ndarray) -> np.ndarray:
        """Tell which `boxes` `[N, 4]`, as x1, y1, x2, y2, have their centre in an area to ignore. Gives `[N]` bool."""
        return inside_any(self.ignore, (boxes[:, :2] + boxes[:, 2:4]) / 2)


@dataclass(frozen=True, eq=False)
class Site:
    """A site file's content. `Site()` is that of an empty one."""

    path: Path | None = None  # absolute
    timezone: tzinfo | None = None  # None is the machine's
    shared_ids: bool = False
    common: Camera = field(default_factory=Camera)
    sources: dict[str, Camera] = field(default_factory=dict)  # as written: by name, or by a pattern such as `lobby-*`
    track: dict[str, Any] = field(default_factory=dict)  # options of `mpt track`
    mqtt: SecretAddress | None = None
    mqtt_topic: str | None = None
    webhook: SecretAddress | None = None
    retention_days: float | None = None

    def camera(self, name: str) -> Camera:
        """Gather all that applies to a source. Where two entries disagree, the more particular one holds."""
        camera = self.common
        for key in matching_keys(self.sources, name):
            camera |= self.sources[key]
        return camera

    @property
    def names(self) -> list[str]:
        """The sources that are named, without the patterns."""
        return [key for key in self.sources if not is_pattern(key)]

    @cached_property
    def regions(self) -> RegionsBySource:
        """The lines and zones."""
        return RegionsBySource(self.common.regions, {key: one.regions for key, one in self.sources.items()})

    def without_addresses(self) -> "Site":
        """Make a copy that holds no password, and so may be sent to a cluster."""
        sources = {key: replace(one, address=None) for key, one in self.sources.items()}
        return replace(self, sources=sources, mqtt=None, webhook=None)

    def options(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Add the file's `track` to the options `given`, which overrule it unless they are None."""
        given = {name: value for name, value in given.items() if value is not None}
        overruled = {name for group in _CHOSEN_TOGETHER if given.keys() & set(group) for name in group}
        options = {name: value for name, value in self.track.items() if name not in overruled} | given
        if "set" in given and "set" in self.track:
            options["set"] = parse_changes(self.track["set"]) | parse_changes(given["set"])
        return options


def read_site(path: str | os.PathLike[str]) -> Site:
    """Read a site file. Raises a ValueError that names the line of what is wrong."""
    path = Path(path).expanduser()
    try:
        text = read_text(path)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    site = parse_site(text, path)
    drawn = [one.regions for one in (site.common, *site.sources.values())]
    names = [*(name for own in drawn for name in (*own.lines, *own.zones)), *site.sources]
    if (guessed := [name for name in names if not name.isascii()]) and not is_unicode(path):
        warnings.warn(f"{path} is not UTF-8; a name was read as {guessed[0]}, by Windows-1252", stacklevel=2)
    return site


def parse_site(text: str, path: Path) -> Site:
    """Read the `text` of the site file at `path`."""
    try:
        documents = yaml.compose_all(text.expandtabs(4), yaml.SafeLoader)
        filled = [document for document in documents if not is_empty(document)]
        if len(filled) > 1:
            raise error_at(filled[1], "the file must be one YAML document, but `---` divides it")
        return _site(filled[0] if filled else None, path.absolute())
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise ValueError(f"{path}{line}: {', '.join(filter(None, [error.context, error.problem]))}") from None
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise ValueError(f"{path}: {' '.join(str(error).split())}") from None


def _site(root: yaml.Node | None, path: Path) -> Site:
    top = entries_of(root, "the file", _OF_THE_SITE)
    if "version" in top and text_of(top["version"], "`version`") not in (f"{FORMAT_VERSION}", "1.0"):
        raise error_at(top["version"], f"this version is unknown; this release reads version {FORMAT_VERSION}")
    zone = at_line(top["timezone"], zone_named, text_of(top["timezone"], "`timezone`")) if "timezone" in top else None
    sources: dict[str, Camera] = {}
    for name, node in entries_of(top.get("sources"), "`sources`").items():
        entries = entries_of(node, f"the source {name!r}", _OF_A_SOURCE)
        if own := entries.keys() & {"files", "address"}:
            if not name or name.startswith(".") or re.search(r'[*?/\\:<>|"\x00-\x1f]', name):
                raise error_at(node, f"a source with `{min(own)}` needs a name that a file can have, unlike {name!r}")
            if name.casefold() in map(str.casefold, sources):
                raise error_at(node, f"{name!r} differs from another source's name only in its capitals")
        sources[name] = _camera(entries, name, zone)
    events = entries_of(top.get("events"), "`events`", ("mqtt", "mqtt_topic", "webhook"))
    topic = text_of(events.pop("mqtt_topic"), "`mqtt_topic`") if "mqtt_topic" in events else None
    sinks: dict[str, Any] = {key: SecretAddress(text_of(node, f"`{key}`")) for key, node in events.items()}
    site = Site(
        path, zone, "shared_ids" in top and truth_of(top["shared_ids"], "`shared_ids`"), mqtt_topic=topic, **sinks
    )
    days = _days(top["retention_days"]) if "retention_days" in top else None
    track = _track(top.get("track"), path.parent)
    return replace(site, common=_camera(top, "", zone), sources=sources, track=track, retention_days=days)


def _days(node: yaml.Node) -> float:
    if not re.fullmatch(r"\d{1,6}(\.\d+)?", text := text_of(node, "`retention_days`")) or not float(text):
        raise error_at(node, "`retention_days` is a number of days above 0")
    return float(text)


def _camera(entries: dict[str, yaml.Node], name: str, zone: tzinfo | None) -> Camera:
    def read(key: str, reader: Callable[[yaml.Node], T]) -> T | None:
        return at_line(entries[key], reader, entries[key]) if key in entries else None

    return Camera(
        files=read("files", partial(texts_of, what="each of `files`")) or (),
        address=read("address", lambda node: SecretAddress(text_of(node, "`address`"))),
        start=read("start", lambda node: parse_start(text_of(node, "`start`"), zone)),
        ignore=read("ignore", _areas) or (),
        ground=read("ground", partial(_ground, name=name)),
        regions=_regions(entries),
    )


def _regions(entries: dict[str, yaml.Node]) -> Regions:
    lines, zones = (entries_of(entries.get(key), f"`{key}`") for key in ("lines", "zones"))
    directions = {}
    for name, node in lines.items():
        if isinstance(node, yaml.MappingNode):
            parts = entries_of(node, f"the line {name!r}", ("points", "directions"))
            if "points" not in parts:
                raise error_at(node, f"the line {name!r} needs `points`")
            lines[name] = parts["points"]
            if "directions" in parts:
                words = texts_of(parts["directions"], "a direction")
                if len(words) != 2 or words[0] == words[1] or not all(words):
                    raise error_at(parts["directions"], "`directions` is two different names, such as [in, out]")
                directions[name] = words[0], words[1]
    return Regions(
        {name: _points("line", name, node) for name, node in lines.items()},
        {name: _points("zone", name, node) for name, node in zones.items()},
        directions,
    )


def _points(kind: Kind, name: str, node: yaml.Node) -> np.ndarray:
    form = f"the {kind} {name!r} must be a list of numbers, or of points [x, y]"
    return at_line(node, checked_points, kind, name, numbers_of(node, form, 2))


def _areas(node: yaml.Node) -> tuple[np.ndarray, ...]:
    """Read a list of polygons, a mapping of them by name, or one alone."""
    if isinstance(node, yaml.MappingNode):
        return tuple(_points("area", name, area) for name, area in entries_of(node, "`ignore`").items())
    if not isinstance(node, yaml.SequenceNode) or len(node.value) > MAX_CORNERS:
        raise ValueError("`ignore` is a list of polygons, such as [[[0, 0], [50, 0], [50, 50]]]")
    first = node.value[0]
    alone = first.value.count(",") < 2 if isinstance(first, yaml.ScalarNode) else len(first.value) == 2
    return tuple(_points("area", f"ignore {at}", area) for at, area in enumerate([node] if alone else node.value, 1))


def _ground(node: yaml.Node, name: str) -> Ground:
    parts = entries_of(node, "`ground`", ("points", "homography"))
    if len(parts) != 1:
        raise ValueError("`ground` holds either `points` or `homography`")
    if "homography" in parts:
        return Ground.of_homography(numbers_of(parts["homography"], "a homography is three rows of three numbers", 3))
    form = "`points` is a list of rows [pixel x, pixel y, metres x, metres y]"
    return Ground.of_points(numbers_of(parts["points"], form, 4), f"the ground of {name!r}")


def _track(node: yaml.Node | None, folder: Path) -> dict[str, Any]:
    """Read options as the command line would give them. Paths count from the site file's `folder`."""
    known = {name: (kind, flag) for name, (kind, flag, _) in declared().items() if name != "site"}
    options: dict[str, Any] = {}
    for name, value in entries_of(node, "`track`", known).items():
        (kind, flag), what = known[name], f"`{name}`"
        if name == "set":
            settings = entries_of(value, what).items()
            options[name] = parse_changes([f"{key}={','.join(texts_of(one, key))}" for key, one in settings])
        elif kind in (bool, bool | None):
            options[name] = truth_of(value, what)
        elif flag.least is not None:
            if not re.fullmatch(r"\d{1,9}(\.\d+)?" if kind is float else r"\d{1,9}", text := text_of(value, what)):
                raise error_at(value, f"{what} is a {'' if kind is float else 'whole '}number from {flag.least} on")
            options[name] = float(text) if kind is float else int(text)
        else:
            text = ("x" if name.endswith("_size") else ",").join(texts_of(value, what))
            # Site files are passed around, and a cluster's replies are unpickled: neither may bring code with it.
            if name == "scheduler" or (name in ("detector", "reid") and (":" in text or text.endswith(".py"))):
                raise error_at(value, f"a site file runs no code: give {flag_name(name)} {text} on the command line")
            if kind == Path | None:
                options[name] = folder / Path(text).expanduser()
            else:  # a model's file, or one of class names
                is_file = name in ("detector", "reid", "class_names") and os.path.isfile(folder / text)  # noqa: PTH113
                options[name] = str(folder / text) if is_file else text
    return options
