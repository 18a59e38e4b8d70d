"""From the paths that a user names to the results that they mean."""

import os
import unicodedata
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from mpt_torch.analytics.results import Entry, is_truth
from mpt_torch.analytics.tables import is_count_table, readable
from mpt_torch.io.sources.discovery import find_sources
from mpt_torch.io.sources.file_kinds import table_kind
from mpt_torch.io.tables.results import SUFFIXES
from mpt_torch.system.listing import children
from mpt_torch.system.messages import why_missing

_SUFFIXES = {*SUFFIXES.values(), ".tsv"}


def find_results(paths: Sequence[Path]) -> list[Entry]:
    """The files `paths`, and the results that lie directly in the folders among them, each with a name of its own."""
    found: dict[Path, Path] = {}
    for given in paths:
        if not given.exists():
            raise FileNotFoundError(why_missing(given))
        for path in _results_in(given) if given.is_dir() else [given]:
            found.setdefault(path.resolve(), path)
    kept = _newest_formats(list(found.values()))
    return [Entry(_spelt(name), path) for name, path in zip(_names(kept), kept, strict=True)]


def with_videos(entries: list[Entry], videos: Sequence[Path]) -> list[Entry]:
    """Give each entry the source of its name among `videos`. One result and one source need not share a name."""
    sources = {_spelt(source.name): source for source in find_sources(videos)}
    if len(entries) == len(sources) == 1:
        return [entries[0]._replace(source=sources.popitem()[1])]
    paired = [entry._replace(source=sources.get(entry.name)) for entry in entries]
    _warn("no video has the name of", [entry.name for entry in paired if entry.source is None])
    return paired


def _spelt(name: str) -> str:
    """macOS stores an accent apart from its letter, and a user types them as one."""
    return unicodedata.normalize("NFC", readable(name))


def _warn(what: str, names: list[str]) -> None:
    if names:
        more = f" and {len(names) - 3} more" if len(names) > 3 else ""
        warnings.warn(f"{what} {', '.join(names[:3])}{more}", stacklevel=4)


def _results_in(folder: Path) -> list[Path]:
    tables = [path for path in children(folder, _SUFFIXES) if path.is_file() and not is_count_table(path)]
    strays = {path for path in tables if path.suffix != ".xml" and path.stem != "gt" and table_kind(path) == "stray"}
    if not (results := [path for path in tables if path not in strays]):
        raise ValueError(f"{folder} holds no results; name the folder that `mpt track` wrote to, or its files")
    _warn("skipped what is no result:", sorted(path.name for path in strays))
    return results


def _newest_formats(paths: list[Path]) -> list[Path]:
    """A source that was tracked twice, to two formats, must not count twice."""
    newest: dict[Path, Path] = {}
    for path in paths:
        other = newest.setdefault(key := path.absolute().with_suffix(""), path)
        if path is not other and path.stat().st_mtime_ns > other.stat().st_mtime_ns:
            newest[key] = path
    kept = set(newest.values())
    _warn("a newer result in another format is counted in place of", [path.name for path in paths if path not in kept])
    return list(newest.values())


def _names(paths: list[Path]) -> list[str]:
    """Their stems. Where those collide, as many folders stand in front as tell them apart."""
    places = [Path(os.path.abspath(path)) for path in paths]  # noqa: PTH100 (links keep their own names)
    parts = [(place.parents[1] if is_truth(place) else place.with_suffix("")).parts[1:] for place in places]
    names = [own[-1] for own in parts]
    for depth in range(2, max(map(len, parts)) + 1):
        counts = Counter(names)
        names = ["_".join(own[-depth:]) if counts[name] > 1 else name for name, own in zip(names, parts, strict=True)]
    counts = Counter(names)
    return [str(path) if counts[name] > 1 else name for name, path in zip(names, paths, strict=True)]
