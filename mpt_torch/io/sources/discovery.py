"""From the paths that a user names to the videos that they mean."""

import hashlib
import os
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from mpt_torch.io.sources.pairing import label_sources, pair_sources
from mpt_torch.io.sources.seqinfo import read_seqinfo
from mpt_torch.io.sources.source import (
    STRAY_FOLDERS,
    TABLE_SUFFIXES,
    VIDEO_SUFFIXES,
    Kind,
    Source,
    absolute,
    are_frames,
    file_source,
    is_render,
    is_sequence,
    read_sequence,
    table_kind,
)
from mpt_torch.io.tables.coco import is_coco
from mpt_torch.io.tables.yolo import is_label_folder
from mpt_torch.io.video.frames import IMAGE_SUFFIXES
from mpt_torch.system.listing import children
from mpt_torch.system.messages import why_missing

__all__ = ["VIDEO_SUFFIXES", "Source", "find_sources", "read_sequence"]
_MAX_NAME = 200  # bytes; file systems allow 255, and results add to a name


@dataclass
class _Search:
    """A walk through folders, which notes what it found in the tables that it met."""

    kinds: dict[Path, Kind] = field(default_factory=dict)
    stills: dict[Path, list[Path]] = field(default_factory=dict)
    spare: list[Path] = field(default_factory=list)  # YOLO labels and COCO JSON, which count only if there is no more

    def walk(self, folder: Path, above: tuple[Path, ...] = ()) -> Iterator[Source]:
        real = folder.resolve()
        if any(parent.is_relative_to(real) for parent in above):  # a link that leads back up
            return
        try:
            if is_sequence(folder):
                yield read_sequence(folder)
                return
            entries, has_labels = children(folder), is_label_folder(folder)
        except OSError as error:
            yield Source(folder.name, folder, error=f"{folder} cannot be read: {error.strerror}")
            return
        images, has_videos = [], False
        self.spare += [folder] * has_labels
        for path in entries:
            suffix = path.suffix.lower()
            if suffix in IMAGE_SUFFIXES:
                images.append(path)
            elif (suffix == ".txt" and has_labels) or path.name.endswith(".ground.csv"):  # a site's own tracks
                continue
            elif suffix == ".json" and path.is_file():
                self.spare += [path] * is_coco(path)
            elif os.path.isdir(path):  # noqa: PTH112 (Path's raises where there is no permission)
                if path.name.lower() not in STRAY_FOLDERS:
                    yield from self.walk(path, (*above, real))
            elif suffix in VIDEO_SUFFIXES | TABLE_SUFFIXES and not os.path.isfile(path):  # noqa: PTH113
                yield replace(file_source(path), error=f"{path} is a broken link, or not a file that can be read")
            elif suffix in VIDEO_SUFFIXES:
                has_videos = True
                yield file_source(path)
            elif suffix in TABLE_SUFFIXES:
                self.kinds[path] = table_kind(path)
                if self.kinds[path] != "stray":
                    yield file_source(path)
        if images and not has_videos:
            self.stills[folder] = images
            yield Source(folder.name, folder, frames=folder)

    def sources(self, folder: Path) -> list[Source]:
        before = len(self.spare)
        if not (found := list(self.walk(folder))):
            spare, self.spare = self.spare[before:], self.spare[:before]
            return [own for path in spare for own in (label_sources(path) if path.is_dir() else [file_source(path)])]
        names = {source.name.casefold() for source in found if source.frames and source.path not in self.stills}
        footage = [own for own in found if own.path not in self.stills or are_frames(self.stills[own.path], names)]
        return footage or found


def find_sources(paths: Sequence[Path], output: Path | None = None, detections: Path | None = None) -> list[Source]:
    """Every source in `paths`, each with a name of its own.

    Names depend neither on the order of `paths` nor on what earlier runs wrote, to `output` or elsewhere.
    `detections` is a file or folder of stored ones, which are paired with the videos among the sources.
    """
    search, named = _Search(), set()
    found: dict[tuple[Path, str], Source] = {}
    for given in paths:
        if not given.exists():
            raise FileNotFoundError(why_missing(given))
        named.add(path := absolute(given))
        if not (sources := search.sources(path) if path.is_dir() else [file_source(path)]):
            raise ValueError(f"{given} holds no video, images, sequence folder or detection file")
        found |= {(source.path, source.name): source for source in sources}
    kinds = {path: kind for path, kind in search.kinds.items() if path not in named}
    output = output.resolve() if output else None
    kept = _without_results(list(found.values()), kinds, named, output)
    if detections is not None:
        if not (videos := [own for own in kept if own.path != own.detections or own.path in named]):
            raise ValueError(f"{paths[0]} holds no video for --detections to go with")
        return pair_sources(with_distinct_names(videos), detections, output)
    dropped = sorted(kinds.keys() - {source.path for source in kept})
    if skipped := [path.name for path in dropped if kinds[path] == "stray" or path.parent.resolve() != output]:
        more = f" and {len(skipped) - 3} more" if len(skipped) > 3 else ""
        warnings.warn(f"skipped {', '.join(skipped[:3])}{more}: not detections, or earlier results", stacklevel=2)
    if search.spare:
        warnings.warn(f"skipped {search.spare[0]}; to use those detections, give them with --detections", stacklevel=2)
    return with_distinct_names(kept)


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

    unnamed = in_output - named
    # What a run set aside in the output folder is called <name>.<number>, and is no more an input than it was before.
    taken = {own.name.casefold() for own in found + with_distinct_names(found) if own.path not in kinds}
    taken |= {own.name.casefold() for own in found if own.path not in in_output}
    numbered = ((own, re.fullmatch(r"(.+)\.\d+", own.name.casefold())) for own in found if own.path in unnamed)
    aside = {own.path for own, match in numbered if match and match[1] in taken and (own.path in kinds or is_ours(own))}
    found = [source for source in found if source.path not in aside]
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
    names = {source.name.casefold() for source in inputs + with_distinct_names(inputs)}
    apart = in_output & kinds.keys() if output not in {path.resolve() for path in named} else set()
    reused = (ours - apart) & {source.path for source in found if source.name.casefold() not in names}
    kept = reused | {source.path for source in inputs}
    return [source for source in found if source.path in kept]


def with_distinct_names(sources: list[Source]) -> list[Source]:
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
