"""Telling that frames are missing. FFmpeg steps over bytes that make no sense to it and reports nothing."""

from fractions import Fraction

import av

_FRAMING = 128  # bytes between two packets that headers can account for
_DELAY = 4  # packets by which a jump in time can trail its cause, where frames are reordered
_MISSING_END = 0.25  # seconds, beyond one frame, by which a stated duration may be wrong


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
