"""`seqinfo.ini`, and the names of the files beside it."""

import configparser
import math
from dataclasses import dataclass
from pathlib import Path

from mpt_torch.io.tables.dialect import number
from mpt_torch.system.text import read_text

FORMAT_VERSION = 1
FILES = {
    "detections": "det/det.txt",
    "embeddings": "det/embeddings.npy",
    "classes": "det/classes.txt",
    "warps": "cmc.txt",
    "times": "times.txt",
}


@dataclass(frozen=True)
class SequenceInfo:
    """What a sequence folder says of itself."""

    frame_rate: float | None = None
    length: int | None = None
    images: str = "img1"
    stride: int = 1
    ours: bool = False


def format_seqinfo(name: str, frame_rate: float | None, length: int, size: tuple[int, int] | None, stride: int) -> str:
    """MOTChallenge's section, then ours."""
    values = {"name": " ".join(name.split()), "seqLength": length}
    if frame_rate:
        values["frameRate"] = repr(float(frame_rate)).removesuffix(".0")
    if size:
        values["imWidth"], values["imHeight"] = size
    lines = "".join(f"{key}={value}\n" for key, value in values.items())
    return f"[Sequence]\n{lines}\n[mpt]\nversion={FORMAT_VERSION}\nstride={stride}\n"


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
        )
    except (configparser.Error, ValueError) as error:
        raise ValueError(f"{path}: {' '.join(str(error).split())}") from None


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
