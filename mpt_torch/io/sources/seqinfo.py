"""`seqinfo.ini`, and the names of the files beside it."""

import configparser
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote, unquote

from mpt_torch.io.tables.dialect import number, whole_number
from mpt_torch.io.tables.vocabulary import checked_name
from mpt_torch.system.text import one_line, read_text

FORMAT_VERSION = 1
FILES = {
    "detections": "det/det.txt",
    "embeddings": "det/embeddings.npy",
    "classes": "det/classes.txt",
    "warps": "cmc.txt",
    "times": "times.txt",
}


class VideoLink(NamedTuple):
    """Where the video of a sequence folder was. The second path holds if both are moved together."""

    absolute: str
    relative: str  # to the folder
    size: int  # its bytes, or 0 for a folder of images; a later recording under the same name has another

    @classmethod
    def of(cls, video: Path, folder: Path) -> "VideoLink":
        """The link from `folder` to `video`."""
        video = video.parent.resolve() / video.name
        try:
            relative = os.path.relpath(video, folder.resolve())
        except ValueError:  # another drive
            relative = str(video)
        return cls(str(video), Path(relative).as_posix(), video.stat().st_size if video.is_file() else 0)

    def find(self, folder: Path) -> Path | None:
        """The video, if it is still at one of its places."""
        for path in (Path(os.path.normpath(folder.resolve() / self.relative)), Path(self.absolute)):
            if (os.path.isfile(path) and path.stat().st_size == self.size) if self.size else os.path.isdir(path):  # noqa: PTH112, PTH113
                return path
        return None


@dataclass(frozen=True)
class SequenceInfo:
    """What a sequence folder says of itself."""

    frame_rate: float | None = None
    length: int | None = None
    images: str = "img1"
    stride: int = 1
    ours: bool = False
    size: tuple[int, int] | None = None  # height and width
    video: VideoLink | None = None
    class_names: dict[int, str] = field(default_factory=dict)


def _escaped(text: str) -> str:
    """Percent-encoded where an INI file would change it."""
    edges = (0, len(text) - 1)
    return "".join(
        quote(letter, errors="surrogateescape")
        if not letter.isprintable() or letter in "%#;'\"\u201c\u201d\u2212" or (letter == " " and at in edges)
        else letter
        for at, letter in enumerate(text)
    )


def _unescaped(text: str) -> str:
    return unquote(text, errors="surrogateescape")


def format_seqinfo(
    name: str,
    frame_rate: float | None,
    length: int,
    size: tuple[int, int] | None,
    stride: int,
    video: VideoLink | None = None,
    class_names: Mapping[int, str] | None = None,
) -> str:
    """MOTChallenge's section, then ours."""
    values = {"name": " ".join(name.split()), "seqLength": length}
    if frame_rate:
        values["frameRate"] = repr(float(frame_rate)).removesuffix(".0")
    if size:
        values["imWidth"], values["imHeight"] = size
    lines = "".join(f"{key}={value}\n" for key, value in values.items())
    text = f"[Sequence]\n{lines}\n[mpt]\nversion={FORMAT_VERSION}\nstride={stride}\n"
    if video:
        text += f"video={_escaped(video.absolute)}\nrelativeVideo={_escaped(video.relative)}\nvideoBytes={video.size}\n"
    if class_names:
        text += "\n[classes]\n" + "".join(f"{key}={_escaped(name)}\n" for key, name in sorted(class_names.items()))
    return text


def read_seqinfo(path: Path) -> SequenceInfo:
    """A ValueError names the file and what is wrong with it."""
    try:
        sections = _sections(read_text(path))
        ours, sequence = sections.get("mpt", {}), sections.get("sequence", sections[""])
        if ours.get("version", str(FORMAT_VERSION)) != str(FORMAT_VERSION):
            raise ValueError(f"format version {ours['version']} is unknown; this release reads {FORMAT_VERSION}")
        if not sequence and any(sections.values()):
            raise ValueError("it has no [Sequence] section")
        length = _number(sequence, "seqLength", whole=True)
        return SequenceInfo(
            _number(sequence, "frameRate") or None,
            None if length is None else int(length),
            sequence.get("imdir") or "img1",
            int(_number(ours, "stride", whole=True) or 1),
            bool(ours),
            _size(sequence),
            _video_link(ours),
            _class_names(sections.get("classes", {}), path),
        )
    except (configparser.Error, ValueError) as error:
        raise ValueError(f"{path}: {one_line(error)}") from None


def _size(sequence: dict[str, str]) -> tuple[int, int] | None:
    """Tracking does without it, so a size that is no number is as good as none."""
    try:
        height, width = (int(_number(sequence, key, whole=True) or 0) for key in ("imHeight", "imWidth"))
    except ValueError:
        return None
    return (height, width) if height and width else None


def _video_link(ours: dict[str, str]) -> VideoLink | None:
    if not (absolute := _unescaped(ours.get("video", ""))):
        return None
    relative = _unescaped(ours.get("relativevideo", "")) or absolute
    return VideoLink(absolute, relative, int(_number(ours, "videoBytes", whole=True) or 0))


def _class_names(section: dict[str, str], path: Path) -> dict[int, str]:
    return {int(whole_number(key, ".")): _unescaped(checked_name(name, path)) for key, name in section.items() if name}


def _sections(text: str) -> dict[str, dict[str, str]]:
    """Names are in lower case; what stands before any section is under the empty one."""
    parser = configparser.ConfigParser(interpolation=None, inline_comment_prefixes=("#", ";"))
    lines = [line.strip() for line in text.split("\n")]  # an indented line would continue the one before
    first = next((line for line in lines if line and line[0] not in "#;"), "")
    parser.read_string("\n".join(lines if first.startswith("[") else ["[ ]", *lines]), "the file")
    return {"": {}} | {
        name.strip().lower(): {key: value.strip("'\"\u201c\u201d") for key, value in parser[name].items()}
        for name in parser.sections()
    }


def _number(section: dict[str, str], key: str, whole: bool = False) -> float | None:
    if not (text := section.get(key.lower())):
        return None
    above, _, below = text.partition("/")  # FFmpeg gives rates such as 30000/1001
    try:
        # No camera's rate is in the thousands with a separator, and no length has decimals.
        decimal = "," if ("," in above) != whole else "."
        value = number(above.strip(), decimal) / number(below.strip() or "1", ".")
    except (ValueError, ZeroDivisionError):
        value = math.nan
    if not 0 <= value < math.inf or (whole and not value.is_integer()):
        raise ValueError(f"{key} must be a positive {'whole ' * whole}number, not {text!r}")
    return value
