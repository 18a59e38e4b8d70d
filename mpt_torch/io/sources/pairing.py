"""Finding each video's stored detections in what `--detections` names."""

import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from mpt_torch.io.sources.seqinfo import FILES
from mpt_torch.io.sources.source import (
    DETECTION_SUFFIXES,
    STRAY_FOLDERS,
    VIDEO_SUFFIXES,
    Source,
    absolute,
    file_source,
    read_sequence,
    table_kind,
)
from mpt_torch.io.tables.coco import is_coco
from mpt_torch.io.tables.frame_names import ANY
from mpt_torch.io.tables.yolo import find_class_names, is_label_folder, videos_in
from mpt_torch.system.listing import children
from mpt_torch.system.messages import why_missing


def label_sources(folder: Path) -> list[Source]:
    """A source for each video that a folder of YOLO labels is of."""
    whole = Source(_title(folder), folder, detections=folder, class_list=find_class_names(folder))
    videos = [video for video in videos_in(folder) if video != ANY]
    return [replace(whole, name=video, aliases=(video.casefold(),)) for video in videos] or [whole]


def _title(folder: Path) -> str:
    """`cam/labels` is named `cam`."""
    return folder.parent.name if folder.name.lower() == "labels" else folder.name


def pair_sources(videos: Sequence[Source], given: Path, output: Path | None = None) -> list[Source]:
    """`videos` with their detections in `given`. One that has none there gets an `error`."""
    if not given.exists():
        raise FileNotFoundError(why_missing(given))
    path = absolute(given)
    if table := next((own.path for own in videos if own.path == own.detections), None):
        raise ValueError(f"{table} is no video; name the video as the source, and the detections with --detections")
    if path.is_file():
        if len(videos) > 1 and path.suffix.lower() != ".json":
            raise ValueError(
                f"{given} is one file, but there are {len(videos)} videos; "
                "give --detections a folder of files that are named after them"
            )
        if (stored := file_source(path)).frames:
            raise ValueError(f"--detections takes {', '.join(sorted(DETECTION_SUFFIXES))} or a folder, not {given}")
        return [_paired(video, stored, alone=len(videos) == 1) for video in videos]

    found = list(_stored_in(path, output))
    by_name = defaultdict(list)
    for stored in found:
        by_name[stored.name.casefold()].append(stored)
    chosen = [_best(video, by_name) for video in videos]
    if len(videos) == 1 and not chosen[0]:  # the folder itself, or the only labels in it, may be its own
        labels = {stored.path: stored for stored in found if stored.path == stored.detections and stored.path.is_dir()}
        itself = [stored for stored in found if stored.path == path][:1]
        chosen = [itself or (list(labels.values()) if len(labels) == 1 else [])]
    claims = defaultdict(list)
    for video, own in zip(videos, chosen, strict=True):
        if len(own) == 1:
            claims[own[0]].append(video)
    return [_settled(video, own, claims, given) for video, own in zip(videos, chosen, strict=True)]


def _stored_in(folder: Path, output: Path | None, above: tuple[Path, ...] = ()) -> Iterator[Source]:
    """Tables, COCO JSON, sequence folders and label folders, to any depth."""
    if (real := folder.resolve()) in above:
        return
    if (folder / FILES["detections"]).exists():
        yield read_sequence(folder)
        return
    if has_labels := is_label_folder(folder):
        yield from (sources := label_sources(folder))
        if _title(folder).casefold() not in {own.name.casefold() for own in sources}:
            yield replace(sources[0], name=_title(folder))
    for path in children(folder):
        suffix = path.suffix.lower()
        if suffix == ".txt" and has_labels:
            continue
        if os.path.isdir(path):  # noqa: PTH112 (Path's raises where there is no permission)
            if path.name.lower() not in STRAY_FOLDERS and os.access(path, os.R_OK | os.X_OK):
                yield from _stored_in(path, output, (*above, real))
        elif suffix in DETECTION_SUFFIXES and not (real == output and suffix != ".json" and _is_result(path)):
            stem = Path(path.stem)  # cam.mp4.csv is cam's too
            yield replace(file_source(path), name=stem.stem if stem.suffix.lower() in VIDEO_SUFFIXES else path.stem)


def _is_result(path: Path) -> bool:
    return path.is_file() and table_kind(path) in ("result", "empty")


def _names(video: Source) -> tuple[str, ...]:
    """What a video may be called elsewhere, the most telling first."""
    names = [video.name, video.path.name if video.path.is_dir() else video.path.stem]
    if video.frames and video.frames.is_file():
        names.append(video.frames.stem)
    return tuple(dict.fromkeys(name.casefold() for name in names))


def _best(video: Source, by_name: dict[str, list[Source]]) -> list[Source]:
    """Those with the video's name, and among them those whose folders are named most like the video's."""
    named = next((by_name[name] for name in _names(video) if name in by_name), [])

    def merit(stored: Source) -> tuple[bool, int]:
        return len(named) > 1 and _holds_detections(stored), _likeness(video, stored)

    merits = [merit(stored) for stored in named]
    return [stored for stored, own in zip(named, merits, strict=True) if own == max(merits)]


def _holds_detections(stored: Source) -> bool:
    """Notes and results may bear a video's name as well."""
    if not stored.path.is_file():
        return stored.path.is_dir()
    if stored.path.suffix.lower() == ".json":
        return is_coco(stored.path)
    return table_kind(stored.path) in ("detections", "numbered")


def _likeness(video: Source, stored: Source) -> int:
    """How many of the folders just above both have the same names."""
    pairs = zip(video.path.parents, stored.path.parents, strict=False)
    same = [one.name.casefold() == other.name.casefold() for one, other in pairs]
    return [*same, False].index(False)


def _settled(video: Source, found: list[Source], claims: dict[Source, list[Source]], given: Path) -> Source:
    name = video.path.name if video.path.is_dir() else video.path.stem
    if not found:
        error = f"{given} holds no detections for it, such as {name}.csv, {name}.json or the labels {name}_1.txt"
    elif len(found) > 1:
        error = f"both {found[0].path} and {found[1].path} may be its detections; keep one"
    elif rivals := [
        own for own in claims[found[0]] if own != video and _claim(own, found[0]) >= _claim(video, found[0])
    ]:
        error = f"{found[0].path} may as well be of {rivals[0].path}; name its own detections {video.name}"
    else:
        return _paired(video, found[0], alone=True)
    return replace(video, error=video.error or error)


def _claim(video: Source, stored: Source) -> tuple[bool, int]:
    return video.name.casefold() == stored.name.casefold(), _likeness(video, stored)


def _paired(video: Source, stored: Source, alone: bool) -> Source:
    """All that goes with detections comes from `stored`; what is known of the frames stays, unless it has its own."""
    return replace(
        video,
        detections=stored.detections,
        embeddings=stored.embeddings,
        classes=stored.classes,
        class_names=stored.class_names,
        class_list=stored.class_list,
        stride=stored.stride,
        warps=video.warps or stored.warps,
        aliases=_names(video) + (ANY,) * alone,
        paired=video.frames is not None,
        error=video.error or stored.error,
    )
