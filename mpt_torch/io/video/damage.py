"""Telling that a video is cut short or damaged, and which frames are lost. FFmpeg reads on and reports nothing."""

import heapq
import re
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO, NamedTuple

import av
from av.container import InputContainer

HINT = "--skip-damaged tracks what can be decoded"
_MP4_BOXES = {b"ftyp", b"moov", b"mdat", b"moof", b"free", b"skip", b"wide", b"uuid", b"sidx", b"styp", b"mfra"}
_MATROSKA_SEGMENT = bytes.fromhex("18538067")
_ASF_PROPERTIES = bytes.fromhex("a1dcab8c47a9cf118ee400c00c205365")
_FLV_SIZE = b"\x00\x08filesize\x00"
_HEAD = 1 << 16  # bytes that are searched for a header
_FRAMING = 128  # bytes between two packets that headers can account for
_DELAY = 4  # packets by which a jump in time can trail its cause, where frames are reordered
_MISSING_END = 0.25  # seconds, beyond one frame, by which a stated duration may be wrong
# These decoders mark a frame that they had to patch. The others paint over damage unless told to stop at any flaw.
_MARKING = {"h264", "mpeg1video", "mpeg2video", "mpeg4", "h263", "flv", "msmpeg4", "msmpeg4v2", "wmv1", "wmv2"}
_HEVC_SEI, _HEVC_RESERVED = (39, 40), 41  # types of unit
_MOST_FAILURES = 1000  # of reading the next packet, in a row


class Gap(NamedTuple):
    """Frames `first` to `last`, from `start` to `end` seconds. `last` is None if the rest of the video is lost."""

    first: int
    last: int | None  # before `first` where damage was met but no frame is known to be lost
    start: float
    end: float

    def describe(self) -> str:
        """A sentence for the user."""
        start, end = _clock(self.start), _clock(self.end)
        if self.last is None:
            return f"the frames from {self.first} on ({start}) are missing or damaged"
        if self.last < self.first:
            return f"there is damage near frame {self.first} ({start}), where frames may be missing"
        if self.last == self.first:
            return f"frame {self.first} ({start}) is damaged and was skipped"
        return f"frames {self.first} to {self.last} ({start} to {end}) are damaged and were skipped"


@dataclass
class ReadLog:
    """Filled in as `decode_frames` goes."""

    gaps: list[Gap] = field(default_factory=list)
    last_number: int = 0  # the last frame that was reached, even if a stride passed over it
    last_time: float = 0.0
    on_gpu: bool = False  # whether a GPU decoded any frame
    gpu_failure: str | None = None  # why the CPU took over from one

    def lose(self, first: int, last: int | None, start: float, end: float) -> None:
        """Add a gap, as part of the one before if they touch."""
        if self.gaps and self.gaps[-1].last == first - 1:
            first, _, start, _ = self.gaps.pop()
        self.gaps.append(Gap(first, last, start, end))


def _clock(seconds: float) -> str:
    minutes, hundredths = divmod(round(max(seconds, 0) * 100), 6000)
    return f"{minutes // 60}:{minutes % 60:02}:{hundredths / 100:05.2f}"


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


class MissingFrameWatch:
    """Sees every packet of a file. Its methods give what is wrong, or None.

    A jump in time alone is a variable frame rate, and odd bytes alone are padding or the joint of two recordings.
    Both together are a loss.
    """

    def __init__(self, stream: av.VideoStream, format_name: str, rate: Fraction) -> None:
        self.stream, self.format, self.rate = stream, format_name, rate
        self.indexed = len(stream.index_entries) if format_name == "avi" else 0
        self.count, self.suspect_until, self.end = 0, -1, 0.0
        self.last_stamp: int | None = None
        self.next_byte: int | None = None

    def see(self, packet: av.Packet) -> str | None:
        if packet.pts is not None and packet.time_base:
            self.end = max(self.end, float((packet.pts + (packet.duration or 0)) * packet.time_base))
        if self._skipped_bytes(packet) or packet.is_corrupt:
            self.suspect_until = self.count + _DELAY
        if packet.stream is not self.stream or not packet.size:
            return None
        if packet.is_corrupt and self.format != "mpegts":  # there it also marks a joint
            return "a frame's data is incomplete"
        self.count += 1
        last, self.last_stamp = self.last_stamp, packet.dts
        if self.count <= self.suspect_until and last is not None and packet.dts is not None:
            return "frames are missing" if (packet.dts - last) * packet.time_base * self.rate > 1.5 else None
        return None

    def at_end(self, duration: float) -> str | None:
        if self.count < self.indexed:
            return f"it holds {self.count} frames of {self.indexed}"
        if self.format in ("flv", "matroska") and self.end < duration - _MISSING_END - 1 / self.rate:
            return f"it ends at {self.end:.1f} s of {duration:.1f} s"
        return None

    def _skipped_bytes(self, packet: av.Packet) -> bool:
        if self.format not in ("flv", "matroska") or packet.pos is None:
            return False
        skipped = self.next_byte is not None and packet.pos - self.next_byte > _FRAMING
        # Laced packets share one position. Side data, such as transparency, lies in the file but is not in `size`.
        self.next_byte = max(packet.pos, self.next_byte or 0) + packet.size
        if any(True for _ in packet.iter_sidedata()):
            self.next_byte, skipped = None, False
        return skipped


class PacketDecoder:
    """Decodes one stream of an open file, and calls `on_damage` with a reason wherever frames may be lost.

    Decoding goes on if `on_damage` returns. A frame that has errors is given like any other, with `is_corrupt` set.
    """

    def __init__(
        self, container: InputContainer, stream: av.VideoStream, threads: int, on_damage: Callable[[str], None]
    ) -> None:
        self.container, self.stream, self.on_damage = container, stream, on_damage
        self.format = container.format.name.split(",")[0]
        self.duration = (container.duration or 0) / av.time_base
        self.ends_early = False  # set once the end is reached
        self._unshown: list[int] = []  # a heap of the stamps of packets that have given no frame yet
        codec = stream.codec_context
        # Threads take whole frames: with threads for slices, H.264 does not mark what it patched.
        codec.thread_type, codec.thread_count = "FRAME", threads
        if codec.name not in _MARKING:
            codec.options = {"err_detect": "explode"}

    def frames(self, rate: Fraction, from_start: bool) -> Iterator[av.VideoFrame]:
        """From where the file stands to its end."""
        watch, index = MissingFrameWatch(self.stream, self.format, rate), self.stream.index_entries
        # A recording may begin between two key frames, and what comes before the next cannot be decoded.
        started = from_start and self.format == "mov" and len(index) > 0 and index[0].is_keyframe
        self._unshown.clear()
        for packet in self._packets():
            if loss := watch.see(packet):
                self.on_damage(loss)
            if packet.stream is not self.stream or (packet.size == 0 and packet.dts is not None):
                continue  # an empty packet with a stamp is a dropped frame; without one, it drains the decoder
            if packet.pts is not None and not packet.is_discard:
                heapq.heappush(self._unshown, packet.pts)
            for frame in self._decode(packet, expected=started or packet.is_keyframe):
                started = True
                yield frame
        if loss := watch.at_end(self.duration):
            self.ends_early = True
            self.on_damage(loss)

    def passed_over(self, stamp: int | None) -> int:
        """How many packets before the frame with this stamp, and since the frame before it, gave no frame."""
        count = 0
        while self._unshown and (stamp is None or self._unshown[0] <= stamp):
            count += heapq.heappop(self._unshown) != stamp
        return count

    def _packets(self) -> Iterator[av.Packet]:
        failures = 0
        while failures < _MOST_FAILURES:
            try:
                for packet in self.container.demux():
                    failures = 0
                    yield packet
                return
            except av.FFmpegError as error:
                failures += 1
                self.on_damage(error.strerror or "unreadable data")

    def _decode(self, packet: av.Packet, expected: bool) -> list[av.VideoFrame]:
        if self.stream.codec_context.name == "hevc" and packet.size:
            _hide_metadata(packet, self.stream.codec_context.extradata or b"")
        try:
            return self.stream.decode(packet)
        except av.FFmpegError as error:
            if expected or not isinstance(error, av.InvalidDataError):
                self.on_damage(error.strerror or "undecodable data")
            return []


def _hide_metadata(packet: av.Packet, header: bytes) -> None:
    """Give an HEVC packet's SEI messages, which cameras often get wrong, a type that decoders pass over."""
    data, starts = bytearray(bytes(packet)), []
    if len(header) > 22 and header[:3] not in (b"\0\0\0", b"\0\0\1"):  # each unit follows its length
        width = position = (header[21] & 3) + 1
        while position < len(data):
            starts.append(position)
            position += int.from_bytes(data[position - width : position]) + width
    else:
        starts = [code.end() for code in re.finditer(b"\0\0\1(?=.)", data, re.DOTALL)]
    if messages := [start for start in starts if data[start] >> 1 in _HEVC_SEI]:
        for start in messages:
            data[start] = _HEVC_RESERVED << 1
        packet.update(bytes(data))
