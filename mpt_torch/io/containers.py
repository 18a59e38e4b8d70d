"""Telling that a video file was cut short. FFmpeg reads such a file as far as it goes and reports nothing."""

from pathlib import Path
from typing import BinaryIO

_MP4_BOXES = {b"ftyp", b"moov", b"mdat", b"moof", b"free", b"skip", b"wide", b"uuid", b"sidx", b"styp", b"mfra"}
_MATROSKA_SEGMENT = bytes.fromhex("18538067")


def check_whole(path: Path, format_name: str) -> None:
    """Raise if the file is shorter than its own structure says. `format_name` is FFmpeg's."""
    measure = {"mov": _mp4_end, "avi": _avi_end, "matroska": _matroska_end}.get(format_name.split(",")[0])
    if measure is None:
        return
    size = path.stat().st_size
    with path.open("rb") as file:
        expected = measure(file)
    if expected > size:
        raise ValueError(f"{path} is truncated: it has {size:,} bytes of at least {expected:,}")


def _read_at(file: BinaryIO, position: int, count: int) -> bytes:
    file.seek(min(position, file.seek(0, 2)))
    return file.read(count)


def _mp4_end(file: BinaryIO) -> int:
    """The end of the last top-level box. Phones append data of their own, which is no box."""
    end = 0
    while (header := _read_at(file, end, 16))[4:8] in _MP4_BOXES:
        length = int.from_bytes(header[:4])
        length = int.from_bytes(header[8:]) if length == 1 else length
        if length < 8:  # 0 stands for the rest of the file
            break
        end += length
    return end


def _avi_end(file: BinaryIO) -> int:
    """The end of the last RIFF chunk; files past a gigabyte have several."""
    end = 0
    while (header := _read_at(file, end + end % 2, 8))[:4] == b"RIFF":
        if (length := int.from_bytes(header[4:], "little")) in (0, 2**32 - 1):  # written to a pipe
            break
        end += end % 2 + 8 + length
    return end


def _matroska_end(file: BinaryIO) -> int:
    """The end of the segment, or 0 for a live recording, which does not state it."""
    head = _read_at(file, 0, 256)
    start = head.find(_MATROSKA_SEGMENT) + 4
    if start < 4 or start >= len(head) or not head[start]:
        return 0
    width = 9 - head[start].bit_length()
    unknown = 2 ** (7 * width) - 1
    length = int.from_bytes(head[start : start + width]) & unknown
    return 0 if length == unknown else start + width + length
