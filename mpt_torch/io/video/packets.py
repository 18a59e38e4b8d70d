"""From a file's packets to its frames, telling damage to the pictures from flaws that leave them perfect."""

import heapq
import re
from collections.abc import Callable, Iterator
from fractions import Fraction

import av
from av.container import InputContainer

from mpt_torch.io.video.missing_frames import MissingFrameWatch

# These decoders mark a frame that they had to patch. The others paint over damage unless told to stop at any flaw.
_MARKING = {"h264", "mpeg1video", "mpeg2video", "mpeg4", "h263", "flv", "msmpeg4", "msmpeg4v2", "wmv1", "wmv2"}
_HEVC_SEI, _HEVC_RESERVED = (39, 40), 41  # types of unit
_MOST_FAILURES = 1000  # of reading the next packet, in a row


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
