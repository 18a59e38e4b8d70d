"""Telling that a video file was cut short. FFmpeg reads such a file as far as it goes and reports nothing."""

import struct
from pathlib import Path
from typing import BinaryIO

_MP4_BOXES = {b"ftyp", b"moov", b"mdat", b"moof", b"free", b"skip", b"wide", b"uuid", b"sidx", b"styp", b"mfra"}
_MATROSKA_SEGMENT = bytes.fromhex("18538067")
_ASF_PROPERTIES = bytes.fromhex("a1dcab8c47a9cf118ee400c00c205365")
_FLV_SIZE = b"\x00\x08filesize\x00"
_HEAD = 1 << 16  # bytes that are searched for a header


def shortfall(path: Path, format_name: str) -> str | None:
    """What the file lacks, if it is shorter than its own structure says. `format_name` is FFmpeg's."""
    if (measure := _MEASURES.get(format_name)) is None:
        return None
    size = path.stat().st_size
    with path.open("rb") as file:
        expected = measure(file)
    return f"it has {size:,} bytes of at least {expected:,}" if expected > size else None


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


def _transport_end(file: BinaryIO) -> int:
    """The end of the last packet that was begun. Each has a sync byte, after 4 bytes of time code from camcorders."""
    head, size = _read_at(file, 0, 2048), file.seek(0, 2)
    for packet, prefix in ((188, 0), (192, 4)):
        syncs = head[prefix::packet]
        if syncs and set(syncs) == {0x47}:
            return size + -size % packet if _read_at(file, size - size % packet + prefix, 1) == b"\x47" else size
    return 0


def _asf_end(file: BinaryIO) -> int:
    """The size in the file's properties, which means nothing in a broadcast."""
    properties = _read_at(file, 0, _HEAD).partition(_ASF_PROPERTIES)[2]
    return int.from_bytes(properties[24:32], "little") if len(properties) > 72 and not properties[72] & 1 else 0


def _flv_end(file: BinaryIO) -> int:
    """The size in the metadata, if there is one."""
    value = _read_at(file, 0, _HEAD).partition(_FLV_SIZE)[2][:8]
    size = struct.unpack(">d", value)[0] if len(value) == 8 else 0
    return int(size) if 0 < size < 2**63 else 0


_MEASURES = {
    "mov": _mp4_end,
    "avi": _avi_end,
    "matroska": _matroska_end,
    "mpegts": _transport_end,
    "asf": _asf_end,
    "flv": _flv_end,
}
