"""The times of a video's frames, for results that have only their numbers."""

from array import array
from pathlib import Path

import av
import numpy as np


def uneven_times(video: Path, rate: float) -> np.ndarray | None:
    """`[frames]` seconds of a video that does not keep to its `rate`, such as one that pauses when nothing moves.

    They are read from its packets, since decoding would take far longer than counting. None if the video keeps to its
    rate, or if its time stamps cannot be relied on.
    """
    options = {"protocol_whitelist": "file"}  # a file that is really a playlist must not reach the network
    try:
        with av.open(str(video.absolute()), container_options=options, metadata_errors="ignore") as container:
            stream, kind = container.streams.best("video"), container.format.name.split(",")[0]
            if stream is None or not stream.time_base:
                return None
            tick = float(stream.time_base)
            # An MP4's header tells without reading on: at the rate of its first frames, all of them fill its length.
            if (
                kind == "mov"
                and abs((stream.duration or 0) * tick * (stream.guessed_rate or 0) - stream.frames) < 1 < stream.frames
            ):
                return None
            stamps, latest = array("q"), -np.inf
            for packet in container.demux(stream):
                if not packet.size or packet.is_discard or not (stamps or packet.is_keyframe):
                    continue
                stamp = packet.dts if kind in ("avi", "asf") else packet.pts  # these two store no `pts`
                if stamp is None or (packet.dts is not None and packet.dts < latest):
                    return None
                stamps.append(stamp)
                latest = latest if packet.dts is None else packet.dts
    except (av.FFmpegError, OSError):
        return None
    times = (np.sort(stamps) - min(stamps, default=0)) * tick
    return times if (np.abs(times * rate - np.arange(len(times))) > 0.5).any() else None
