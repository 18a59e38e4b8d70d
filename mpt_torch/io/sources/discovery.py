"""From the paths that a user names to the videos that they mean."""

import hashlib
import os
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from mpt_torch.io.sources.file_kinds import STRAY_FOLDERS, Kind, are_frames, is_render, table_kind
from mpt_torch.io.sources.seqinfo import FILES, SequenceInfo, read_seqinfo
from mpt_torch.io.video.frames import IMAGE_SUFFIXES
from mpt_torch.system.listing import children

VIDEO_SUFFIXES = {
    *(".3gp", ".asf", ".avi", ".dav", ".flv", ".h264", ".h265", ".hevc", ".m2ts", ".m4v", ".mjpeg", ".mkv", ".mov"),
    *(".mp4", ".mpeg", ".mpg", ".mts", ".mxf", ".ogv", ".ts", ".vob", ".webm", ".wmv", ".y4m"),
}
TABLE_SUFFIXES = {".csv", ".jsonl", ".parquet", ".tsv", ".txt"}
_WORKBOOK_SUFFIXES = {".ods", ".xls", ".xlsx"}
_MAX_NAME = 200  # bytes; file systems allow 255, and results add to a name


@dataclass(frozen=True)
class Source:
    """One video: its frames, its stored detections, or both."""

    name: str
    path: Path
    frames: Path | None = None  # a video file or a folder of images
    detections: Path | None = None
    embeddings: Path | None = None
    warps: Path | None = None
    frame_rate: float | None = None
    length: int | None = None
    classes: Path | None = None
    times: Path | None = None
    stride: int = 1  # only frames 1, 1 + stride, ... were looked at for the stored detections
    paired: bool = False  # the detections were named apart from the frames, which give all else
    class_names: tuple[tuple[int, str], ...] = ()  # of a sequence folder, by class number
    missing_video: str | None = None  # the one that a sequence folder remembers, where it is there no more
    error: str | None = None  # why it cannot be tracked

    @property
    def files(self) -> list[Path]:
        """Every file, or folder of images, that is read for it."""
        paths = [self.frames, *(getattr(self, part) for part in FILES)]
        return [path for path in paths if path] + [info for info in [self.path / "seqinfo.ini"] if info.is_file()]


def _absolute(path: Path) -> Path:
    """Links keep their own names."""
    return path.resolve() if ".." in path.parts else path.absolute()


def read_sequence(folder: Path) -> Source:
    """A MOTChallenge sequence folder. What is wrong with its seqinfo.ini is left in `error`."""
    info, error = SequenceInfo(), None
    try:
        info = read_seqinfo(folder / "seqinfo.ini") if (folder / "seqinfo.ini").exists() else info
    except (ValueError, OSError) as problem:
        error = str(problem)
    images = folder / info.images
    has_images = images.is_dir() and any(path.suffix.lower() in IMAGE_SUFFIXES for path in images.iterdir())
    frames = images if has_images else next(iter(children(folder, VIDEO_SUFFIXES)), None)
    if frames is None and info.video:
        frames = info.video.find(folder)
    stored = {part: folder / name for part, name in FILES.items() if os.path.lexists(folder / name)}
    if frames is None and "detections" not in stored:
        error = error or f"{folder} has neither det/det.txt nor frames"
    source = Source(_absolute(folder).name, folder, frames, frame_rate=info.frame_rate, length=info.length)
    missing = info.video.absolute if info.video and frames is None else None
    source = replace(source, class_names=tuple(info.class_names.items()), missing_video=missing)
    return replace(source, stride=info.stride, error=error, **stored)  # type: ignore[arg-type]


def _file(path: Path) -> Source:
    if path.suffix.lower() in TABLE_SUFFIXES:
        return Source(path.stem, path, detections=path)
    if path.suffix.lower() in _WORKBOOK_SUFFIXES:
        return Source(path.stem, path, detections=path, error=f"{path} is a workbook; save its sheet as CSV")
    return Source(path.stem, path, frames=path)


@dataclass
class _Search:
    """A walk through folders, which notes what it found in the tables that it met."""

    kinds: dict[Path, Kind] = field(default_factory=dict)
    stills: dict[Path, list[Path]] = field(default_factory=dict)

    def walk(self, folder: Path, above: tuple[Path, ...] = ()) -> Iterator[Source]:
        real = folder.resolve()
        if any(parent.is_relative_to(real) for parent in above):  # a link that leads back up
            return
        try:
            if any((folder / name).exists() for name in (FILES["detections"], "seqinfo.ini", "gt/gt.txt")):
                yield read_sequence(folder)
                return
            entries = children(folder)
        except OSError as error:
            yield Source(folder.name, folder, error=f"{folder} cannot be read: {error.strerror}")
            return
        images, has_videos = [], False
        for path in entries:
            suffix = path.suffix.lower()
            if suffix in IMAGE_SUFFIXES:
                images.append(path)
            elif os.path.isdir(path):  # noqa: PTH112 (Path's raises where there is no permission)
                if path.name.lower() not in STRAY_FOLDERS:
                    yield from self.walk(path, (*above, real))
            elif suffix in VIDEO_SUFFIXES | TABLE_SUFFIXES and not os.path.isfile(path):  # noqa: PTH113
                yield replace(_file(path), error=f"{path} is a broken link, or not a file that can be read")
            elif suffix in VIDEO_SUFFIXES:
                has_videos = True
                yield _file(path)
            elif suffix in TABLE_SUFFIXES:
                self.kinds[path] = table_kind(path)
                if self.kinds[path] != "stray":
                    yield _file(path)
        if images and not has_videos:
            self.stills[folder] = images
            yield Source(folder.name, folder, frames=folder)

    def sources(self, folder: Path) -> list[Source]:
        found = list(self.walk(folder))
        names = {source.name.casefold() for source in found if source.frames and source.path not in self.stills}
        footage = [own for own in found if own.path not in self.stills or are_frames(self.stills[own.path], names)]
        return footage or found


def find_sources(paths: Sequence[Path], output: Path | None = None, detections: Path | None = None) -> list[Source]:
    """Every source in `paths`, each with a name of its own.

    Names depend neither on the order of `paths` nor on what earlier runs wrote, to `output` or elsewhere.
    """
    search, named = _Search(), set()
    found: dict[Path, Source] = {}
    for given in paths:
        if not given.exists():
            raise FileNotFoundError(f"{given} does not exist")
        named.add(path := _absolute(given))
        if not (sources := search.sources(path) if path.is_dir() else [_file(path)]):
            raise ValueError(f"{given} holds no video, images, sequence folder or detection file")
        found |= {source.path: source for source in sources}
    kinds = {path: kind for path, kind in search.kinds.items() if path not in named}
    output = output.resolve() if output else None
    kept = _without_results(list(found.values()), kinds, named, output)
    dropped = sorted(kinds.keys() - {source.path for source in kept})
    if skipped := [path.name for path in dropped if kinds[path] == "stray" or path.parent.resolve() != output]:
        more = f" and {len(skipped) - 3} more" if len(skipped) > 3 else ""
        warnings.warn(f"skipped {', '.join(skipped[:3])}{more}: not detections, or earlier results", stacklevel=2)
    if detections is None:
        return _distinct(kept)
    return [replace(own, detections=_absolute(detections), paired=True) for own in _distinct(kept)]


def _without_results(
    found: list[Source], kinds: dict[Path, Kind], named: set[Path], output: Path | None
) -> list[Source]:
    """Drop what looks like our output, if it bears another source's name or lies in a folder kept for output."""
    tables = {path.with_suffix("") for path in kinds}
    in_output = {source.path for source in found if output and source.path.parent.resolve() == output}

    def is_ours(source: Source) -> bool:
        if (path := source.path) in named or source.error:
            return False
        if path in kinds:
            return kinds[path] == "result" or (kinds[path] == "empty" and path in in_output)
        if path.suffix == ".mp4":
            return (path in in_output or path.with_suffix("") in tables) and is_render(path)
        return path in in_output and (path / "seqinfo.ini").is_file() and read_seqinfo(path / "seqinfo.ini").ours

    ours = {source.path for source in found if is_ours(source)}
    inputs = [source for source in found if source.path not in ours]
    footage = {source.name.casefold() for source in inputs if source.path not in kinds}
    only_footage = footage and not any(kind in ("detections", "numbered") for kind in kinds.values())

    def is_foreign(source: Source) -> bool:
        """Another tracker's result, or an empty note. In the output folder it would be overwritten, so it stays."""
        kind, namesake = kinds.get(source.path), source.name.casefold() in footage
        if kind == "empty":
            return namesake or bool(only_footage)
        return kind == "numbered" and namesake and source.path not in in_output

    inputs = [source for source in inputs if not is_foreign(source)]
    names = {source.name.casefold() for source in inputs + _distinct(inputs)}
    apart = in_output & kinds.keys() if output not in {path.resolve() for path in named} else set()
    reused = (ours - apart) & {source.path for source in found if source.name.casefold() not in names}
    kept = reused | {source.path for source in inputs}
    return [source for source in found if source.path in kept]


def _distinct(sources: list[Source]) -> list[Source]:
    """Colliding names take their suffix if they share a folder, then as many folders in front as tell them apart."""
    siblings = Counter((source.path.parent, source.name.casefold()) for source in sources)
    stems = [
        f"{source.name}_{source.path.suffix[1:]}"
        if siblings[source.path.parent, source.name.casefold()] > 1 and source.name != source.path.name
        else source.name
        for source in sources
    ]
    names, depths = list(stems), [0] * len(sources)
    while True:
        counts = Counter(name.casefold() for name in names)
        plain = Counter(name.casefold() for name, depth in zip(names, depths, strict=True) if not depth)
        longer = [
            index
            for index, name in enumerate(names)
            if (counts if depths[index] else plain)[name.casefold()] > 1  # a name of its own yields to no made one
            and depths[index] < len(sources[index].path.parts) - 2
        ]
        if not longer:
            break
        for index in longer:
            depths[index] += 1
            names[index] = "_".join([*sources[index].path.parent.parts[-depths[index] :], stems[index]])
    for index, name in enumerate(names):
        if counts[name.casefold()] > 1 or (depths[index] and len(os.fsencode(name)) > _MAX_NAME):
            names[index] = f"{stems[index]}_{hashlib.sha256(os.fsencode(sources[index].path)).hexdigest()[:8]}"
    return [replace(source, name=name) for source, name in zip(sources, names, strict=True)]
