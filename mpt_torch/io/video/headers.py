"""What a video file tells of itself without being decoded: its frames, its duration and when it was made."""

from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import av
from av.codec.hwaccel import HWAccel
from av.container import InputContainer

_EARLIEST = datetime(2001, 1, 2, tzinfo=UTC)  # a camera whose clock was never set says 1904, 1970, 2000 or 2001


class Extent(NamedTuple):
    """How much a video holds."""

    frames: int
    seconds: float


def open_container(path: Path, gpu: HWAccel | None = None, /, **options: str) -> InputContainer:
    """Open a video file, with FFmpeg's `options` for its container."""
    options["protocol_whitelist"] = "file"  # a file that is really a playlist must not reach the network
    return av.open(str(path.absolute()), container_options=options, metadata_errors="ignore", hwaccel=gpu)


def creation_time(path: Path) -> datetime | None:
    """Read when a video was made, by its metadata. The time has no zone if the file states none."""
    try:
        with open_container(path) as container:
            tags = [container.metadata, *(stream.metadata for stream in container.streams.video)]
    except (av.FFmpegError, OSError):
        return None
    for text in (own[key] for own in tags for key in own if key.lower() == "creation_time"):
        try:
            made = datetime.fromisoformat(text.strip())
        except ValueError:
            continue
        if _EARLIEST.replace(tzinfo=made.tzinfo and UTC) < made and made.year < 2100:
            return made
    return None


def extent_of(path: Path, rate: float, damaged: bool = False) -> Extent:
    """Count the frames of a video of this nominal `rate`: by an MP4's index if that keeps the rate, else by packets.

    In a file that may be `damaged`, the frames that were lost count too.
    """
    count, first, last = 0, float("inf"), -float("inf")
    try:
        with open_container(path) as container:
            stream, kind = container.streams.best("video"), container.format.name.split(",")[0]
            if stream is None:
                raise ValueError(f"{path} has no video stream")
            tick = float(stream.time_base or 1 / rate)
            if kind == "mov" and abs((stream.duration or 0) * tick * rate - stream.frames) < 0.5 < stream.frames:
                return Extent(stream.frames, stream.frames / rate)
            for packet in container.demux(stream):
                if packet.size and not packet.is_discard:
                    count += 1
                    stamp = packet.dts if kind in ("avi", "asf") else packet.pts  # these two store no `pts`
                    if stamp is not None:
                        first, last = min(first, stamp * tick), max(last, stamp * tick)
    except av.FFmpegError as error:
        if not damaged or not count:
            raise ValueError(f"{path} is truncated or damaged after frame {count} ({error.strerror})") from None
    seconds = last - first + 1 / rate
    # Stamps that are missing, that wrap round or that a coarse clock has rounded tell less than the rate does.
    if not count / rate / 2 < seconds < count / rate + 86_400 or abs(seconds * rate - count) < 0.5:
        return Extent(count, count / rate)
    return Extent(max(count, round(seconds * rate)) if damaged else count, seconds)
