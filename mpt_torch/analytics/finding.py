"""Finding the results to count: files, the runs of cameras, and the site's own tracks."""

import os
import re
import unicodedata
import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from mpt_torch.analytics.tables import is_count_table, readable
from mpt_torch.archive.records import record_file
from mpt_torch.io.sources.discovery import Source, find_sources
from mpt_torch.io.sources.source import table_kind
from mpt_torch.io.sources.stored import label_tracks
from mpt_torch.io.tables.results import SUFFIXES
from mpt_torch.io.tables.yolo import is_label_folder
from mpt_torch.sites.site_tracks import SITE_TRACKS, is_site_tracks
from mpt_torch.streams.stored_cameras import StoredCamera, camera_of, find_cameras
from mpt_torch.system.listing import children
from mpt_torch.system.messages import why_missing

_SUFFIXES = {*SUFFIXES.values(), ".tsv"}
_TIMELESS = {SUFFIXES["mot"], SUFFIXES["cvat"]}
_SET_ASIDE = re.compile(r"(.+)\.([1-9][0-9]{0,8})")


class Entry(NamedTuple):
    """A result that is yet to be read."""

    name: str
    tracks: Path | pa.Table | StoredCamera
    source: Source | None = None  # where the user has named it
    earlier: tuple[Path, ...] = ()  # the runs of a camera that were set aside at its restarts, oldest first
    camera: str | None = None  # its name in the site file, if that is another

    @property
    def files(self) -> list[Path]:
        """The result files that are read for it."""
        own = self.tracks.files if isinstance(self.tracks, StoredCamera) else [self.tracks]
        return [path for path in (*self.earlier, *own) if isinstance(path, Path)]


def is_truth(path: Path) -> bool:
    """Whether `path` is the ground truth of a sequence folder."""
    return path.absolute().parts[-2:] == ("gt", "gt.txt")


def find_results(paths: Sequence[Path]) -> list[Entry]:
    """The files `paths`, and the results that lie directly in the folders among them, each with a name of its own."""
    files: dict[Path, Path] = {}
    cameras: dict[Path, StoredCamera] = {}
    tables: list[tuple[Path, Entry]] = []
    for given in paths:
        if not given.exists():
            raise FileNotFoundError(why_missing(given))
        if not given.is_dir():
            own = [camera] if (camera := camera_of(given)) else []
            listed = [] if own or is_site_tracks(given) else [given]
        elif not (own := find_cameras(given)) and is_label_folder(given):
            tables += [(given / name, Entry(name, table)) for name, table in label_tracks(given).items()]
            continue
        else:
            listed = _results_in(given, own)
        cameras |= {camera.folder.resolve(): camera for camera in own}
        for path in listed:
            files.setdefault(path.resolve(), path)
    places, entries = zip(*found, strict=True) if (found := _gathered(files, cameras) + tables) else ((), ())
    names = map(_spelt, _names(places, entries))
    return [entry._replace(name=name) for name, entry in zip(names, entries, strict=True)]


def find_site_tracks(paths: Sequence[Path]) -> Path | None:
    """Find the tracks of the whole site, in a folder of results whose cameras share their ids."""
    named = [path / SITE_TRACKS if path.is_dir() else path for path in paths]
    found = list({path.resolve(): path for path in named if is_site_tracks(path) and path.is_file()}.values())
    _warn("only one site's own tracks are counted at a time, and not", [str(path) for path in found[1:]])
    return found[0] if found else None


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


def _results_in(folder: Path, cameras: list[StoredCamera]) -> list[Path]:
    """List the results that none of the `cameras` has written."""
    taken = {path.name for camera in cameras for path in camera.files}
    tables = [path for path in children(folder, _SUFFIXES) if path.name not in taken and path.is_file()]
    tables = [path for path in tables if not is_count_table(path) and not is_site_tracks(path)]
    strays = {path for path in tables if path.suffix != ".xml" and path.stem != "gt" and table_kind(path) == "stray"}
    if not (results := [path for path in tables if path not in strays]) and not cameras:
        raise ValueError(f"{folder} holds no results; name the folder that `mpt track` wrote to, or its files")
    _warn("skipped what is no result:", sorted(path.name for path in strays))
    return results


def _gathered(files: dict[Path, Path], cameras: dict[Path, StoredCamera]) -> list[tuple[Path, Entry]]:
    """Make one entry of all the runs of a camera. Each comes with its place, which is a path without a suffix.

    Earlier releases set `door.csv` aside as `door.1.csv` at a restart. They kept no record of a camera, which
    tells its files from those of two videos that had the same name.
    """
    journalled = {camera.output.absolute() / camera.folder.name: camera for camera in cameras.values()}
    listed = {path.absolute() for path in files.values()}
    runs: dict[Path, list[Path]] = defaultdict(list)
    lone = []
    for path in sorted(files.values(), key=_run_number):
        numbered = _SET_ASIDE.fullmatch(path.stem)
        latest = path.absolute().with_stem(numbered[1]) if numbered else path.absolute()
        if latest.with_suffix("") in journalled and not _has_record(path):
            runs[latest.with_suffix("")].append(path)
        elif numbered and latest in listed and not _has_record(latest) and not _has_record(path):
            runs[latest].append(path)
        else:
            lone.append(path)
    is_lone = set(lone)
    in_order = [path for path in files.values() if path in is_lone]
    kept = _newest_formats([path for path in in_order if path.absolute() not in runs])
    found = []
    for path in in_order:
        if path in kept or path.absolute() in runs:
            place = Path(os.path.normpath(path.absolute())).parents[1] if is_truth(path) else path.with_suffix("")
            found.append((place, Entry(place.name, path, earlier=tuple(runs.get(path.absolute(), ())))))
    for place, camera in journalled.items():
        timeless = [path for path in runs[place] if path.suffix in _TIMELESS]
        found.append((place, Entry(camera.name, camera, earlier=tuple(p for p in runs[place] if p not in timeless))))
        if timeless:  # they have no place on the camera's clock
            name = f"{camera.name} (earlier runs)"
            found.append((place, Entry(name, timeless[-1], earlier=tuple(timeless[:-1]), camera=camera.name)))
    return found


def _run_number(path: Path) -> float:
    return int(numbered[2]) if (numbered := _SET_ASIDE.fullmatch(path.stem)) else float("inf")


def _has_record(path: Path) -> bool:
    return record_file(path, path.stem).exists()


def _newest_formats(paths: list[Path]) -> set[Path]:
    """A source that was tracked twice, to two formats, must not count twice."""
    newest: dict[Path, Path] = {}
    for path in paths:
        other = newest.setdefault(key := path.absolute().with_suffix(""), path)
        if path is not other and path.stat().st_mtime_ns > other.stat().st_mtime_ns:
            newest[key] = path
    kept = set(newest.values())
    _warn("a newer result in another format is counted in place of", [path.name for path in paths if path not in kept])
    return kept


def _names(places: Sequence[Path], entries: Sequence[Entry]) -> list[str]:
    """Where their own names collide, as many folders stand in front as tell them apart."""
    folders = [Path(os.path.abspath(place)).parts[1:-1] for place in places]  # noqa: PTH100 (links keep their names)
    parts = [(*folder, entry.name) for folder, entry in zip(folders, entries, strict=True)]
    names = [own[-1] for own in parts]
    for depth in range(2, max(map(len, parts), default=0) + 1):
        counts = Counter(names)
        names = ["_".join(own[-depth:]) if counts[name] > 1 else name for name, own in zip(names, parts, strict=True)]
    counts = Counter(names)
    files = [entry.files[-1] if entry.files else place for place, entry in zip(places, entries, strict=True)]
    return [str(file) if counts[name] > 1 else name for name, file in zip(names, files, strict=True)]
