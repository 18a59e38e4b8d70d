"""From the paths that a user names to the videos that they mean."""

import configparser
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

VIDEO_SUFFIXES = {".avi", ".flv", ".m4v", ".mkv", ".mov", ".mp4", ".mpeg", ".mpg", ".mts", ".ts", ".webm", ".wmv"}
IMAGE_SUFFIXES = {".bmp", ".jpeg", ".jpg", ".png", ".tif", ".tiff", ".webp"}
TABLE_SUFFIXES = {".csv", ".tsv", ".txt"}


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


def natural_key(path: Path) -> list[int | str]:
    """Sorts 2.jpg before 10.jpg."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", path.name.lower()))]


def children(folder: Path, suffixes: set[str] | None = None) -> list[Path]:
    """What a folder shows, in natural order."""
    shown = (path for path in folder.iterdir() if not path.name.startswith("."))
    return sorted((path for path in shown if suffixes is None or path.suffix.lower() in suffixes), key=natural_key)


def find_sources(paths: Sequence[Path]) -> list[Source]:
    """Every source in `paths`, each with a name of its own."""
    sources: list[Source] = []
    for path in paths:
        if not path.exists():
            raise FileNotFoundError(f"{path} does not exist")
        if not (found := list(_search(path.absolute()))):
            raise ValueError(f"{path} holds no video, images, sequence folder or detection file")
        sources += found
    return _distinct(sources)


def _search(path: Path) -> Iterator[Source]:
    if not path.is_dir():
        table = path.suffix.lower() in TABLE_SUFFIXES
        yield Source(path.stem, path, detections=path) if table else Source(path.stem, path, frames=path)
    elif (path / "det/det.txt").exists() or (path / "seqinfo.ini").exists():
        yield read_sequence(path)
    else:
        nested = [
            source
            for child in children(path)
            if child.is_dir() or child.suffix.lower() in VIDEO_SUFFIXES | TABLE_SUFFIXES
            for source in _search(child)
        ]
        if children(path, IMAGE_SUFFIXES) and not any(source.frames for source in nested):
            yield Source(path.resolve().name, path, frames=path)
        else:
            yield from nested


def read_sequence(folder: Path) -> Source:
    """A MOTChallenge sequence folder."""
    parser = configparser.ConfigParser(interpolation=None)
    try:
        parser.read(folder / "seqinfo.ini", encoding="utf-8-sig")
        rate = parser.getfloat("Sequence", "frameRate", fallback=None)
        length = parser.getint("Sequence", "seqLength", fallback=None)
    except (configparser.Error, ValueError) as error:
        raise ValueError(f"{folder / 'seqinfo.ini'}: {error}") from None
    images = folder / parser.get("Sequence", "imDir", fallback="img1")
    frames = images if images.is_dir() else next(iter(children(folder, VIDEO_SUFFIXES)), None)
    detections, embeddings, warps = (
        folder / name if (folder / name).exists() else None for name in ("det/det.txt", "det/embeddings.npy", "cmc.txt")
    )
    return Source(folder.resolve().name, folder, frames, detections, embeddings, warps, rate, length)


def _distinct(sources: list[Source]) -> list[Source]:
    """Colliding names take their folder's name in front, and a number if that is not enough."""
    counts = Counter(source.name.casefold() for source in sources)
    taken = {name for name, count in counts.items() if count == 1}
    named = []
    for source in sources:
        name = source.name
        if counts[name.casefold()] > 1:
            name = stem = f"{source.path.parent.name}_{name}"
            number = 1
            while name.casefold() in taken:
                number += 1
                name = f"{stem}_{number}"
            taken.add(name.casefold())
        named.append(replace(source, name=name))
    return named
