"""A source: one video, the files that belong to it, and telling sources from the other things in a folder."""

import os
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from mpt_torch.io.sources.seqinfo import FILES, SequenceInfo, read_seqinfo
from mpt_torch.io.tables.column_order import OUR_ROW
from mpt_torch.io.tables.columns import named_columns
from mpt_torch.io.tables.dialect import readings
from mpt_torch.io.tables.frame_names import ANY
from mpt_torch.io.tables.mot import has_class_names
from mpt_torch.io.tables.reading import open_table
from mpt_torch.io.tables.results import FIELDS
from mpt_torch.io.video.frames import IMAGE_SUFFIXES
from mpt_torch.io.video.pieces import Recording
from mpt_torch.system.listing import children
from mpt_torch.system.messages import explain

VIDEO_SUFFIXES = {
    *(".3gp", ".asf", ".avi", ".dav", ".flv", ".h264", ".h265", ".hevc", ".m2ts", ".m4v", ".mjpeg", ".mkv", ".mov"),
    *(".mp4", ".mpeg", ".mpg", ".mts", ".mxf", ".ogv", ".ts", ".vob", ".webm", ".wmv", ".y4m"),
}
TABLE_SUFFIXES = {".csv", ".jsonl", ".parquet", ".tsv", ".txt"}
DETECTION_SUFFIXES = TABLE_SUFFIXES | {".json"}
_WORKBOOK_SUFFIXES = {".ods", ".xls", ".xlsx"}


@dataclass(frozen=True)
class Source:
    """One video: its frames, its stored detections, or both."""

    name: str
    path: Path
    frames: Path | None = None  # a video file or a folder of images
    detections: Path | None = None  # a table, COCO JSON or a folder of YOLO labels
    embeddings: Path | None = None
    warps: Path | None = None
    frame_rate: float | None = None
    length: int | None = None
    classes: Path | None = None
    times: Path | None = None
    stride: int = 1  # only frames 1, 1 + stride, ... were looked at for the stored detections
    paired: bool = False  # the detections were named apart from the frames, which give all else
    class_names: tuple[tuple[int, str], ...] = ()  # of a sequence folder, by class number
    class_list: Path | None = None  # the file that names the classes of YOLO labels
    aliases: tuple[str, ...] = (ANY,)  # what it is called in detections that may be of several videos
    size: tuple[int, int] | None = None  # height and width, as a sequence folder states them
    missing_video: str | None = None  # the one that a sequence folder remembers, where it is there no more
    error: str | None = None  # why it cannot be tracked
    pieces: tuple[Path, ...] = ()  # the files of a recording; the other paths here are then those of one of them
    recording: Recording | None = None  # those files in order, once they have been surveyed
    clock_start: float | None = None  # the Unix time of its first frame
    clock_origin: str | None = None  # where that is from: "site file", "names" or "metadata"
    notes: tuple[str, ...] = ()  # on its pieces and its clock, for the user

    @property
    def footage(self) -> Path | Recording | None:
        """What its frames are decoded from."""
        return self.recording if self.recording and self.recording.is_video else self.frames

    @property
    def remembers_video(self) -> bool:
        """Whether its frames are those that a folder from `mpt detect` was made of, and lie elsewhere."""
        return self.frames is not None and not self.paired and not self.frames.is_relative_to(self.path)

    @property
    def files(self) -> list[Path]:
        """Every file, or folder of images, that is read for it."""
        paths = [self.frames, *(getattr(self, part) for part in FILES), self.class_list, *self.pieces]
        return [path for path in paths if path] + [info for info in [self.path / "seqinfo.ini"] if info.is_file()]


def absolute(path: Path) -> Path:
    """Links keep their own names."""
    return path.resolve() if ".." in path.parts else path.absolute()


def is_sequence(folder: Path) -> bool:
    """Whether a folder is laid out as MOTChallenge's are."""
    return any((folder / name).exists() for name in (FILES["detections"], "seqinfo.ini", "gt/gt.txt"))


def read_sequence(folder: Path) -> Source:
    """A MOTChallenge sequence folder. What is wrong with its seqinfo.ini is left in `error`."""
    info, error = SequenceInfo(), None
    try:
        info = read_seqinfo(folder / "seqinfo.ini") if (folder / "seqinfo.ini").exists() else info
    except (ValueError, OSError) as problem:
        error = explain(problem)
    images = folder / info.images
    has_images = images.is_dir() and any(path.suffix.lower() in IMAGE_SUFFIXES for path in images.iterdir())
    frames = images if has_images else next(iter(children(folder, VIDEO_SUFFIXES)), None)
    if frames is None and info.video:
        frames = info.video.find(folder)
    stored = {part: folder / name for part, name in FILES.items() if os.path.lexists(folder / name)}
    if frames is None and "detections" not in stored:
        error = error or f"{folder} has neither det/det.txt nor frames"
    source = Source(absolute(folder).name, folder, frames, frame_rate=info.frame_rate, length=info.length)
    missing = info.video.absolute if info.video and frames is None else None
    source = replace(source, class_names=tuple(info.class_names.items()), missing_video=missing, size=info.size)
    return replace(source, stride=info.stride, error=error, **stored)  # type: ignore[arg-type]


def file_source(path: Path) -> Source:
    """A video or a detection file, by its suffix."""
    if path.suffix.lower() in DETECTION_SUFFIXES:
        return Source(path.stem, path, detections=path)
    if path.suffix.lower() in _WORKBOOK_SUFFIXES:
        return Source(path.stem, path, detections=path, error=f"{path} is a workbook; save its sheet as CSV")
    return Source(path.stem, path, frames=path)


STRAY_FOLDERS = {"thumbnails", "thumbnail", "thumbs", "thmbnl", "@eadir", "__macosx", "$recycle.bin", "lost+found"}
_STRAY_TABLES = {"cmc", "gt"}

Kind = Literal["stray", "empty", "detections", "numbered", "result"]


def table_kind(path: Path) -> Kind:
    """`numbered` rows have ids, and a `result` is laid out as ours are; either may still be meant as detections."""
    try:
        table = open_table(path)
    except (ValueError, OSError):
        return "detections"  # reading it will say what is wrong
    if path.stem.lower() in _STRAY_TABLES:
        return "stray"
    row = table.layout.first_row
    if any(tuple(cells[: len(FIELDS)]) == FIELDS for cells in table.headings) or OUR_ROW.fullmatch(",".join(row)):
        return "result"
    if not table.headings and not table.width:
        return "empty"
    if any(len(found := named_columns(cells)) >= 4 and found.keys() & {"left", "centre x"} for cells in table.headings):
        return "detections"
    if sum(bool(readings(cell)) for cell in row) < 6 and table.width < 7:
        return "stray"
    if table.headings and not re.fullmatch(r"\d+([.,]0*(e\+\d+)?)?", row[table.layout.margin]):
        return "stray"  # an index or a sensor's log: other names, and no frame number
    return "numbered" if row[1].isdigit() else "detections"


def names_its_classes(detections: Path) -> bool:
    """Whether stored detections may have class names of their own, so that `car` need not be COCO's number."""
    if detections.is_dir() or detections.suffix.lower() == ".json":
        return True
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return has_class_names(detections)
    except (ValueError, OSError):
        return False  # reading it will say what is wrong


def are_frames(images: Sequence[Path], names: set[str]) -> bool:
    """Whether `images` are footage: several, numbered, and not previews named after the sources `names`."""
    stems = (re.split(r"\.|[-_ ](?:thumb|poster|preview)", image.name.casefold())[0] for image in images)
    own = [image for image, stem in zip(images, stems, strict=True) if stem not in names]
    return sum(bool(re.search(r"\d", image.stem)) for image in own) > max(1, len(images) / 2)


def is_render(path: Path) -> bool:
    """Whether a video was drawn by us."""
    import av

    from mpt_torch.io.video.encoding import COMMENT

    try:
        with av.open(str(path), metadata_errors="ignore") as container:
            return container.metadata.get("comment") == COMMENT
    except (av.FFmpegError, OSError):
        return False
